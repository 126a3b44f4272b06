"""A device: its Hamiltonian, channels, limits and noise figures."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from qiskit_epoc.device import backends, file, instruments, presets
from qiskit_epoc.device.chip import ChipHamiltonian, check_chip
from qiskit_epoc.device.figures import CHIP_LEVELS, Figures
from qiskit_epoc.device.hamiltonian import Hamiltonian
from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.pickling import stable
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.extensions import load_extension
from qiskit_epoc.support.files import StrPath

if TYPE_CHECKING:
    from qiskit.providers import BackendV2
    from qiskit.transpiler import CouplingMap

MAX_QUBITS = 5000


@stable
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Device:
    """H(t) = Σ drift + Σ channels, with piecewise-constant samples of ``dt_ns``.

    To change a field of a preset, use ``dataclasses.replace``.

    Attributes:
        levels: One entry per qubit. The two lowest levels are the qubit's.
        max_amplitude: The most magnitude that pulses use, which leaves headroom below 1.
        bandwidth_ghz: If set, pulses start and end at zero, and are sums of raised cosines whose
            spectrum ends here.
        granularity: Lengths and start times are multiples of this many samples.
        min_samples: The shortest pulse.
        virtual_z: Whether Z rotations can be done by turning the phase of later samples.
        detuning_spread_ghz: Pulses keep their infidelity with any one qubit detuned this far.
        amplitude_spread: And with all amplitudes off by this fraction.
        t1_ns, t2_ns, readout_error: One value for all qubits, or one for each.
        readout_error_from_1: The same, where 1 is misread at another rate. ``readout_error`` is
            then the rate for 0 alone.
        figures: Those of a chip, from which its channels follow. See ``Device.chip``.
        report: What ``learn_device`` found, on the device that it returned. It is not stored.
    """

    levels: tuple[int, ...]
    dt_ns: float
    channels: tuple[Channel, ...]
    drift: tuple[Term, ...] = ()
    name: str = "custom"
    max_amplitude: float = 1.0
    bandwidth_ghz: float | None = None
    granularity: int = 1
    min_samples: int = 1
    virtual_z: bool = False
    detuning_spread_ghz: float = 0.0
    amplitude_spread: float = 0.0
    measure_ns: float = 0.0
    reset_ns: float = 0.0
    t1_ns: Any = None
    t2_ns: Any = None
    readout_error: Any = 0.0
    readout_error_from_1: Any = None
    figures: Figures | None = None
    report: Any = field(init=False, default=None)
    hamiltonian: Hamiltonian = field(init=False)

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("levels", "channels", "drift"):
            if not isinstance(getattr(self, name), Iterable):
                raise EpocError(f"{name} must be a list; got {getattr(self, name)!r}.")
            keep(name, tuple(getattr(self, name)))
        checks.integer(
            "The number of qubits, which is the length of levels,", len(self.levels), 1, MAX_QUBITS
        )
        keep("levels", tuple(checks.integer("levels", count, 2, 6) for count in self.levels))
        keep("dt_ns", checks.number("dt_ns", self.dt_ns, 1e-4, 1e6))
        keep("max_amplitude", checks.number("max_amplitude", self.max_amplitude, 0.01, 1))
        checks.text("name", self.name)
        checks.instance("virtual_z", self.virtual_z, bool)
        for name in ("granularity", "min_samples"):
            keep(name, checks.integer(name, getattr(self, name), 1, 1024))
        for name, most in (("detuning_spread_ghz", 1.0), ("amplitude_spread", 0.5)):
            keep(name, checks.number(name, getattr(self, name), 0, most))
        if self.bandwidth_ghz is not None:
            span = 1e-3 / self.dt_ns, 0.5 / self.dt_ns
            keep("bandwidth_ghz", checks.number("bandwidth_ghz", self.bandwidth_ghz, *span))
        for name in ("measure_ns", "reset_ns"):
            keep(name, checks.number(name, getattr(self, name), 0, 1e9))
            checks.whole_samples(name, getattr(self, name), self.granularity * self.dt_ns)
        for name in ("t1_ns", "t2_ns"):
            keep(name, self._per_qubit(name, 1.0, 1e15))
        for name in ("readout_error", "readout_error_from_1"):
            keep(name, self._per_qubit(name, 0, 0.5))
        self._check_coherence()
        self._check_terms()
        if self.figures is None:
            keep("hamiltonian", Hamiltonian(self))
        else:
            checks.instance("figures", self.figures, Figures)
            check_chip(self)
            keep("channels", self.figures.channels())
            keep("hamiltonian", ChipHamiltonian(self, self.figures))

    def _per_qubit(self, name: str, low: float, high: float) -> tuple[float, ...] | None:
        value = getattr(self, name)
        if value is None and name != "readout_error":
            return None
        many = isinstance(value, Iterable) and not isinstance(value, str)
        values = list(value) if many else [value] * self.num_qubits
        if len(values) != self.num_qubits:
            raise EpocError(f"{name} has {len(values)} values. Give one, or {self.num_qubits}.")
        return tuple(checks.number(name, each, low, high) for each in values)

    def _check_coherence(self) -> None:
        for qubit, (t1, t2) in enumerate(zip(self.t1_ns or (), self.t2_ns or (), strict=False)):
            if t2 > 2 * t1:
                raise EpocError(
                    f"t2_ns of qubit {qubit} is {t2:g}, but T2 cannot exceed 2·T1. "
                    f"Lower it to {2 * t1:g} at most, or raise t1_ns."
                )

    def _check_terms(self) -> None:
        for channel in self.channels:
            checks.instance("Each of channels", channel, Channel)
        if any(type(term) is not Term for term in self.drift):
            raise EpocError("Each entry of drift must be a Term. Controls go in channels.")
        for name, count in Counter(channel.name for channel in self.channels).items():
            if count > 1:
                raise EpocError(f"{count} channels are named {name!r}. Give each its own name.")

    @classmethod
    def gmon(cls, coupling_map: CouplingMap) -> Device:
        """Two-level qubits with tunable XX couplers, as in Gokhale et al., MICRO 2019."""
        return cls(**presets.gmon(*presets.topology(coupling_map)))

    @classmethod
    def transmon(
        cls, coupling_map: CouplingMap, *, spread: float = 0.0, seed: int = 0, levels: int = 3
    ) -> Device:
        """Transmons with I/Q drives and parametric couplers, at 2 GSa/s.

        With a ``spread``, each figure is drawn within that fraction of its typical value. Short
        pulses pass through the third level, so real transmons need ``levels=4``, which is slower.
        """
        spread, seed = checks.number("spread", spread, 0, 0.3), checks.integer("seed", seed)
        levels = checks.integer("levels", levels, 3, 6)
        return cls(**presets.transmon(*presets.topology(coupling_map), spread, seed, levels))

    @classmethod
    def chip(
        cls,
        *,
        num_qubits: int,
        frequency_ghz: Sequence[float],
        anharmonicity_ghz: Sequence[float] | float,
        coupling_ghz: Mapping[tuple[int, int], float],
        rabi_ghz: Mapping[int, float] | Sequence[float] | float,
        flux_ghz: Mapping[int, float] | None = None,
        dt_ns: float,
        sweet_spots: Sequence[int] = (),
        levels: int = CHIP_LEVELS,
        **others: Any,
    ) -> Device:
        """Transmons with their own frequencies, and couplings that are always on.

        H/2π = Σ (f + z(t))·n + α·n(n − 1)/2 + Σ J·(a†b + ab†) + Σ rabi/2·(s(t)·e^(iωt)·a + h.c.)

        Args:
            num_qubits: The first this many modes are qubits, and the rest are couplers.
            frequency_ghz, anharmonicity_ghz: f and α of each mode.
            coupling_ghz: J for each coupled pair of modes.
            rabi_ghz: The Rabi frequency at full amplitude, for each mode with a line ``d{mode}``.
            flux_ghz: z at full amplitude, for each mode with a line ``z{mode}``.
            dt_ns: The sample time.
            sweet_spots: The modes whose flux can only lower their frequency.
            levels: How many levels pulses are solved on. They are checked on one more.
            others: Other fields of a device, such as ``t1_ns`` or ``granularity``.
        """
        figures = Figures(
            num_qubits=num_qubits,
            frequency_ghz=frequency_ghz,
            anharmonicity_ghz=anharmonicity_ghz,
            coupling_ghz=coupling_ghz,
            rabi_ghz=rabi_ghz,
            flux_ghz=flux_ghz,
            sweet_spots=sweet_spots,
        )
        known = {each.name for each in fields(cls) if each.init} - {"channels", "figures"}
        for name in sorted(others.keys() - known):
            raise EpocError(f"A chip has no {name!r}. Choose among {', '.join(sorted(known))}.")
        each = (checks.integer("levels", levels, 3, 6),) * figures.num_qubits
        others = {"name": "chip", "virtual_z": True, **others}
        return cls(levels=each, dt_ns=dt_ns, channels=(), figures=figures, **others)

    @classmethod
    def from_hamiltonian(cls, backend: BackendV2) -> Device:
        """The chip that an IBM backend's published Hamiltonian describes, with timing and noise."""
        arguments, assumed = backends.chip_of(backend)
        if assumed:
            warnings.warn(assumed, stacklevel=2)
        return cls.chip(**arguments)

    @classmethod
    def preset(cls, name: str, coupling_map: CouplingMap) -> Device:
        """A preset by its name among the entry points ``qiskit_epoc.devices``."""
        device = load_extension("qiskit_epoc.devices", name)(coupling_map)
        checks.instance(f"The result of the preset {name!r}", device, Device)
        return device

    @classmethod
    def from_backend(cls, backend: BackendV2) -> Device:
        """The transmon preset with a backend's topology, T1, T2 and readout error.

        A warning says what was assumed.
        """
        arguments, assumed = backends.like_backend(backend)
        warnings.warn(assumed, stacklevel=2)
        return cls(**arguments)

    @classmethod
    def load(cls, path: StrPath) -> Device:
        """Read a TOML device file."""
        with file.reading(path) as table:
            return cls(**file.arguments_of(table))

    def save(self, path: StrPath) -> None:
        file.write(self, path)

    def for_instrument(self, name: str) -> Device:
        """This device with an instrument's sample rate, grid and shortest pulse.

        The names are ``qblox``, ``shfsg``, ``hdawg``, and ``hdawg-shf`` for an HDAWG in a setup
        with SHF instruments. ``measure_ns`` and ``reset_ns`` are rounded up to the grid.
        """
        return replace(self, **instruments.fitted_fields(self, name))

    def to_dynamics(self, qubits: Sequence[int] | None = None) -> Any:
        """A qiskit-dynamics ``Solver`` for ``qubits`` that plays ``Schedule.to_qiskit_pulse()``."""
        from qiskit_epoc.export.dynamics import to_dynamics

        chosen = range(self.num_qubits) if qubits is None else qubits
        return to_dynamics(self, self.hamiltonian.check_qubits(chosen))

    @property
    def num_qubits(self) -> int:
        return len(self.levels)

    @property
    def misreadings(self) -> tuple[tuple[float, float], ...]:
        """For each qubit, the chances that 0 reads as 1, and that 1 reads as 0."""
        from_1 = self.readout_error_from_1 or self.readout_error
        return tuple(zip(self.readout_error, from_1, strict=True))

    @property
    def coupling_map(self) -> CouplingMap:
        """The pairs with a coupler channel; if there are none, those with a static coupling."""
        from qiskit.transpiler import CouplingMap

        coupling = CouplingMap()
        for qubit in range(self.num_qubits):
            coupling.add_physical_qubit(qubit)
        for a, b in self.hamiltonian.edges:
            coupling.add_edge(a, b)
            coupling.add_edge(b, a)
        return coupling

    def __repr__(self) -> str:
        return f"<Device {self.name!r}: {self.num_qubits} qubits, {len(self.channels)} channels>"
