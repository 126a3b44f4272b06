"""Letting blocks overlap: windows on the critical path are solved again, each as one pulse."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.circuit.recurrence import find_recurrence
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.estimate import CX_NS
from qiskit_epoc.control.evaluate import Solution, assess
from qiskit_epoc.control.optimizers import DEFAULT
from qiskit_epoc.control.ragged import Window, shorten
from qiskit_epoc.control.search import MAX_QUBITS
from qiskit_epoc.library.keys import pack
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.planning.forecast import Forecast
from qiskit_epoc.planning.windows import Group, choose_windows
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.holds import time_ranges
from qiskit_epoc.scheduling.pieces import can_cut, rectangles
from qiskit_epoc.scheduling.relaxing import leeways
from qiskit_epoc.scheduling.timing import start_times

_SLACK_SHARE = 0.12  # Windows seldom gain more, so one with this share of slack never matters.
_WORK = {2: 0.4, 3: 1.0, 4: 9.0, 5: 150.0}  # What a sample costs to solve, by number of qubits.
_SECTION_BLOCKS = 400  # No window crosses from a section to the next, so sections are long.


class Overlap(NamedTuple):
    """How hard windows are tried. Work counts the samples of three-qubit pulses."""

    widths: tuple[int, ...]  # The most qubits of a window, in each round.
    attempts: int
    least_work: float  # What any circuit may spend,
    work_share: float  # and what it may for each unit that its distinct blocks took.


# Each round moves the borders. Narrow windows gain most for their work, so they go first, and by
# default all take about as long as the blocks did. Level 3 has room for a few wide ones.
_LEVELS = {2: Overlap((3, 3, 3, 4), 2, 20_000, 4.0), 3: Overlap((3, 3, 4, 4, 5), 4, 60_000, 20.0)}


def _work(qubits: int, samples: int) -> float:
    return samples * _WORK[qubits]


def _laid_out(group: Group, ops: list[Op], starts: np.ndarray, context: Context) -> np.ndarray:
    """The group's pulses in one array. One that idled outside the spans is moved in."""
    model, channels = context.device.hamiltonian.local(tuple(group.spans))
    first, last = (pick(map(pick, group.spans.values())) for pick in (min, max))
    rows = np.zeros((len(channels), last - first), complex if model.pairs else float)
    for index in group.members:
        pulse = context.supply.place(ops[index].operation.design, ops[index].qubits)
        low, high = group.spans[pulse.qubits[0]]
        start = max(min(starts[index], high - pulse.num_samples), low) - first
        part = pulse.samples[:, : last - first - start]
        rows[list(map(channels.index, pulse.channels)), start : start + part.shape[1]] += part
    return model.to_controls(rows)


def _window(
    group: Group, ops: list[Op], starts: np.ndarray, context: Context, attempts: int
) -> tuple[str, Window]:
    """The group's window, and the name under which the library keeps what came of it."""
    members, qubits = [ops[index] for index in sorted(group.members)], tuple(group.spans)
    model, target = context.device.hamiltonian.local(qubits)[0], fuse(members, qubits).matrix
    assert target is not None
    first = min(start for start, _ in group.spans.values())
    spans = tuple((start - first, stop - first) for start, stop in group.spans.values())
    goals = [
        op.operation.design.goal for op in members if op.operation.design.goal and op.qubits[1:]
    ]
    # A window that repeats has only members that do, and their goals are all tight.
    goal = max(goals, default=context.supply.block_infidelity)
    about = repr((model.fingerprint, spans, goal, attempts)).encode()
    digest = hashlib.sha256(about + pack(target)).hexdigest()[:32]
    amplitudes, seed = _laid_out(group, ops, starts, context), int(digest[:8], 16)
    return f"window {digest}", Window(model, target, amplitudes, spans, goal, attempts, seed)


def _solutions(windows: dict[str, Window], context: Context, ledger: Ledger) -> dict[str, Solution]:
    """Those that were shortened. The library also remembers those that were not."""
    notes, found = context.supply.store.notes, {}
    stored = {name: notes.get(name) for name in windows}
    missing = [name for name in windows if stored[name] is None]
    missing.sort(key=lambda name: -_work(len(windows[name].spans), windows[name].samples))
    jobs, executor = [windows[name] for name in missing], context.supply.executor
    results = map_all(shorten, jobs, title="Overlapping blocks", executor=executor)
    for name, result in zip(missing, results, strict=True):
        stored[name] = notes[name] = result.amplitudes.astype("<f8").tobytes() if result else b""
    ledger.solver_runs += len(missing)
    for name, window in windows.items():
        if data := stored[name]:
            amplitudes = np.frombuffer(data, "<f8").reshape(-1, len(window.model.controls)).copy()
            solution = assess(window.model, window.target, amplitudes, 0, "shortened its window")
            if solution.infidelity <= window.goal and window.model.allows(amplitudes):
                found[name] = solution
    return found


