"""Speed, measured beside vLLM and transformers on the same machine in the same run."""
