"""Multiproposal elliptical slice sampling, as in the paper. Start at `step.py`."""
