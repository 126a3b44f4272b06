"""Hamiltonians, channels, limits and presets."""
