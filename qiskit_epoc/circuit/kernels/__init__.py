"""Compiled loops over a circuit's operations."""
