"""The containers of many series."""
