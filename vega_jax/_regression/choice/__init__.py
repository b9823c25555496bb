"""Which search runs on a problem, and how hard it works. Start at `rules`."""
