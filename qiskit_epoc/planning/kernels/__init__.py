"""The planner's compiled loops."""
