"""Keeping whole plans in the library, since planning costs as much as solving does."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from qiskit_epoc.circuit.formula import Formula
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.planning.pipeline import Pipeline
from qiskit_epoc.planning.unroute import Moves, remove_swaps
from qiskit_epoc.pulse.report import Stage

_PLAIN = ("measure", "reset", "barrier", "delay", "rx", "rz")


def _marks(ops: list[Op], names: Sequence[int]) -> tuple[list[str], bytes]:
    """A hash of each operation with all that precedes it, and of the whole.

    Neither depends on the order in which independent operations are listed.
    """
    latest: dict[int, bytes] = defaultdict(bytes)
    marks = []
    for op in ops:
        wires = [names[wire] if wire >= 0 else wire for wire in op.wires]
        if op.matrix is None:
            unit = op.name == "delay" and op.operation.unit
            what = repr((op.name, list(map(str, op.operation.params)), unit)).encode()
        else:
            what = op.matrix.tobytes()
        parts = [repr(wires).encode(), what, *(latest[wire] for wire in wires)]
        mark = hashlib.sha256(b"".join(parts)).digest()
        latest.update(dict.fromkeys(wires or [min(latest, default=0) - 1], mark))
        marks.append(mark.hex()[:24])
    return marks, b"".join(latest[wire] for wire in sorted(latest))


def remembered(
    pipeline: Pipeline, ops: list[Op], names: Sequence[int]
) -> tuple[list[Op], Moves | None, dict[int, int]]:
    """The pipeline's blocks, moves and efforts, from the library if it has planned this before.

    ``names`` number the wires as the user's circuit does. A circuit that may be placed freely is
    recognised by those, however Qiskit happened to route it.
    """
    fixed = (op.operation for op in ops if op.matrix is None and op.name in _PLAIN)
    values = {value for operation in fixed for value in operation.params}
    ambiguous = len(set(map(str, values))) < len(values)
    if ambiguous or any(op.matrix is None and op.name not in _PLAIN for op in ops):
        blocks, moves = pipeline.run(ops)
        return blocks, moves, pipeline.efforts(blocks)
    context, reroutes, count = pipeline.context, pipeline.reroutes(ops), len(names)
    logical, last_wires = remove_swaps(ops, count) if reroutes else (ops, [])
    names = names if reroutes and pipeline.recipe.may_place else range(count)
    marks, whole = _marks(logical, names)
    fingerprint = context.device.hamiltonian.fingerprint
    setting = version("qiskit-epoc"), pipeline.recipe, pipeline.seed, fingerprint, count
    name = "plan " + hashlib.sha256(repr(setting).encode() + whole).hexdigest()[:32]
    # Measurements and the like are stored as their marks, and taken from the circuit at hand.
    plain = {mark: op for mark, op in zip(marks, logical, strict=True) if op.matrix is None}
    if (stored := context.supply.store.notes.get(name)) is None:
        blocks, moves = pipeline.run(ops)
        efforts = pipeline.efforts(blocks)
        places = moves and sorted(zip(names, moves.starts, moves.ends, strict=True))
        header: dict[str, Any] = {"places": places, "stages": pipeline.stages}
        context.supply.store.notes[name] = _encode(blocks, efforts, plain, header)
        return blocks, moves, efforts
    blocks, efforts, header = _decode(stored, plain)
    pipeline.stages += [Stage(stage[0], stage[1], stage[2], 0.0) for stage in header["stages"]]
    if not header["places"]:
        return blocks, None, efforts
    _, starts, ends = zip(*(header["places"][name] for name in names), strict=True)
    return blocks, Moves(last_wires, starts, ends), efforts


def _encode(
    blocks: list[Op], efforts: dict[int, int], plain: dict[str, Op], header: dict[str, Any]
) -> bytes:
    mark_of = {(id(op.operation), op.clbits): mark for mark, op in plain.items()}
    rows: list[Any] = []
    matrices: list[np.ndarray] = []
    firsts: dict[Op, int] = {}
    for index, op in enumerate(blocks):
        if firsts.setdefault(op, index) < index:  # A block of a section that recurs.
            rows.append(firsts[op])
            continue
        if op.matrix is None:
            rows.append([op.qubits, mark_of[id(op.operation), op.clbits], None])
            continue
        formula = op.formula
        rotations = formula and [formula.positions, formula.about_x, list(map(str, formula.angles))]
        rows.append([op.qubits, efforts[id(op.matrix)], rotations])
        matrices += [op.matrix, *(formula.constants if formula else ())]
    text = json.dumps({**header, "blocks": rows}).encode()
    return b"".join([text, b"\n", *(matrix.astype("<c16").tobytes() for matrix in matrices)])


def _decode(stored: bytes, plain: dict[str, Op]) -> tuple[list[Op], dict[int, int], dict[str, Any]]:
    text, _, data = stored.partition(b"\n")
    header, entries, efforts = json.loads(text), np.frombuffer(data, "<c16"), {}
    blocks: list[Op] = []
    angles = {str(value): value for op in plain.values() for value in op.operation.params}
    for row in header["blocks"]:
        if isinstance(row, int):
            blocks.append(blocks[row])
            continue
        qubits, about, rotations = row
        if isinstance(about, str):
            blocks.append(Op(tuple(qubits), None, plain[about].operation, plain[about].clbits))
            continue
        size, count = 2 ** len(qubits), 2 + len(rotations[0]) if rotations else 1
        own, entries = np.split(entries, [count * size * size])
        matrices, formula = own.reshape(count, size, size).copy(), None
        if rotations:
            positions, about_x, names = map(tuple, rotations)
            formula = Formula(
                matrices[1:], positions, about_x, tuple(angles[name] for name in names)
            )
        blocks.append(Op(tuple(qubits), matrices[0], formula=formula))
        efforts[id(blocks[-1].matrix)] = about
    return blocks, efforts, header
