"""The errors that users can catch."""

from importlib import import_module
from typing import Any


class EpocError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class UnreachableTargetError(EpocError):
    """The solver found no pulse that performs a unitary as accurately as was asked."""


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
