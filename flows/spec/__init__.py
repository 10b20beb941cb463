"""The spec: its sections, loading it, its arms, and the code and secrets that it names."""
