"""The backend that users transpile for and run on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from typing import Any, Literal, TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from qiskit_epoc.backend.job import EpocJob, experiment, registers_of
from qiskit_epoc.backend.lab import BATCH_SIZE, Lab, play, shuffled
from qiskit_epoc.backend.replay import check_lines, on_device, warn_of_new_pulses
from qiskit_epoc.control.chips import search as chip_search
from qiskit_epoc.control.optimize import check_infidelity
from qiskit_epoc.control.optimizers import DEFAULT, find_optimizer
from qiskit_epoc.control.search import MAX_BLOCK_QUBITS
from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.controller import Controller
from qiskit_epoc.fpga.synthesis import Synthesis
from qiskit_epoc.library.inventory import Inventory
from qiskit_epoc.library.store import Store
from qiskit_epoc.library.supply import PulseSupply
from qiskit_epoc.patterns.library import PatternLibrary
from qiskit_epoc.pulse.counts import counts_of
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.scheduling.assemble import build_schedule
from qiskit_epoc.scheduling.context import Settings
from qiskit_epoc.simulation.shots import sample
from qiskit_epoc.support import checks, helpers
from qiskit_epoc.support.cores import core_count
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath
from qiskit_epoc.transpiler.convert import read_bound
from qiskit_epoc.transpiler.layout import input_qubits
from qiskit_epoc.transpiler.target import EpocTarget

MAX_SHOTS = 100_000_000
# On a first run, helpers compile the kernels of these stages, which a job reaches last.
_LATE_STAGES, _LATE_STAGES_ON_CHIP = ("planning", "rewriting"), ("chip_solving", "planning")
Runnable: TypeAlias = QuantumCircuit | Schedule


def _runnables(run_input: Any) -> list[Runnable]:
    many = isinstance(run_input, Iterable) and not isinstance(run_input, Runnable)
    sources = list(run_input) if many else [run_input]
    for source in sources:
        if not isinstance(source, Runnable):
            raise EpocError(
                "run takes a QuantumCircuit, a Schedule, or an iterable of them; "
                f"got {type(source).__name__}."
            )
    return sources


def _checked_lab(lab: Any, controller: Controller | None) -> Lab | None:
    if lab is not None and (not callable(lab) or isinstance(lab, type)):
        raise EpocError(
            f"lab must be callable as lab(schedules, shots); got {lab!r:.80}. "
            "For a Qibolab platform, pass qiskit_epoc.labs.Qibolab(platform)."
        )
    if lab is not None and controller is not None:
        raise EpocError(
            "A controller and its wires are simulated, and a lab has its own. Leave out one."
        )
    return lab


def _check_for_chip(settings: Settings, optimizer: str, infidelity: float) -> None:
    chip_search.check_options(optimizer, minimize_energy=settings.minimize_energy)
    chip_search.check_goal(infidelity)
    if settings.max_block_qubits is not None:
        name = "On a chip, max_block_qubits"
        checks.integer(name, settings.max_block_qubits, 2, chip_search.MAX_QUBITS)
    if settings.patterns is not None:
        raise EpocError(
            "Patterns need qubits that are alike, and a chip's all differ. Leave patterns out: "
            "a library keeps the chip's pulses."
        )


class EpocBackend(BackendV2):
    """Compiles circuits to pulses for ``device``, and runs them in simulation or on a lab.

    Args:
        device: The Hamiltonian and its limits.
        max_block_qubits: The most qubits that one pulse may span, from 2 to 4. By default it
            is 3, and 4 at optimization level 3.
        block_infidelity: The most infidelity of any pulse. Long circuits get tighter pulses.
        library: A file that keeps pulses between runs. By default they stay in memory.
        patterns: Mined patterns, which plain ``transpile`` then uses.
        executor: Runs the solver. By default it uses one thread per core.
        partial: For unbound parameters. ``flexible`` keeps their gates inside blocks, which
            follow each bind. ``strict`` plays them apart, and binding never runs the solver.
        noise: Whether ``run`` and the estimated fidelity count T1, T2 and readout error.
        controller: Every job goes through it and its wires. Pulses then leave it headroom, and
            ``backend.device.max_amplitude`` says how much.
        minimize_energy: Lower each pulse's energy, and stretch pulses into their slack for that.
        optimizer: A name among the entry points ``qiskit_epoc.optimizers``.
        lab: Plays the schedules in place of the simulator. ``lab(schedules, shots)`` returns one
            counts dict for each. ``noise`` then only enters the estimated fidelity.
        from_ground_state: Pulses need only be right on the states that reach them from |0…0⟩,
            and up to phases that the measurements cannot see.
    """

    def __init__(
        self,
        device: Device,
        *,
        max_block_qubits: int | None = None,
        block_infidelity: float = 1e-4,
        library: StrPath | None = None,
        patterns: PatternLibrary | None = None,
        executor: Executor | None = None,
        partial: Literal["flexible", "strict"] = "flexible",
        noise: bool = False,
        controller: Controller | None = None,
        minimize_energy: bool = False,
        optimizer: str = DEFAULT,
        lab: Lab | None = None,
        from_ground_state: bool = False,
    ) -> None:
        checks.instance("device", device, Device)
        super().__init__(name=f"epoc_{device.name}", backend_version=version("qiskit-epoc"))
        self._lab, self._calls = _checked_lab(lab, controller), 0
        if lab is not None:
            self.options.update_options(batch_size=BATCH_SIZE)
        if executor is not None:
            checks.instance("executor", executor, Executor)
        if controller is not None:
            checks.instance("controller", controller, Controller)
            device = controller.with_headroom(device)
        self._controller = controller
        find_optimizer(checks.text("optimizer", optimizer))
        checks.instance("minimize_energy", minimize_energy, bool)
        checks.instance("from_ground_state", from_ground_state, bool)
        checks.instance("noise", noise, bool)
        if noise and not (device.t1_ns or device.t2_ns or np.any(device.misreadings)):
            raise EpocError("noise=True needs a device with t1_ns, t2_ns or readout_error.")
        if max_block_qubits is not None:
            checks.integer("max_block_qubits", max_block_qubits, 2, MAX_BLOCK_QUBITS)
        self._settings = Settings(
            max_block_qubits=max_block_qubits,
            patterns=patterns,
            noise=noise,
            minimize_energy=minimize_energy,
            from_ground_state=from_ground_state,
            partial=checks.choice("partial", partial, ("flexible", "strict")),
        )
        if from_ground_state and (minimize_energy or patterns is not None or optimizer != DEFAULT):
            raise EpocError(
                "minimize_energy, patterns and the other optimizers work on whole operators. "
                "Leave out either them or from_ground_state."
            )
        infidelity = check_infidelity("block_infidelity", block_infidelity)
        if device.figures is not None:
            _check_for_chip(self._settings, optimizer, infidelity)
        store = Store(None if library is None else checks.path("library", library))
        self._supply = PulseSupply(device, infidelity, executor, store, optimizer)
        if patterns is not None:
            checks.instance("patterns", patterns, PatternLibrary)
            store.mined = patterns.stored_pulses()
        if controller is not None:
            known = (
                Inventory(device, store) if patterns is None else patterns.inventory(device, store)
            )
            controller.serve(device, known)

    @property
    def device(self) -> Device:
        return self._supply.device

    @cached_property
    def target(self) -> Target:
        stages = _LATE_STAGES if self.device.figures is None else _LATE_STAGES_ON_CHIP
        helpers.expect([f"{__package__}.rehearsals:{name}" for name in stages], core_count() - 1)
        return EpocTarget.of(self._supply, self._settings)

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=True, seed_simulator=None)

    def get_translation_stage_plugin(self) -> str:
        return "epoc"

    def get_scheduling_stage_plugin(self) -> str:
        return "epoc"

    def schedule(self, circuit: QuantumCircuit) -> Schedule:
        """The pulses of a transpiled circuit. Any gate that lacks a pulse is given one.

        Pulses that were compiled for another device are solved again, with a warning.
        """
        checks.instance("circuit", circuit, QuantumCircuit)
        return self._schedule(circuit)

    def _schedule(self, circuit: QuantumCircuit) -> Schedule:
        if circuit.num_qubits > self.device.num_qubits:
            raise EpocError(
                f"The circuit has {circuit.num_qubits} qubits and the device has "
                f"{self.device.num_qubits}. Transpile it for this backend."
            )
        tape = read_bound(circuit)
        warn_of_new_pulses(tape, self._supply)
        schedule = build_schedule(tape, self.target, input_qubits(circuit))
        return replace(schedule, registers=registers_of(circuit))

    def run(self, run_input: Runnable | Iterable[Runnable], **options: Any) -> EpocJob:
        """Evolve the ground state under the scheduled samples, and measure it.

        It takes circuits and schedules, one or many. A schedule's samples play as they are on this
        backend's device, with its noise and controller, whichever device they were made for.

        The options are ``shots``, ``memory`` and ``seed_simulator``. A lab takes no seed, and is
        sent ``batch_size`` schedules at a time. If it fails, ``LabError`` has the counts so far.
        """
        chosen = dict(self.options)
        for name in sorted(options.keys() - chosen.keys()):
            raise EpocError(f"run has no option {name!r}. Its options are {', '.join(chosen)}.")
        chosen |= {name: value for name, value in options.items() if value is not None}
        sources, schedules, experiments, syntheses = _runnables(run_input), [], [], []
        for source in sources:  # All are compiled before any plays, so a bad one costs no shots.
            schedules.append(source if isinstance(source, Schedule) else self._schedule(source))
        for source, (memory, synthesis) in zip(sources, self._play(schedules, chosen), strict=True):
            experiments.append(experiment(source, memory, chosen["memory"]))
            syntheses.append(synthesis)
        return EpocJob(self, experiments, syntheses)

    def __call__(self, schedules: Iterable[Schedule], shots: int) -> list[dict[str, int]]:
        """One counts dict for each schedule, so that a backend can stand in for a lab.

        With the option ``seed_simulator`` set, each call draws anew, and the series repeats.
        """
        given = _runnables(schedules)
        each = [one if isinstance(one, Schedule) else self._schedule(one) for one in given]
        played = self._play(each, {**self.options, "shots": shots}, stream=(self._calls,))
        self._calls += 1
        return [
            counts_of(one, Counter(memory)) for one, (memory, _) in zip(each, played, strict=True)
        ]

    def _play(
        self, schedules: list[Schedule], options: dict[str, Any], stream: tuple[int, ...] = ()
    ) -> Iterator[tuple[list[int], Synthesis | None]]:
        """For each schedule, the classical bits after each shot, and the controller's work."""
        shots = checks.integer("shots", options["shots"], 1, MAX_SHOTS)
        if (seed := options["seed_simulator"]) is not None:
            seed = checks.integer("seed_simulator", seed)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
        for schedule in schedules:
            check_lines(schedule, self.device)
        if self._lab is None:
            return (self._simulate(schedule, shots, rng) for schedule in schedules)
        if seed is not None:
            raise EpocError("seed_simulator cannot make a lab's counts repeat. Leave it out.")
        batch_size = checks.integer("batch_size", options["batch_size"], 1)
        tallies = play(self._lab, schedules, shots, batch_size)
        return ((shuffled(tally, rng), None) for tally in tallies)

    def _simulate(
        self, schedule: Schedule, shots: int, rng: np.random.Generator
    ) -> tuple[list[int], Synthesis | None]:
        if schedule.device is not self.device or schedule.noise != self._settings.noise:
            schedule = on_device(schedule, self.device, noise=self._settings.noise)
        wires = synthesis = None
        if self._controller is not None:
            schedule, wires, synthesis = self._controller.connect(schedule, shots)
        return sample(schedule, shots, rng, wires), synthesis
