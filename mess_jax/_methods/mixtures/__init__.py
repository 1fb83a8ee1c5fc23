"""Ellipses within a mixture or a flow, for several modes and curved ridges."""
