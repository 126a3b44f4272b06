"""Learning a device from the counts of a lab."""
