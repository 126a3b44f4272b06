"""Keeping whole plans in the library, since planning costs as much as solving does."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from importlib.metadata import version

import numpy as np

from qiskit_epoc.pulse.report import Stage
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.pipeline import Pipeline
from qiskit_epoc.transpiler.unroute import Moves, remove_swaps

_PLAIN = ("measure", "reset", "barrier", "delay")


def _marks(ops: list[Op], names: Sequence[int]) -> tuple[list[str], bytes]:
    """A hash of each operation with all that precedes it, and of the whole.

    Neither depends on the order in which independent operations are listed.
    """
    latest: dict[int, bytes] = defaultdict(bytes)
    marks = []
    for op in ops:
        wires = [names[wire] if wire >= 0 else wire for wire in op.wires]
        about = (
            (op.name, op.operation.params, getattr(op.operation, "unit", 0))
            if op.name == "delay"
            else ()
        )
        what = op.matrix.tobytes() if op.matrix is not None else repr((op.name, about)).encode()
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
    if any(op.matrix is None and op.name not in _PLAIN for op in ops):
        blocks, moves = pipeline.run(ops)
        return blocks, moves, pipeline.efforts(blocks)
    target, reroutes, count = pipeline.target, pipeline.reroutes(ops), len(names)
    logical, last_wires = remove_swaps(ops, count) if reroutes else (ops, [])
    names = names if reroutes and pipeline.recipe.may_place else range(count)
    marks, whole = _marks(logical, names)
    setting = (
        version("qiskit-epoc"),
        pipeline.recipe,
        pipeline.seed,
        target.device.fingerprint,
        count,
    )
    name = "plan " + hashlib.sha256(repr(setting).encode() + whole).hexdigest()[:32]
    # Measurements and the like are stored as their marks, and taken from the circuit at hand.
    plain = {mark: op for mark, op in zip(marks, logical, strict=True) if op.matrix is None}

    if (stored := target.supply.store.notes.get(name)) is None:
        blocks, moves = pipeline.run(ops)
        efforts = pipeline.efforts(blocks)
        mark_of = {
            (id(op.operation), op.clbits, len(op.qubits)): mark for mark, op in plain.items()
        }
        header = {
            "blocks": [
                [op.qubits, mark_of[id(op.operation), op.clbits, len(op.qubits)]]
                if op.matrix is None
                else [op.qubits, efforts[id(op.matrix)]]
                for op in blocks
            ],
            "places": moves and sorted(zip(names, moves.starts, moves.ends, strict=True)),
            "stages": pipeline.stages,
        }
        matrices = [op.matrix.astype("<c16").tobytes() for op in blocks if op.matrix is not None]
        target.supply.store.notes[name] = b"".join([json.dumps(header).encode(), b"\n", *matrices])
        return blocks, moves, efforts

    text, _, data = stored.partition(b"\n")
    header, entries, blocks, efforts = json.loads(text), np.frombuffer(data, "<c16"), [], {}
    for qubits, about in header["blocks"]:
        if isinstance(about, str):
            blocks.append(Op(tuple(qubits), None, plain[about].operation, plain[about].clbits))
            continue
        size = 2 ** len(qubits)
        blocks.append(Op(tuple(qubits), entries[: size * size].reshape(size, size).copy()))
        entries, efforts[id(blocks[-1].matrix)] = entries[size * size :], about
    pipeline.stages += [Stage(stage[0], stage[1], stage[2], 0.0) for stage in header["stages"]]
    if not header["places"]:
        return blocks, None, efforts
    _, starts, ends = zip(*(header["places"][name] for name in names), strict=True)
    return blocks, Moves(last_wires, starts, ends), efforts
