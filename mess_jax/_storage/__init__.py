"""Save a run in a checkpoint, and resume it."""
