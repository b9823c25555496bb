"""What residuals show: autocorrelation, size and tails, cycles and outliers."""
