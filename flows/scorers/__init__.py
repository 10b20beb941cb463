"""Metrics, attacks and detectors. Each is one class, and `table.py` gives it its name in a spec."""
