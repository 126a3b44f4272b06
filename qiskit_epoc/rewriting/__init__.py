"""Equivalent circuits, as candidates for the planner."""
