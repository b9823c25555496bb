"""Many short series through one compiled fit, with no Python for each."""
