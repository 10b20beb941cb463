"""Text metrics, edit attacks, statistics and the report. Internal to the `wmeval` command."""

__all__: list[str] = []
