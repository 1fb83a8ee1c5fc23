"""Spatial models at real size, against NUTS and GPBoost."""
