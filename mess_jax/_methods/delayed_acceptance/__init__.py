"""Delayed acceptance, with an emulator or a coarse model of a solver."""
