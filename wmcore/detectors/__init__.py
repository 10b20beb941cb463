"""Detectors. Each gives p-values that are valid for any text chosen without the secret."""
