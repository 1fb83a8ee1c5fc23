"""Additive and spatial models on public data, as a statistician states them."""
