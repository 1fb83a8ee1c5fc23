"""The moves that all methods share, the sweep that joins moves, and the plan."""
