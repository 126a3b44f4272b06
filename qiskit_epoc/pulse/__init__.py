"""Pulses and schedules as immutable data."""
