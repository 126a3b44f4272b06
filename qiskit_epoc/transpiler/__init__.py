"""Transpiler passes and stage plugins."""
