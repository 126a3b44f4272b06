"""The errors that users can catch."""

from importlib import import_module
from typing import Any


class EpocError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class UnreachableTargetError(EpocError):
    """The solver found no pulse that performs a unitary as accurately as was asked."""


class LabError(EpocError):
    """A lab failed, or answered in the wrong shape.

    Attributes:
        counts: Those of the job's first schedules, which were finished by then.
        answer: What the lab returned, if its shape was wrong.
    """

    def __init__(self, message: str, counts: Any = (), answer: Any = None) -> None:
        super().__init__(message)
        self.counts: list[dict[str, int]] = list(counts)
        self.answer = answer


class MissingExtraError(EpocError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, *, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({error}). "
            f'In a clone of qiskit-epoc, run: pip install ".[{extra}]"'
        ) from error
