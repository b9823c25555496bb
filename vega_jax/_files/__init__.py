"""Tables in, saved fits in and out, and the shipped data sets."""
