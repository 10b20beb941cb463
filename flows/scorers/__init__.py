"""Metrics, attacks and detectors."""
