"""What the wires between the DACs and the chip do to a pulse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import permutations
from typing import Any

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.terms import Channel
from qiskit_epoc.pickling import stable
from qiskit_epoc.support import checks, tables
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath

FORMAT_VERSION = 1
MAX_DISTORTIONS = 3
_WORST_CONDITION = 1e6


def is_xy(device: Device, channel: Channel) -> bool:
    """Whether a channel drives one qubit's transitions, unlike flux and coupler channels."""
    matrix = device.hamiltonian.matrices[channel][0]
    return len(channel.qubits) == 1 and bool((matrix - np.diag(np.diag(matrix))).any())


@stable
@dataclass(frozen=True, kw_only=True)
class Wire:
    """One channel's line.

    Attributes:
        distortion: Pairs (ε, τ in ns), each a factor H(ω) = 1 + ε·iωτ/(1 + iωτ).
        delay_ns: How late the samples arrive. It need not be a whole number of samples.
        skew_ns: How much later Q arrives than I.
    """

    distortion: tuple[tuple[float, float], ...] = ()
    delay_ns: float = 0.0
    skew_ns: float = 0.0

    def __post_init__(self) -> None:
        try:
            pairs = [(epsilon, tau_ns) for epsilon, tau_ns in self.distortion]
        except (TypeError, ValueError):
            raise EpocError("distortion must be a list of pairs, such as [[0.02, 15.0]].") from None
        checks.integer("The number of pairs in distortion", len(pairs), 0, MAX_DISTORTIONS)
        pairs = [
            (checks.number("ε", e, -100, 100), checks.number("τ", t, 1e-3, 1e6)) for e, t in pairs
        ]
        object.__setattr__(self, "distortion", tuple(pairs))
        for name in ("delay_ns", "skew_ns"):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), -1000, 1000))


