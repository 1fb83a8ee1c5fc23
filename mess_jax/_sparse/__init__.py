"""Sparse precision matrices, which the host factorises in float64."""
