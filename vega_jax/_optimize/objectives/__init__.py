"""What is minimised: constraints, the host, inner solvers, and the derivatives of a minimum."""
