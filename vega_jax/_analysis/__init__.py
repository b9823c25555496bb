"""Segmented regression in the user's units: checks, choice of K, intervals, summaries and plots."""
