"""What a Qiskit backend tells of its device, as arguments of ``Device``."""

from __future__ import annotations

import math
import re
from collections import Counter
from itertools import combinations
from typing import Any

from qiskit_epoc.device import presets
from qiskit_epoc.support.errors import EpocError, require

_NOISE = ("t1_ns", "t2_ns", "readout_error")


def fake_backend(name: str) -> Any:
    """One of IBM's fake backends, by a name such as ``manila`` or ``fake_manila``."""
    provider = require("qiskit_ibm_runtime.fake_provider", extra="ibm")
    matches = filter(
        None, (re.fullmatch(r"Fake([A-Z][a-z]+)(V2)?", each) for each in dir(provider))
    )
    known = {match[1].lower(): match[0] for match in matches}
    if (short := re.sub("^(fake|ibmq?)_", "", name.lower())) not in known:
        raise EpocError(f"IBM has no fake backend {name!r}. Choose among {', '.join(known)}.")
    return getattr(provider, known[short])()


def _target_of(backend: Any) -> Any:
    target = getattr(backend, "target", None)
    if target is None or not target.num_qubits:
        raise EpocError(f"backend must be a BackendV2 with qubits; got {type(backend).__name__}.")
    return target


def _noise(target: Any) -> dict[str, list[float | None]]:
    """Each qubit's figures, or ``None`` where the target has none that can be true."""
    found: dict[str, list[float | None]] = {key: [] for key in _NOISE}
    readouts = dict(target.items()).get("measure", {})
    for qubit, properties in enumerate(target.qubit_properties or [None] * target.num_qubits):
        for key in ("t1", "t2"):
            ns = 1e9 * (getattr(properties, key, None) or 0)
            found[f"{key}_ns"].append(ns if ns >= 1 else None)
        error = getattr(readouts.get((qubit,)), "error", None)
        found["readout_error"].append(error if error is not None and 0 <= error <= 0.5 else None)
    return found


def _fill_noise(target: Any, arguments: dict[str, Any], source: str) -> Counter[str]:
    """Put the target's noise into ``arguments``. Returns what was assumed, and how often."""
    assumed: Counter[str] = Counter()
    for key, values in _noise(target).items():
        for qubit, value in enumerate(values):
            if value is None:
                assumed[f"{source} {key}"] += 1
            else:
                arguments[key][qubit] = value
    for qubit, t1 in enumerate(arguments["t1_ns"]):
        if arguments["t2_ns"][qubit] > 2 * t1:
            arguments["t2_ns"][qubit] = 2 * t1
            assumed["T2 lowered to 2·T1"] += 1
    return assumed


def like_backend(backend: Any) -> tuple[dict[str, Any], str]:
    """The transmon preset fitted to a ``BackendV2``, and a statement of what was assumed."""
    target = _target_of(backend)
    count, coupling = target.num_qubits, target.build_coupling_map()
    everywhere = list(combinations(range(count), 2))
    edges = everywhere if coupling is None else presets.topology(coupling)[1]
    arguments = presets.transmon(count, edges) | {"name": backend.name}
    assumed = _fill_noise(target, arguments, "the preset's")
    return arguments, (
        f"{backend.name} gave its topology, T1, T2 and readout error. Assumed from the transmon "
        "preset: the Hamiltonian, all strengths, the sample time and the electronics' limits"
        + "".join(f"; {what} on {qubits} qubit(s)" for what, qubits in assumed.items())
        + ". The pulses will not run on that hardware."
    )


def _published_figures(backend: Any, count: int) -> dict[str, Any]:
    configuration = getattr(backend, "configuration", lambda: None)()
    published = (getattr(configuration, "hamiltonian", None) or {}).get("vars") or {}
    ghz = {key: value / (2 * math.pi) for key, value in published.items()}
    wanted = [f"{stem}{qubit}" for stem in ("wq", "delta", "omegad") for qubit in range(count)]
    if lacking := [key for key in wanted if not ghz.get(key)]:
        what = f"a Hamiltonian that lacks {lacking[0]}" if any(ghz.values()) else "no Hamiltonian"
        raise EpocError(
            f"{backend.name} publishes {what}. Give its figures to Device.chip, or use "
            "Device.from_backend for an idealised device with its topology."
        )
    pairs = {key: re.fullmatch(r"jq(\d+)q(\d+)", key) for key in ghz}
    return {
        "num_qubits": count,
        "frequency_ghz": [ghz[f"wq{qubit}"] for qubit in range(count)],
        "anharmonicity_ghz": [ghz[f"delta{qubit}"] for qubit in range(count)],
        "coupling_ghz": {(int(m[1]), int(m[2])): ghz[key] for key, m in pairs.items() if m},
        "rabi_ghz": [ghz[f"omegad{qubit}"] for qubit in range(count)],
    }


def _longest_ns(target: Any, instruction: str, step_ns: float) -> float:
    listed = dict(target.items()).get(instruction, {}).values()
    seconds = max((getattr(each, "duration", None) or 0 for each in listed), default=0)
    return math.ceil(seconds * 1e9 / step_ns - 1e-6) * step_ns


def chip_of(backend: Any) -> tuple[dict[str, Any], str]:
    """The arguments of ``Device.chip`` for an IBM backend, and a statement of what was assumed."""
    target = _target_of(backend)
    arguments = _published_figures(backend, target.num_qubits)
    if not target.dt:
        raise EpocError(f"{backend.name} has no sample time. Give its figures to Device.chip.")
    granularity = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
    step_ns = granularity * target.dt * 1e9
    arguments |= {
        "name": backend.name,
        "dt_ns": target.dt * 1e9,
        "granularity": granularity,
        "min_samples": target.min_length,
        "measure_ns": _longest_ns(target, "measure", step_ns),
        "reset_ns": _longest_ns(target, "reset", step_ns),
    }
    known = {key: [v for v in values if v is not None] for key, values in _noise(target).items()}
    if not all(known.values()):
        return arguments, f"{backend.name} lacks T1, T2 or readout errors, so it has no noise here."
    arguments |= {key: [sorted(v)[len(v) // 2]] * target.num_qubits for key, v in known.items()}
    assumed = _fill_noise(target, arguments, "the median")
    assumed.pop("T2 lowered to 2·T1", None)  # The two are measured apart, and often disagree.
    listed = "; ".join(f"{what} on {qubits} qubit(s)" for what, qubits in assumed.items())
    return arguments, listed and f"{backend.name} lacks some noise figures. Assumed: {listed}."
