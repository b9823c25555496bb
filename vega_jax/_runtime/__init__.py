"""Running a kernel over items on cores, devices and hosts. Knows nothing of regression."""