def _has_room(group: Group, ops: list[Op]) -> bool:
    """Whether a window offers the solver anything that its block alone did not."""
    blocks = [ops[index].qubits for index in group.members if len(ops[index].qubits) > 1]
    early = sum(start < group.start for start, _ in group.spans.values())
    late = sum(stop > group.stop for _, stop in group.spans.values())
    return len(blocks) > 1 or (len(blocks[0]) > 2 and max(early, late) > 1)


def _round(
    ops: list[Op], context: Context, ledger: Ledger, width: int, attempts: int, allowance: float
) -> tuple[list[Op], float]:
    """``ops`` with shorter windows if the whole then ends sooner, and the allowance left."""
    lengths, earliest, latest = time_ranges(ops, context)
    starts, total = (earliest + latest) // 2, (earliest + lengths).max()
    groups = choose_windows(ops, starts, lengths, width, _cx_samples(context))
    slack = latest - earliest
    slacks = {group: slack[group.members].min() for group in groups if _has_room(group, ops)}
    names, windows = {}, {}
    for group in sorted(slacks, key=slacks.__getitem__):
        if slacks[group] > _SLACK_SHARE * total or allowance <= 0:
            break
        names[group], window = _window(group, ops, starts, context, attempts)
        if names[group] not in windows:
            windows[names[group]] = window
            allowance -= _work(len(window.spans), window.samples)
    solutions = _solutions(windows, context, ledger)

    # All a window's qubits are its own during its core, so the order of those times is a valid one.
    timed = {index: (2 * starts[index], [op]) for index, op in enumerate(ops)}
    for group, name in names.items():
        if name in solutions:
            block = fuse([ops[index] for index in sorted(group.members)], tuple(group.spans))
            pieces = rectangles(block, solutions[name], windows[name].goal, context.device, ledger)
            if pieces:
                timed.update(dict.fromkeys(group.members, (0, [])))
                timed[group.members[0]] = sum(group.core), pieces
    result = [op for _, part in sorted(timed.values(), key=lambda each: each[0]) for op in part]
    if context.settings.from_ground_state and leeways(result, set(), context.supply):
        return ops, allowance  # The pieces would hide what a relaxed gate relies on.
    lengths, earliest, _ = time_ranges(result, context)
    return result if (earliest + lengths).max() < total else ops, allowance


def _cx_samples(context: Context) -> int:
    return round(CX_NS * Forecast(context).scale / context.device.dt_ns)


def overlap_for(context: Context, level: int) -> Overlap | None:
    """The level's effort within the user's limit on blocks, or nothing where windows cannot serve.

    They need the built-in solver.
    """
    wanted, settings = _LEVELS.get(level), context.settings
    is_own = context.supply.optimizer == DEFAULT
    if wanted is None or not (is_own and can_cut(context.device)):
        return None
    most = settings.max_block_qubits or MAX_QUBITS
    return wanted._replace(widths=tuple(min(width, most) for width in wanted.widths))


def _in_rounds(ops: list[Op], context: Context, ledger: Ledger, effort: Overlap) -> list[Op]:
    blocks = (op for op in ops if type(op.operation) is PulseGate and len(op.qubits) > 1)
    distinct = {op.operation.design.solution: op for op in blocks}.values()
    spent = sum(_work(len(op.qubits), op.operation.num_samples) for op in distinct)
    allowance, barren = effort.least_work + effort.work_share * spent, 0
    for width in effort.widths:
        if spent and allowance > 0 and width != barren:
            shorter, allowance = _round(ops, context, ledger, width, effort.attempts, allowance)
            ops, barren = shorter, width if shorter is ops else 0
    return ops


def overlapped(tape: Tape, context: Context, ledger: Ledger, effort: Overlap) -> Tape:
    """``tape``, whose gates have their pulses, with windows solved again. It is never longer."""
    ops = tape.ops()
    # What a relaxed gate relies on is known only for the whole circuit.
    recurs = not context.settings.from_ground_state and find_recurrence(ops)
    if recurs and (found := recurs.sections(recurs.periods_for(_SECTION_BLOCKS, 1))):
        before, section, after = (
            _in_rounds(part, context, ledger, effort)
            for part in (found.before, found.section, found.after)
        )
        whole = Tape.of(before + section * found.repeats + after)
        return min(tape, whole, key=lambda each: start_times(each, context)[1])
    shorter = _in_rounds(ops, context, ledger, effort)
    return tape if shorter is ops else Tape.of(shorter)
