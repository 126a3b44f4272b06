"""The controller's compiled loops."""
