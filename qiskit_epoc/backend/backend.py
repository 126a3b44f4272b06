"""The backend that users transpile for and run on."""

from __future__ import annotations

from collections.abc import Iterable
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
from qiskit_epoc.backend.replay import on_device, warn_of_new_pulses
from qiskit_epoc.control.optimize import check_infidelity
from qiskit_epoc.control.optimizers import DEFAULT, find_optimizer
from qiskit_epoc.control.search import MAX_QUBITS
from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.controller import Controller
from qiskit_epoc.library.inventory import Inventory
from qiskit_epoc.library.store import Store
from qiskit_epoc.library.supply import PulseSupply
from qiskit_epoc.patterns.library import PatternLibrary
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.scheduling.assemble import build_schedule
from qiskit_epoc.scheduling.context import Settings
from qiskit_epoc.simulation.shots import sample
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath
from qiskit_epoc.transpiler.convert import read_bound
from qiskit_epoc.transpiler.target import EpocTarget

MAX_SHOTS = 100_000_000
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


class EpocBackend(BackendV2):
    """Compiles circuits to pulses for ``device``, and runs the pulses in simulation.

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
    ) -> None:
        checks.instance("device", device, Device)
        super().__init__(name=f"epoc_{device.name}", backend_version=version("qiskit-epoc"))
        if executor is not None:
            checks.instance("executor", executor, Executor)
        if controller is not None:
            checks.instance("controller", controller, Controller)
            device = controller.with_headroom(device)
        self._controller = controller
        find_optimizer(checks.text("optimizer", optimizer))
        checks.instance("minimize_energy", minimize_energy, bool)
        checks.instance("noise", noise, bool)
        if noise and not (device.t1_ns or device.t2_ns or any(device.readout_error)):
            raise EpocError("noise=True needs a device with t1_ns, t2_ns or readout_error.")
        if max_block_qubits is not None:
            checks.integer("max_block_qubits", max_block_qubits, 2, MAX_QUBITS)
        self._settings = Settings(
            max_block_qubits=max_block_qubits,
            patterns=patterns,
            noise=noise,
            minimize_energy=minimize_energy,
            partial=checks.choice("partial", partial, ("flexible", "strict")),
        )
        infidelity = check_infidelity("block_infidelity", block_infidelity)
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
        return replace(build_schedule(tape, self.target), registers=registers_of(circuit))

    def run(self, run_input: Runnable | Iterable[Runnable], **options: Any) -> EpocJob:
        """Evolve the ground state under the scheduled samples, and measure it.

        It takes circuits and schedules, one or many. A schedule's samples play as they are on this
        backend's device, with its noise and controller, whichever device they were made for.

        The options are ``shots``, ``memory`` and ``seed_simulator``.
        """
        chosen = dict(self.options)
        for name in sorted(options.keys() - chosen.keys()):
            raise EpocError(f"run has no option {name!r}. Its options are {', '.join(chosen)}.")
        chosen |= {name: value for name, value in options.items() if value is not None}
        shots = checks.integer("shots", chosen["shots"], 1, MAX_SHOTS)
        seed = chosen["seed_simulator"]
        rng = np.random.default_rng(
            None if seed is None else checks.integer("seed_simulator", seed)
        )
        experiments, syntheses = [], []
        for source in _runnables(run_input):
            if isinstance(source, Schedule):
                schedule = on_device(source, self.device, noise=self._settings.noise)
            else:
                schedule = self._schedule(source)
            wires = synthesis = None
            if self._controller is not None:
                schedule, wires, synthesis = self._controller.connect(schedule, shots)
            experiments.append(
                experiment(source, sample(schedule, shots, rng, wires), chosen["memory"])
            )
            syntheses.append(synthesis)
        return EpocJob(self, experiments, syntheses)
