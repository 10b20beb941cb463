"""The run folder: its record, its files, and what it has and lacks."""
