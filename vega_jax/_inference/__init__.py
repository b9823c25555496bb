"""Statistics in NumPy and the user's units. Knows nothing of devices or printing."""
