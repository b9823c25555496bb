"""The user's columns, checked and sorted, and curves fitted to them. Knows nothing of searching."""
