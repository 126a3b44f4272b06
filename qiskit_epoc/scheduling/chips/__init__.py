"""Schedules on a chip, where qubits feel each other and a pulse depends on when it starts."""
