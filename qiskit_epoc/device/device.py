"""A device: its Hamiltonian, channels and limits."""

from __future__ import annotations

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc import checks
from qiskit_epoc.device import presets
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.errors import EpocError
from qiskit_epoc.linalg import embed

if TYPE_CHECKING:
    from qiskit.transpiler import CouplingMap


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Device:
    """H(t) = Σ drift + Σ channels, with piecewise-constant samples of ``dt_ns``.

    ``levels`` has one entry per qubit. Two qubits are coupled where a term acts on both.
    """

    levels: tuple[int, ...]
    dt_ns: float
    channels: tuple[Channel, ...]
    drift: tuple[Term, ...] = ()
    measure_ns: float = 0.0
    reset_ns: float = 0.0
    name: str = "custom"
    _local: dict[tuple[int, ...], tuple[LocalModel, tuple[str, ...]]] = field(
        default_factory=dict, init=False
    )
    _models: dict[tuple[int, ...], LocalModel] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        levels = tuple(checks.integer("levels", count, 2, 6) for count in self.levels)
        if not levels:
            raise EpocError("A device needs at least one qubit; levels is empty.")
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "dt_ns", checks.positive("dt_ns", self.dt_ns))
        object.__setattr__(self, "channels", tuple(self.channels))
        object.__setattr__(self, "drift", tuple(self.drift))
        checks.whole_samples("measure_ns", self.measure_ns, self.dt_ns)
        checks.whole_samples("reset_ns", self.reset_ns, self.dt_ns)
        for name, count in Counter(channel.name for channel in self.channels).items():
            if count > 1:
                raise EpocError(f"{count} channels are named {name!r}. Give each its own name.")
        for term in (*self.channels, *self.drift):
            self.check_qubits(term.qubits, f"The qubits of {term}")
            dimension = math.prod(levels[qubit] for qubit in term.qubits)
            if len(term.operator) != dimension:
                raise EpocError(
                    f"The operator of {term} has {len(term.operator)} rows, "
                    f"but the levels of its qubits need {dimension}."
                )

    @classmethod
    def gmon(cls, coupling_map: CouplingMap) -> Device:
        """Two-level qubits with tunable XX couplers, as in Gokhale et al., MICRO 2019."""
        return cls(**presets.gmon(coupling_map))

    @property
    def num_qubits(self) -> int:
        return len(self.levels)

    @property
    def coupling_map(self) -> CouplingMap:
        from qiskit.transpiler import CouplingMap

        coupling = CouplingMap()
        for qubit in range(self.num_qubits):
            coupling.add_physical_qubit(qubit)
        for a, b in self.edges:
            coupling.add_edge(a, b)
            coupling.add_edge(b, a)
        return coupling

    @cached_property
    def edges(self) -> tuple[tuple[int, ...], ...]:
        return tuple(sorted(qubits for qubits in self._terms_by_qubits if len(qubits) == 2))

    @cached_property
    def _terms_by_qubits(self) -> dict[tuple[int, ...], list[Term]]:
        terms = defaultdict(list)
        for term in (*self.channels, *self.drift):
            terms[tuple(sorted(term.qubits))].append(term)
        return dict(terms)

    def check_qubits(self, qubits: Iterable[Any], name: str = "qubits") -> tuple[int, ...]:
        checked = tuple(checks.integer(name, qubit, 0, self.num_qubits - 1) for qubit in qubits)
        if not checked or len(set(checked)) < len(checked):
            raise EpocError(f"{name} must be different, and at least one; got {list(checked)}.")
        return checked

    def couples(self, a: int, b: int) -> bool:
        return (min(a, b), max(a, b)) in self._terms_by_qubits

    def connects(self, qubits: Sequence[int]) -> bool:
        """Whether couplings among ``qubits`` join them all."""
        reached = [qubits[0]]
        for a in reached:
            reached += [b for b in qubits if b not in reached and self.couples(a, b)]
        return len(reached) == len(qubits)

    def local(self, qubits: tuple[int, ...]) -> tuple[LocalModel, tuple[str, ...]]:
        """The terms that act within ``qubits``, and the channel that plays each control."""
        if qubits not in self._local:
            groups = (
                tuple(sorted(group)) for size in (1, 2) for group in combinations(qubits, size)
            )
            terms = [term for group in groups for term in self._terms_by_qubits.get(group, ())]
            if (same := self._describe(qubits)) not in self._models:
                self._models[same] = self._build_model(qubits, terms)
            names = tuple(term.name for term in terms if isinstance(term, Channel))
            self._local[qubits] = self._models[same], names
        return self._local[qubits]

    def classes_of(self, places: Sequence[tuple[int, ...]]) -> np.ndarray:
        """A number for each tuple of qubits, equal where their terms are equal."""
        numbers: dict[Any, int] = {}
        described = (self._describe(qubits) if len(qubits) <= 4 else None for qubits in places)
        return np.array([numbers.setdefault(same, len(numbers)) for same in described], np.int64)

    def _describe(self, qubits: tuple[int, ...]) -> tuple[int, ...]:
        marks = self._marks
        pairs = (marks.get((a, b), 0) for k, a in enumerate(qubits) for b in qubits[k + 1 :])
        return (*[marks[qubit,] for qubit in qubits], *pairs)

    @cached_property
    def _marks(self) -> dict[tuple[int, ...], int]:
        """A number for each qubit and each ordered coupled pair, equal where their terms are."""
        numbers: dict[Any, int] = {}
        marks = {}
        singles = [(qubit,) for qubit in range(self.num_qubits)]
        for qubits in (*singles, *self.edges, *(edge[::-1] for edge in self.edges)):
            levels = [self.levels[qubit] for qubit in qubits]
            terms = [
                (
                    type(t),
                    t.strength_ghz,
                    embed(t.operator, [qubits.index(q) for q in t.qubits], levels).tobytes(),
                )
                for t in self._terms_by_qubits.get(tuple(sorted(qubits)), ())
            ]
            marks[qubits] = numbers.setdefault((*levels, *terms), len(numbers) + 1)
        return marks

    @cached_property
    def fingerprint(self) -> str:
        """Equal for devices on which every circuit is compiled alike."""
        places = [(qubit,) for qubit in range(self.num_qubits)] + list(self.edges)
        about = [(qubits, self.local(qubits)[0].fingerprint) for qubits in places]
        return hashlib.sha256(repr((about, self.measure_ns, self.reset_ns)).encode()).hexdigest()[
            :32
        ]

    def _build_model(self, qubits: tuple[int, ...], terms: list[Term]) -> LocalModel:
        levels = tuple(self.levels[qubit] for qubit in qubits)
        dimension = math.prod(levels)
        drift, controls, supports = np.zeros((dimension, dimension), complex), [], []
        for term in terms:
            positions = [qubits.index(qubit) for qubit in term.qubits]
            matrix = 2 * np.pi * term.strength_ghz * embed(term.operator, positions, levels)
            if isinstance(term, Channel):
                controls.append(matrix)
                supports.append(tuple(sorted(positions)))
            else:
                drift += matrix
        stacked = np.array(controls, complex).reshape(-1, dimension, dimension)
        return LocalModel(levels, self.dt_ns, drift, stacked, tuple(supports))

    def __repr__(self) -> str:
        return f"<Device {self.name!r}: {self.num_qubits} qubits, {len(self.channels)} channels>"
