"""Objectives on the host, inner solvers, and the derivative of a minimum."""
