"""Unitary in, pulse out."""
