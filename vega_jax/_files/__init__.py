"""Reading tables, storing results, and the shipped data sets."""
