"""Segmented regression, as pure traced functions."""
