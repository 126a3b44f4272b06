"""Trees for fans: many controlled gates in a row on one qubit, as in a parity or an oracle.

The leaves first gather their parity on a few of them, side by side. That adds gates and saves time.
"""

from __future__ import annotations

from collections.abc import Iterator

from qiskit_epoc.rewriting.pauli_form import Tableau
from qiskit_epoc.rewriting.turns import QUARTER, Turn, inverse

_FEWEST_LEAVES = 8  # Below this, gathering and undoing it take as long as they save.
_BRANCHES = 3  # Two leaves and their parent are one block.
_End = tuple[int, int]  # A qubit and an axis.


def _quarter(sign: int, *ends: _End) -> Turn:
    qubits, axes = zip(*ends, strict=True)
    return Turn.by(qubits, axes, sign * QUARTER)


def _ends(turn: Turn) -> set[_End]:
    return set(zip(turn.qubits, turn.axes, strict=True))


def _tree(fan: list[Turn], width: int) -> list[Turn]:
    """Each turn is a controlled Pauli gate and two local turns. The tree does the former."""
    (hub,) = _ends(fan[0]) & _ends(fan[1])
    leaves = [(_ends(turn) - {hub}).pop() for turn in fan]
    local = [Turn((q,), (axis,), *turn[2:]) for turn in fan for q, axis in sorted(_ends(turn))]
    plain, done, gather = Tableau(width), Tableau(width), []
    parity = plain.pull(*zip(*leaves, strict=True))
    while len(leaves) >= _FEWEST_LEAVES:
        parents = []
        for start in range(0, len(leaves), _BRANCHES):
            (qubit, axis), *children = leaves[start : start + _BRANCHES]
            across = axis % 3 + 1
            gather += [_quarter(1, child, (qubit, across)) for child in children]
            parents.append((qubit, axis ^ across * (len(children) % 2)))
        leaves = parents
    for turn in gather:
        done.append(turn)
    is_negated = done.pull(*zip(*leaves, strict=True)) != parity
    local += [_quarter(2 * is_negated - len(leaves), hub)]
    core = [t for leaf in leaves for t in (_quarter(1, hub, leaf), _quarter(-1, leaf))]
    return gather + core + inverse(gather) + local


def _in_one_frame(turns: list[Turn], width: int) -> Iterator[Turn]:
    """The same circuit with its one-qubit Clifford turns last, so that equal axes look equal."""
    frame, waiting = Tableau(width), list[Turn]()
    for turn in turns:
        if not turn.axes:
            yield from (*waiting, turn)
            frame, waiting = Tableau(width), []
        elif len(turn.qubits) == 1 and turn.quarters is not None:
            frame.append(turn)
            waiting.append(turn)
        else:
            x, z, power = frame.pull(turn.qubits, turn.axes)
            axes = tuple((x >> qubit & 1) + 2 * (z >> qubit & 1) for qubit in turn.qubits)
            is_negated = (power - (x & z).bit_count()) & 2
            yield Turn.by(turn.qubits, axes, -turn.angle if is_negated else turn.angle)
    yield from waiting


def with_trees(turns: list[Turn], width: int) -> list[Turn] | None:
    """An equal circuit up to phase, or ``None`` if it has no fan."""
    groups: list[list[Turn]] = []
    open_on: dict[int, list[Turn]] = {}

    def close(qubit: int) -> None:
        if fan := open_on.get(qubit):
            groups.append(fan)
            for member in {member for turn in fan for member in turn.qubits}:
                del open_on[member]

    for turn in _in_one_frame(turns, width):
        is_spoke = len(turn.axes) == 2 and turn.quarters is not None and turn.quarters % 2
        fan: list[Turn] = []
        for hub, leaf in (turn.qubits, turn.qubits[::-1]) if is_spoke else ():
            joined = open_on.get(hub)
            if not fan and joined and joined is not open_on.get(leaf):
                fan = joined if _ends(joined[0]) & _ends(joined[-1]) & _ends(turn) else []
        for qubit in turn.qubits:
            if open_on.get(qubit) is not fan:
                close(qubit)
        fan.append(turn)
        open_on.update(dict.fromkeys(turn.qubits, fan))
        if not is_spoke:
            close(turn.qubits[0])
    for qubit in list(open_on):
        close(qubit)
    if all(len(fan) < _FEWEST_LEAVES for fan in groups):
        return None
    return [t for fan in groups for t in (fan if len(fan) < _FEWEST_LEAVES else _tree(fan, width))]
