"""How replicates are drawn, and the intervals that follow from them or from the noise itself."""
