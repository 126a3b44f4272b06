"""The counts file: every experiment of a run and its counts, as JSON."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from qiskit_epoc.calibration.experiments import Experiment, Round, Step, Tone, Trial, playable
from qiskit_epoc.calibration.groups import Layout
from qiskit_epoc.device import file
from qiskit_epoc.device.device import Device
from qiskit_epoc.support import checks, files
from qiskit_epoc.support.errors import EpocError

FORMAT_VERSION = 1
_FORMAT = "qiskit-epoc counts"
_MAX_BYTES = 2**29
_MAX_SAMPLES, _MAX_RAMP = 10**8, 10**4


def _table(device: Device) -> Any:
    return json.loads(json.dumps(file.table_of(device)))


def _written(each: Round) -> dict[str, Any]:
    tones: dict[Tone, int] = {}

    def steps(experiment: Experiment) -> list[list[float]]:
        return [[tones.setdefault(tone, len(tones)), *rest] for tone, *rest in experiment.steps]

    schedules = [
        {
            "experiments": [{"qubits": e.qubits, "steps": steps(e)} for e in trial.experiments],
            "counts": trial.counts,
        }
        for trial in each.trials
    ]
    about = {"shots": each.shots, "spread": each.spread, "is_check": each.is_check}
    return about | {"tones": [tone._asdict() for tone in tones], "schedules": schedules}


def save(path: Path, device: Device, spread: float, rounds: list[Round]) -> None:
    header = {"format": _FORMAT, "version": FORMAT_VERSION, "device": _table(device)}
    table = header | {"spread": spread, "rounds": list(map(_written, rounds))}
    with files.replacing(path) as temporary:
        temporary.write_text(json.dumps(table, separators=(",", ":")) + "\n", "utf-8")


def _tone(table: dict[str, Any], device: Device) -> Tone:
    most = device.max_amplitude * (1 + 1e-12)
    return Tone(
        checks.text("channel", table["channel"]),
        checks.number("amplitude", table["amplitude"], -most, most),
        checks.number("turn", table["turn"], -math.pi, math.pi),
        *(checks.integer(key, table[key], 1, _MAX_RAMP) for key in ("stairs", "tread", "cycle")),
    )


def _experiment(table: dict[str, Any], tones: list[Tone], layout: Layout) -> Experiment:
    device, steps = layout.unknowns.device, []
    if len(qubits := device.hamiltonian.check_qubits(table["qubits"])) > 2:
        raise ValueError("an experiment has over two qubits")
    for number, flat, phase, length in table["steps"]:
        tone = tones[checks.integer("A step's tone", number, 0, len(tones) - 1)]
        checks.choice("A tone's channel", tone.channel, layout[qubits].channels)
        least = playable(device, 2 * tone.ramp + checks.integer("A flat part", flat))
        checks.integer("A step's length", length, least, _MAX_SAMPLES)
        if flat % tone.cycle or length % device.granularity:
            raise ValueError("a step is off its grid")
        steps.append(Step(tone, flat, checks.number("A phase", phase), length))
    return Experiment(qubits, tuple(steps))


def _round(table: dict[str, Any], layout: Layout) -> Round:
    tones = [_tone(tone, layout.unknowns.device) for tone in table["tones"]]
    shots, trials = checks.integer("shots", table["shots"], 1, 10**9), []
    for entry in table["schedules"]:
        experiments = [_experiment(each, tones, layout) for each in entry["experiments"]]
        if (counts := entry["counts"]) is not None:
            sizes = [2 ** len(experiment.qubits) for experiment in experiments]
            totals = {sum(checks.integer("A count", n) for n in each) for each in counts}
            if list(map(len, counts)) != sizes or totals != {shots}:
                raise ValueError(f"the counts {counts!r:.80} are not those of {shots} shots")
        trials.append(Trial(experiments, counts))
    if not trials or not all(trial.experiments for trial in trials):
        raise ValueError("a round or a schedule is empty")
    checks.instance("is_check", table["is_check"], bool)
    return Round(trials, shots, checks.positive("spread", table["spread"]), table["is_check"])


def load(path: Path, layout: Layout, spread: float) -> list[Round]:
    """The rounds so far. A file that is of another run is refused, and left as it is."""
    if not path.exists() or not (text := files.decode(files.read_bytes(path, _MAX_BYTES))).strip():
        return []
    try:
        table = json.loads(text)
        if table["format"] != _FORMAT:
            raise ValueError(f"it is a {table['format']!r:.80}")
        if (version := checks.integer("version", table["version"], 1)) > FORMAT_VERSION:
            trouble = f"has format {version}, and this release reads {FORMAT_VERSION}"
            remedy = "Upgrade qiskit-epoc"
        elif _table(Device(**file.arguments_of(table["device"]))) != _table(layout.unknowns.device):
            trouble = "holds the counts of a run that began from another device"
            remedy = "To resume it, give that device. For a new run, name a new file"
        elif checks.positive("spread", table["spread"]) != spread:
            trouble = f"holds a run with spread={table['spread']:g}, not {spread:g}"
            remedy = "To resume it, give that spread. For a new run, name a new file"
        else:
            return [_round(each, layout) for each in table["rounds"]]
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise EpocError(
            f"{path} is damaged or not a counts file: {cause}. Restore it, or name a new file."
        ) from error
    raise EpocError(f"{path} {trouble}. {remedy}.")
