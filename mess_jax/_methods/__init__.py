"""The methods that a plan chooses among. Each has its move, its fit and its recipe."""
