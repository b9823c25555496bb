"""The iterated local search. Start at `search`."""
