"""Rounds of solves to an answer, on pools of 1 to 256 workers."""
