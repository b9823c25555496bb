"""A partition's loss, and its θ. `interface` says what a search may ask."""
