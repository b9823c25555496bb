"""The loss of any family, by iteration on every row. Start at `cost`."""
