"""Reuse of pulses."""
