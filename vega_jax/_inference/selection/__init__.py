"""The choice of the number of segments, and the test for a break."""
