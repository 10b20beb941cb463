"""All that holds a model: loading, the decode loop and the replicas. Internal to the `wmeval` command."""

__all__: list[str] = []
