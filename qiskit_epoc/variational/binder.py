"""The trackers of one backend."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.library.supply import Delivery, Design
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.variational.tracker import Family, Tracker

_TRACKERS_KEPT = 2048


class Binding(NamedTuple):
    name: str  # Equal for blocks whose targets are always equal.
    family: Family
    target: np.ndarray


class Binder:
    """It keeps one pulse per block, so memory does not grow with the number of binds."""

    def __init__(self) -> None:
        self._trackers: OrderedDict[str, Tracker] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Binder, ()

    def _tracker(self, binding: Binding) -> Tracker:
        if binding.name not in self._trackers:
            self._trackers[binding.name] = Tracker(binding.family)
            if len(self._trackers) > _TRACKERS_KEPT:
                self._trackers.popitem(last=False)
        self._trackers.move_to_end(binding.name)
        return self._trackers[binding.name]

    def bind(self, bindings: Sequence[Binding]) -> Delivery:
        """A design for each binding, and how many of them the solver worked on."""
        with self._lock:
            keys = [(binding.name, binding.target.tobytes()) for binding in bindings]
            found: dict[tuple[str, bytes], Solution] = {}
            slow: dict[str, tuple[Tracker, list[np.ndarray]]] = {}
            runs = 0
            for key, binding in dict(zip(keys, bindings, strict=True)).items():
                tracker = self._tracker(binding)
                solution = tracker.unchanged(binding.target)
                runs += solution is None
                if solution := solution or tracker.follow(binding.target):
                    found[key] = solution
                else:
                    slow.setdefault(binding.name, (tracker, []))[1].append(binding.target)
            results = map_all(_jump, list(slow.values()), title="Binding") if slow else []
            for (name, (_, targets)), solutions in zip(slow.items(), results, strict=True):
                found.update(zip(((name, t.tobytes()) for t in targets), solutions, strict=True))
            designs = [
                Design(found[key], model.fingerprint, tuple(range(len(model.levels))))
                for key, model in zip(keys, (each.family.model for each in bindings), strict=True)
            ]
            return Delivery(designs, runs)


def _jump(job: tuple[Tracker, list[np.ndarray]], cancelled: np.ndarray) -> list[Solution]:
    return [job[0].jump(target, cancelled) for target in job[1]]
