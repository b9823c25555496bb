"""Text, tables and plots, made from plain records."""
