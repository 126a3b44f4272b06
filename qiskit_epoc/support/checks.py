"""Checks of users' arguments, with errors that name the argument and the value."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_epoc.support.errors import EpocError


def _is_finite(value: Any) -> bool:
    return bool(abs(value) < 1e308)  # Unlike math.isfinite, this takes any whole number.


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    is_real = type(value) in (float, int) or (isinstance(value, Real) and type(value) is not bool)
    if not is_real or not _is_finite(value):
        raise EpocError(f"{name} must be a finite number; got {value!r}.")
    if not low <= float(value) <= high:
        raise EpocError(f"{name} must be {_span(low, high)}; got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise EpocError(f"{name} must be above 0; got {value!r}.")
    return float(value)


def integer(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise EpocError(f"{name} must be a whole number; got {value!r}.")
    if not low <= int(value) <= high:
        raise EpocError(f"{name} must be {_span(low, high)}; got {value!r}.")
    return int(value)


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise EpocError(f"{name} must be of type {kind.__name__}; got {type(value).__name__}.")


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= 200 or not value.isprintable():
        raise EpocError(f"{name} must be 1 to 200 printable characters; got {value!r:.80}.")
    return value


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise EpocError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise EpocError(f"{name} must be a path; got {value!r}.")
    return Path(value).expanduser().absolute()


def square_matrix(name: str, value: Any) -> np.ndarray:
    try:
        matrix = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise EpocError(
            f"{name} must be a matrix of numbers; got {type(value).__name__}."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise EpocError(f"{name} must be a square matrix; got the shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise EpocError(f"{name} holds NaN or infinity. Give finite numbers.")
    return matrix


def unitary(name: str, value: Any, num_qubits: int) -> np.ndarray:
    matrix = square_matrix(name, value)
    if len(matrix) != 2**num_qubits:
        raise EpocError(
            f"{name} has {len(matrix)} rows, but {num_qubits} qubit(s) need {2**num_qubits}."
        )
    with np.errstate(all="ignore"):
        error = np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if not error <= 1e-6:  # Huge entries give NaN.
        raise EpocError(
            f"{name} is not unitary: U†U is off the identity by {error:.2g}. "
            "Give more digits, or take the nearest unitary with scipy.linalg.polar."
        )
    return matrix


def state(name: str, value: Any, num_qubits: int) -> np.ndarray:
    try:
        vector = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise EpocError(f"{name} must be a vector of numbers; got {value!r:.80}.") from error
    if len(vector) != 2**num_qubits:
        raise EpocError(
            f"{name} has {len(vector)} amplitudes, but {num_qubits} qubit(s) need {2**num_qubits}."
        )
    with np.errstate(all="ignore"):
        norm = float(np.linalg.norm(vector))
    if not abs(norm - 1) <= 1e-6:
        raise EpocError(f"{name} must have the norm 1; got {norm:g}. Divide it by its norm.")
    return vector / norm


def whole_samples(name: str, duration_ns: Any, dt_ns: float) -> int:
    samples = number(name, duration_ns, 0) / dt_ns
    if abs(samples - round(samples)) > 1e-6:
        below, above = math.floor(samples) * dt_ns, math.ceil(samples) * dt_ns
        raise EpocError(
            f"{name} must be a multiple of {dt_ns:g} ns; got {duration_ns!r}. "
            f"Use {below:.12g} or {above:.12g}."
        )
    return round(samples)


def _span(low: float, high: float) -> str:
    return f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
