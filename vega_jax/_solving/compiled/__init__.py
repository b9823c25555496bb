"""The choice of the number of segments as one traced function, for `segment` and for stacks of series."""
