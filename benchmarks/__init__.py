"""Speed, measured beside transformers on the same machine in the same run."""
