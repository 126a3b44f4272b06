"""EO-DRLPE: learning a pulse in closed loop. Needs the extra ``rl``."""

from qiskit_epoc.support.errors import require

for _module in ("gymnasium", "jax", "optax"):
    require(_module, extra="rl")

from qiskit_epoc.learning.agent import Training, train  # noqa: E402
from qiskit_epoc.learning.environment import PulseEnvironment  # noqa: E402

__all__ = ["PulseEnvironment", "Training", "train"]
