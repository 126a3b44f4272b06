"""Pulses for chips: thousands of samples with few unknowns, between the idle eigenstates."""
