"""Modes, curved posteriors and the evidence, against exact values."""
