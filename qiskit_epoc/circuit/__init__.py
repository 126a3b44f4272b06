"""The compiler's own form of a circuit."""
