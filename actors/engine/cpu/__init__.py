"""Faster stand-ins for parts of a model on CPUs. The start-up check guards all of them."""
