"""The box that is searched: its checks, and its map to the unit cube."""
