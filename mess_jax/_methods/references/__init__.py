"""Ellipses around a Gaussian or Student-t fit to the posterior."""
