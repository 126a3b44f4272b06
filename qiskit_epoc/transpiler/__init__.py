"""What faces Qiskit's transpiler: passes, stage plugins, the target and conversion."""
