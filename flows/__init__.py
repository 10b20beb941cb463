"""The spec, the run folder, scheduling on Ray, MLflow and the command line. Internal to `wmeval`."""

__all__: list[str] = []
