"""Compiled loops: the solver's, and those that predict its durations."""
