"""Draws of a Gaussian process at new sites, given its draws at the sampled ones."""
