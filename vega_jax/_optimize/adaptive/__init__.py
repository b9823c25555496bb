"""The default algorithm, and the three searches that take turns in it."""
