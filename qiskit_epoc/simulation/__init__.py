"""Evolving states under samples."""
