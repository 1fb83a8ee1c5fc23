"""Moves for a field that pseudo-observations whiten, and for its hyperparameters."""
