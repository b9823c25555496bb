"""What families, known breaks, shared breaks and joinpoints each add to the statistics."""
