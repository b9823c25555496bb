"""Searches for any number of breaks, under any loss that is a sum over segments. Start at `search`."""
