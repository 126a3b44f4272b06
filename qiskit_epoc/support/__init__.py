"""Errors, checks, files and linear algebra, which know nothing of pulses."""
