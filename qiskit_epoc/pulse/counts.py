"""A schedule's outcomes, in Qiskit's notation."""

from __future__ import annotations

from collections.abc import Mapping

from qiskit_epoc.pulse.schedule import Schedule


def counts_of(schedule: Schedule, tally: Mapping[int, int]) -> dict[str, int]:
    """Counts as Qiskit writes them: bit 0 last, and a space between registers."""

    def key(value: int) -> str:
        parts = []
        for _, size in schedule.register_sizes():
            value, part = divmod(value, 1 << size)
            parts += [format(part, f"0{size}b")] if size else []
        return " ".join(reversed(parts))

    return {key(value): count for value, count in sorted(tally.items())}
