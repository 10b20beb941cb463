"""Sending results to MLflow."""
