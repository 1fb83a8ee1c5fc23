"""Fit a reference to the posterior."""
