"""Trading fidelity for energy, and the paths that pulses take on the Bloch sphere."""

from qiskit_epoc.energy.geodesic import BlochPath, bloch_path
from qiskit_epoc.energy.pareto import ParetoFront, eo_grape, pareto_front

__all__ = ["BlochPath", "ParetoFront", "bloch_path", "eo_grape", "pareto_front"]
