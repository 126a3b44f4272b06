"""A device's terms as matrices, and the models of its small groups of qubits."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.device.terms import Channel, Term, charges_of
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import embed, qubit_states

if TYPE_CHECKING:
    from qiskit_epoc.device.device import Device

MAX_BLOCK_DIMENSION = 256


class Hamiltonian:
    """What the package asks of a device. It is internal."""

    def __init__(self, device: Device) -> None:
        self.levels, self.dt_ns = device.levels, device.dt_ns
        self.limits = Limits(
            2 / device.bandwidth_ghz if device.bandwidth_ghz else 0.0,
            device.granularity,
            device.min_samples,
            device.virtual_z,
            2 * np.pi * device.detuning_spread_ghz,
            device.amplitude_spread,
        )
        self._full_scale = device.max_amplitude
        self._waits = device.measure_ns, device.reset_ns
        self.matrices: dict[Term, list[np.ndarray]] = {}
        self.charges: dict[str, dict[int, int]] = {}
        self.carriers_ghz: dict[str, float] = {}
        self.static_couplings: list[Term] = []
        self.edges: tuple[tuple[int, int], ...] = ()
        self._terms: dict[tuple[int, ...], list[Term]] = {}
        self._local: dict[tuple[int, ...], tuple[LocalModel, tuple[str, ...]]] = {}
        self._models: dict[tuple[int, ...], LocalModel] = {}
        self._index_terms(device)

    def _index_terms(self, device: Device) -> None:
        by_qubits = defaultdict(list)
        for term in (*device.channels, *device.drift):
            self.check_qubits(term.qubits, f"The qubits of {term}")
            self.matrices[term] = term.matrices(self.levels_of(term.qubits))
            by_qubits[tuple(sorted(term.qubits))].append(term)
            if device.virtual_z:
                charges = charges_of(term, self.matrices[term], self.levels_of(term.qubits))
                if isinstance(term, Channel):
                    self.charges[term.name] = dict(zip(term.qubits, charges, strict=True))
        self._terms = dict(by_qubits)
        self.static_couplings = [t for t in device.drift if len(t.qubits) == 2 and t.strength_ghz]
        # Beside real couplers, a static term is a nuisance and no way to make gates.
        couplers = [c for c in device.channels if len(c.qubits) == 2] or self.static_couplings
        self.edges = tuple(sorted({(min(term.qubits), max(term.qubits)) for term in couplers}))

    @cached_property
    def _edge_set(self) -> frozenset[tuple[int, int]]:
        return frozenset(self.edges)

    def levels_of(self, qubits: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.levels[qubit] for qubit in qubits)

    def check_qubits(self, qubits: Any, name: str = "qubits") -> tuple[int, ...]:
        if not isinstance(qubits, Iterable):
            raise EpocError(f"{name} must be a list, such as [0]; got {qubits!r}.")
        checked = tuple(checks.integer(name, qubit, 0, len(self.levels) - 1) for qubit in qubits)
        if not checked or len(set(checked)) < len(checked):
            raise EpocError(f"{name} must be different, and at least one; got {list(checked)}.")
        return checked

    def couples(self, a: int, b: int) -> bool:
        return (min(a, b), max(a, b)) in self._edge_set

    def connects(self, qubits: Sequence[int]) -> bool:
        """Whether couplers among ``qubits`` join them all."""
        reached = [qubits[0]]
        for a in reached:
            reached += [b for b in qubits if b not in reached and self.couples(a, b)]
        return len(reached) == len(qubits)

    def terms_within(self, qubits: Sequence[int]) -> list[Term]:
        groups = (tuple(sorted(group)) for size in (1, 2) for group in combinations(qubits, size))
        return [term for group in groups for term in self._terms.get(group, ())]

    def embedded(self, term: Term, qubits: Sequence[int]) -> list[np.ndarray]:
        positions, levels = [qubits.index(qubit) for qubit in term.qubits], self.levels_of(qubits)
        return [embed(matrix, positions, levels) for matrix in self.matrices[term]]

    def on_qubit_states(self, term: Term) -> np.ndarray:
        inside = qubit_states(self.levels_of(term.qubits))
        return self.matrices[term][0][np.ix_(inside, inside)]

    def disturbs_ground(self, term: Term, qubit: int) -> bool:
        """Whether ``term`` does anything while ``qubit`` is in its ground state."""
        ground = np.diag(np.arange(self.levels[qubit]) == 0)
        projector = embed(ground, [term.qubits.index(qubit)], self.levels_of(term.qubits))
        return bool(np.abs(self.matrices[term][0] @ projector).max() > 1e-12)

    @cached_property
    def drifting(self) -> frozenset[int]:
        """The qubits whose states change while they idle."""

        def drifts(drift: np.ndarray) -> bool:
            return bool(np.abs(drift - drift[0, 0] * np.eye(len(drift)))[:, :2].max() > 1e-12)

        return frozenset(q for q in range(len(self.levels)) if drifts(self.local((q,))[0].drift))

    def local(self, qubits: tuple[int, ...]) -> tuple[LocalModel, tuple[str, ...]]:
        """The terms that act within ``qubits``, and the names of the channels among them."""
        if qubits not in self._local:
            terms = self.terms_within(qubits)
            if (same := self._describe(qubits)) not in self._models:
                self._models[same] = self._build_model(qubits, terms)
            names = tuple(term.name for term in terms if isinstance(term, Channel))
            self._local[qubits] = self._models[same], names
        return self._local[qubits]

    def classes_of(self, places: Sequence[tuple[int, ...]]) -> np.ndarray:
        """A number for each tuple of qubits, equal where their terms are equal."""
        numbers: dict[Any, int] = {}
        described = (self._describe(qubits) if len(qubits) <= 5 else None for qubits in places)
        return np.array([numbers.setdefault(same, len(numbers)) for same in described], np.int64)

    def _describe(self, qubits: tuple[int, ...]) -> tuple[int, ...]:
        marks = self._marks
        pairs = (marks.get((a, b), 0) for k, a in enumerate(qubits) for b in qubits[k + 1 :])
        return (*[marks[qubit,] for qubit in qubits], *pairs)

    @cached_property
    def _marks(self) -> dict[tuple[int, ...], int]:
        """A number for each qubit and each ordered pair with terms, equal where those are."""
        numbers: dict[Any, int] = {}
        pairs = [order for pair in self._terms if len(pair) == 2 for order in (pair, pair[::-1])]
        marks = {}
        for qubits in (*((qubit,) for qubit in range(len(self.levels))), *pairs):
            terms = [
                (type(term), np.array(self.embedded(term, qubits)).tobytes())
                for term in self._terms.get(tuple(sorted(qubits)), ())
            ]
            marks[qubits] = numbers.setdefault((*self.levels_of(qubits), *terms), len(numbers) + 1)
        return marks

    @cached_property
    def fingerprint(self) -> str:
        """Equal for devices on which every circuit is compiled alike."""
        places = [(qubit,) for qubit in range(len(self.levels))] + list(self.edges)
        about = [(qubits, self.local(qubits)[0].fingerprint) for qubits in places]
        return hashlib.sha256(repr((about, self._waits)).encode()).hexdigest()[:32]

    def _build_model(self, qubits: tuple[int, ...], terms: list[Term]) -> LocalModel:
        levels = self.levels_of(qubits)
        if (dimension := math.prod(levels)) > MAX_BLOCK_DIMENSION:
            raise EpocError(
                f"A block on the qubits {list(qubits)} has {dimension} states, and the limit is "
                f"{MAX_BLOCK_DIMENSION}. Lower max_block_qubits, or the device's levels."
            )
        drift = np.zeros((dimension, dimension), complex)
        controls: list[np.ndarray] = []
        supports, pairs, static = [], [], 0.0
        for term in terms:
            matrices = self.embedded(term, qubits)
            if isinstance(term, Channel):
                pairs += [len(controls)] * (len(matrices) - 1)
                controls += matrices
                supports += [tuple(sorted(map(qubits.index, term.qubits)))] * len(matrices)
                continue
            drift += matrices[0]
            if len(term.qubits) == 2:
                static = max(static, np.ptp(np.linalg.eigvalsh(self.on_qubit_states(term))) / 2)
        stacked = self._full_scale * np.array(controls, complex).reshape(-1, dimension, dimension)
        about = tuple(supports), tuple(pairs), self.limits, static, self._full_scale
        return LocalModel(levels, self.dt_ns, drift, stacked, *about)
