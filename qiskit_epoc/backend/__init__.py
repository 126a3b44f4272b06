"""The Qiskit backend and its jobs."""
