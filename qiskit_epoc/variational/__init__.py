"""Pulses for blocks whose angles are bound again and again."""
