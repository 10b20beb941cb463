"""The decode loop, and the paths by which it runs a model."""
