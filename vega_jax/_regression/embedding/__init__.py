"""What a JAX program hands in and gets back, and the sum over all partitions."""
