"""The calls that work inside a JAX program."""
