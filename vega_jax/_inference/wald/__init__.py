"""Standard errors and intervals with no replicates: given the breaks, estimates are nearly linear in the noise."""
