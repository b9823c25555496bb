"""A model's columns at given breaks, and least squares on them: in blocks for NumPy, and dense when traced."""
