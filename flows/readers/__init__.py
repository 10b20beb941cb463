"""Readers of the files that users bring: tables of texts, and YAML specs."""
