"""Gates rewritten so that commutation is plain to see, and cheap for the couplers.

Each run on two qubits becomes one gate. Where it has an axis on a qubit, such as a CX's control,
the qubit's frame is turned so that the axis is X. Gates in a row with that axis then commute, and
need no rotations between them, since the couplers themselves act along X.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.support.linalg import PAULIS

_ON_SIDE = np.array(
    [[np.kron(np.eye(2), p) for p in PAULIS], [np.kron(p, np.eye(2)) for p in PAULIS]]
)
_EXACT = 1e-10
_REMEMBERED = 8192  # Gates recur within a circuit, and in each of its rewrites.


@lru_cache(maxsize=_REMEMBERED)
def _commutes(data: bytes) -> tuple[bool, ...]:
    flips, matrix = _ON_SIDE[:, 0], np.frombuffer(data, complex).reshape(4, 4)
    return tuple((np.abs(matrix @ flips - flips @ matrix).max(axis=(1, 2)) < _EXACT).tolist())


def commutes_with_x(op: Op) -> tuple[bool, ...]:
    matrix = op.formula.generic() if op.formula else op.matrix
    return _commutes(np.asarray(matrix, complex).tobytes())


def _inverse(op: Op) -> Op:
    assert op.matrix is not None
    return Op(op.qubits, op.matrix.conj().T)


def _turn_through(x: float, y: float, z: float) -> np.ndarray:
    """A half turn about this direction, and then one about X."""
    return np.array([[x + 1j * y, -z], [z, x - 1j * y]]) / math.hypot(x, y, z)


def _onto_x(axis: np.ndarray, qubit: int) -> list[Op]:
    """The shortest rotation that takes ``axis`` to X; nothing if it is X already."""
    x, y, z = axis.tolist()
    if abs(y) + abs(z) < _EXACT and x > 0:
        return []
    if x < -0.99:
        return [Op((qubit,), _turn_through(1 - x, -y, z) @ PAULIS[2])]
    return [Op((qubit,), _turn_through(1 + x, y, z))]


def local_factors(op: Op) -> list[Op] | None:
    assert op.matrix is not None
    if op.formula:
        return None
    table = op.matrix.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    row, column = divmod(int(np.abs(table).argmax()), 4)
    low = table[row] * np.sqrt(2) / np.linalg.norm(table[row])
    high = table[:, column] / low[column]
    if np.abs(np.outer(high, low) - table).max() > _EXACT:
        return None
    return [Op((q,), part.reshape(2, 2)) for q, part in zip(op.qubits, (low, high), strict=True)]


def _turn_axes(op: Op) -> tuple[list[Op], Op, list[Op]]:
    """``op`` as one-qubit gates, a gate whose axes are X, and one-qubit gates again."""
    assert op.matrix is not None
    images = op.matrix @ _ON_SIDE @ op.matrix.conj().T
    outputs, lengths, inputs = np.linalg.svd(np.einsum("siab,sjba->sij", _ON_SIDE, images).real / 4)
    before: list[Op] = []
    after: list[Op] = []
    for side, qubit in enumerate(op.qubits):
        if lengths[side, 0] > 1 - _EXACT:
            sign = 1 if inputs[side, 0] @ (1, 1e-3, 1e-6) > 0 else -1
            before += _onto_x(sign * inputs[side, 0], qubit)
            after += _onto_x(sign * outputs[side, :, 0], qubit)
    core = fuse([*map(_inverse, before), op, *after], op.qubits)
    return before, core, list(map(_inverse, after))


_Parts = tuple[list[Op], Op | None, list[Op]]


def _parts(op: Op) -> _Parts:
    """As ``_turn_axes``. A gate that entangles nothing has no core."""
    factors = local_factors(op)
    return _turn_axes(op) if factors is None else ([], None, factors)


@lru_cache(maxsize=_REMEMBERED)
def _known_parts(data: bytes) -> _Parts:
    return _parts(Op((0, 1), np.frombuffer(data, complex).reshape(4, 4)))


def _placed_parts(op: Op) -> _Parts:
    if op.formula:
        return _parts(op)
    before, core, after = _known_parts(np.asarray(op.matrix, complex).tobytes())
    on = op.qubits
    return [each.on(on) for each in before], core and core.on(on), [each.on(on) for each in after]


def _runs(ops: list[Op]) -> Iterator[Op]:
    """``ops`` with each run on two qubits fused, from its first two-qubit gate to its last."""
    open_on: dict[int, list[Op]] = {}

    def close(qubit: int) -> Iterator[Op]:
        if run := open_on.get(qubit):
            for member in run[0].qubits:
                del open_on[member]
            end = max(index for index, op in enumerate(run) if len(op.qubits) == 2) + 1
            yield fuse(run[:end])
            yield from run[end:]

    for op in ops:
        run = open_on.get(op.qubits[0]) if op.qubits else None
        if op.matrix is not None and run and set(op.qubits) <= set(run[0].qubits):
            run.append(op)
            continue
        for qubit in op.qubits:
            yield from close(qubit)
        if op.matrix is not None and len(op.qubits) == 2:
            open_on.update(dict.fromkeys(op.qubits, [op]))  # noqa: RUF024
        else:
            yield op
    while open_on:
        yield from close(next(iter(open_on)))


def normal_form(ops: list[Op]) -> list[Op]:
    """The same operator, with no two one-qubit gates in a row."""
    result: list[Op | None] = []
    waiting: dict[int, list[Op]] = {}
    # Gates on one pair commute with everything between them while neither qubit's era has ended.
    eras: Counter[int] = Counter()
    mergeable: dict[frozenset[tuple[int, int]], int] = {}

    def wait(singles: list[Op]) -> None:
        for single in singles:
            waiting.setdefault(single.qubits[0], []).append(single)

    def emit(op: Op) -> None:
        result.append(op)
        eras.update(op.qubits)

    for op in _runs(ops):
        if op.matrix is not None and len(op.qubits) == 1:
            wait([op])
            continue
        earlier = [waiting.pop(qubit) for qubit in op.qubits if qubit in waiting]
        if op.matrix is None or len(op.qubits) != 2:
            for single in (*map(fuse, earlier), op):
                emit(single)
            continue
        # A rotation by an unbound angle would give the gate an axis that moves.
        for singles in [run for run in earlier if any(single.formula for single in run)]:
            emit(fuse(singles))
            earlier.remove(singles)
        before, core, after = _placed_parts(fuse([*map(fuse, earlier), op], op.qubits))
        if core is None:
            wait(after)
            continue
        for single in before:
            emit(single)
        commutes = commutes_with_x(core)
        eras.update(qubit for qubit, free in zip(core.qubits, commutes, strict=True) if not free)
        same = frozenset((qubit, eras[qubit]) for qubit in core.qubits)
        if all(commutes) and (twin := result[mergeable[same]] if same in mergeable else None):
            result[mergeable[same]], core = None, fuse([twin, core])
            if (factors := local_factors(core)) is not None:
                wait(factors + after)
                continue
        if all(commutes):
            mergeable[same] = len(result)
        result.append(core)
        wait(after)
    result += map(fuse, waiting.values())
    return _fuse_singles([op for op in result if op is not None])


def _fuse_singles(ops: list[Op]) -> list[Op]:
    """Gates that cancelled can leave one-qubit gates next to each other."""
    result: list[Op] = []
    last_single: dict[int, int] = {}
    for op in ops:
        if op.matrix is None or len(op.qubits) != 1:
            for qubit in op.qubits:
                last_single.pop(qubit, None)
        elif (index := last_single.setdefault(op.qubits[0], len(result))) < len(result):
            result[index] = fuse([result[index], op])
            continue
        result.append(op)
    return result
