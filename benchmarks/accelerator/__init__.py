"""Exactness and speed in float32, on whatever device JAX has."""
