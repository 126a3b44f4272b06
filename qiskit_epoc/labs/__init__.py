"""Control stacks as labs, for ``EpocBackend(device, lab=...)``."""

from qiskit_epoc.labs.qibolab import Qibolab

__all__ = ["Qibolab"]