@stable
@dataclass(frozen=True, kw_only=True, repr=False)
class Wiring:
    """Samples are rounded by the DAC, delayed, distorted, and then mixed.

    Attributes:
        wires: By channel name. A channel that is left out has a perfect wire.
        crosstalk: The share of the channel ``source`` that reaches ``victim``, by (source, victim).
        dac_bits: The DACs' resolution.
        dac_range: Their full scale, where 1 is a channel's full amplitude.
    """

    wires: Mapping[str, Wire] = field(default_factory=dict)
    crosstalk: Mapping[tuple[str, str], float] = field(default_factory=dict)
    dac_bits: int = 16
    dac_range: float = 1.0

    def __post_init__(self) -> None:
        checks.integer("dac_bits", self.dac_bits, 2, 32)
        checks.number("dac_range", self.dac_range, 0.01, 100)
        object.__setattr__(self, "wires", dict(self.wires))
        object.__setattr__(self, "crosstalk", dict(self.crosstalk))
        for name, wire in self.wires.items():
            checks.instance(f"The wire of {checks.text('A channel name', name)!r}", wire, Wire)
            if any(epsilon <= -1 for epsilon, _ in wire.distortion):
                raise no_stable_inverse(name)
        for pair, share in self.crosstalk.items():
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise EpocError(f"Crosstalk needs two different channels; got {pair!r}.")
            checks.number(f"The crosstalk from {pair[0]!r} to {pair[1]!r}", share, -10, 10)
        self._check_crosstalk(
            sorted({checks.text("A channel name", n) for p in self.crosstalk for n in p})
        )

    def mixing(self, names: list[str]) -> np.ndarray:
        """The crosstalk matrix ``[victim, source]``."""
        matrix, index = np.eye(len(names)), {name: k for k, name in enumerate(names)}
        for (source, victim), share in self.crosstalk.items():
            matrix[index[victim], index[source]] = share
        return matrix

    def _check_crosstalk(self, names: list[str]) -> None:
        checks.integer("The number of channels with crosstalk", len(names), 0, 2000)
        if names:
            _, values, vectors = np.linalg.svd(self.mixing(names))
            if values[-1] * _WORST_CONDITION < values[0]:
                culprits = [
                    name for name, part in zip(names, vectors[-1], strict=True) if abs(part) > 0.1
                ]
                raise EpocError(
                    f"The crosstalk matrix is singular: no signals can set {', '.join(culprits)} "
                    "apart. Check the shares between them."
                )

    @classmethod
    def random(cls, device: Device, seed: int) -> Wiring:
        """Typical faults: overshoots of 1–4%, delays of up to 3 samples, and crosstalk to 2%."""
        checks.instance("device", device, Device)
        rng, dt_ns = np.random.default_rng(checks.integer("seed", seed)), device.dt_ns

        def signed(low: float, high: float) -> float:
            return float(rng.choice([-1, 1]) * rng.uniform(low, high))

        xy = {channel.name: is_xy(device, channel) for channel in device.channels}
        wires = {
            channel.name: Wire(
                distortion=((signed(0.01, 0.04), rng.uniform(5, 40)),)
                + ((signed(0.002, 0.01), rng.uniform(100, 400)),) * (not xy[channel.name]),
                delay_ns=rng.uniform(0, 3) * dt_ns,
                skew_ns=0.0 if channel.quadrature is None else rng.uniform(-0.4, 0.4) * dt_ns,
            )
            for channel in device.channels
        }
        crosstalk = {}
        for source, victim in permutations(device.channels, 2):
            both = {*source.qubits, *victim.qubits}
            near = len(both) < len(source.qubits) + len(victim.qubits) or (
                len(both) == 2 and device.hamiltonian.couples(*both)
            )
            alike = (source.quadrature is None) == (victim.quadrature is None)
            if near and alike and xy[source.name] == xy[victim.name]:
                weak = xy[source.name] or len(both) > 2
                crosstalk[source.name, victim.name] = (
                    signed(0.001, 0.005) if weak else signed(0.003, 0.02)
                )
        return cls(wires=wires, crosstalk=crosstalk, dac_bits=14)

    @classmethod
    def load(cls, path: StrPath) -> Wiring:
        """Read measured values from a TOML file."""
        with tables.reading(path) as table:
            tables.check_version(table, FORMAT_VERSION)
            tables.check_keys(
                table, (), ("version", "dac_bits", "dac_range", "wire", "crosstalk"), "the wiring"
            )
            wires: dict[Any, Wire] = {}
            crosstalk: dict[Any, float] = {}
            for place, entry in tables.entries(table, "wire"):
                tables.check_keys(entry, ("channel",), ("distortion", "delay_ns", "skew_ns"), place)
                _add(wires, checks.text("channel", entry.pop("channel")), Wire(**entry), place)
            for place, entry in tables.entries(table, "crosstalk"):
                tables.check_keys(entry, ("source", "victim", "share"), (), place)
                pair = tuple(checks.text(key, entry[key]) for key in ("source", "victim"))
                _add(crosstalk, pair, entry["share"], place)
            dac = {key: table[key] for key in ("dac_bits", "dac_range") if key in table}
            return cls(wires=wires, crosstalk=crosstalk, **dac)

    def save(self, path: StrPath) -> None:
        table = {
            "version": FORMAT_VERSION,
            "dac_bits": int(self.dac_bits),
            "dac_range": float(self.dac_range),
            "wire": [{"channel": name, **asdict(wire)} for name, wire in self.wires.items()],
            "crosstalk": [
                {"source": s, "victim": v, "share": float(x)}
                for (s, v), x in self.crosstalk.items()
            ],
        }
        tables.write(table, path)

    def __repr__(self) -> str:
        return f"<Wiring: {len(self.wires)} wires, {len(self.crosstalk)} crosstalk terms>"


def _add(found: dict[Any, Any], key: Any, value: Any, place: str) -> None:
    if key in found:
        raise EpocError(f"{place} repeats {key!r}. Keep one of the two.")
    found[key] = value


def no_stable_inverse(name: str) -> EpocError:
    return EpocError(
        f"The distortion of channel {name!r} has no stable inverse, so it cannot be cancelled. "
        "Each ε must be well above -1; check its sign and size."
    )
