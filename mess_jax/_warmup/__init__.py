"""Pilot chains, their windows and their budget, which all recipes share."""
