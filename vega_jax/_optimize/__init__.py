"""The genetic algorithms, as pure traced functions. Knows nothing of regression."""
