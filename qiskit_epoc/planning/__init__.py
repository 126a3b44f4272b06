"""Choosing blocks, and where they run, by their predicted durations."""
