"""What other packages add through entry points."""

from __future__ import annotations

from typing import Any

from stevedore import NamedExtensionManager

from qiskit_epoc.support.errors import EpocError


def load_extension(namespace: str, name: str) -> Any:
    """Only the chosen one is imported, since others may be heavy."""

    def fail(manager: Any, entry_point: Any, error: BaseException) -> None:
        raise EpocError(f"{name!r} in {namespace} cannot be loaded: {error}") from error

    names = sorted(NamedExtensionManager(namespace, []).entry_points_names())
    if name not in names:
        raise EpocError(f"There is no {name!r} in {namespace}. Choose among {', '.join(names)}.")
    return NamedExtensionManager(namespace, [name], on_load_failure_callback=fail)[name].plugin
