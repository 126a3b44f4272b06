"""``qiskit-epoc learn``."""

from __future__ import annotations

import json
import os
import runpy
from argparse import Namespace
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from qiskit_epoc.backend.backend import EpocBackend
from qiskit_epoc.calibration.learn import learn_device
from qiskit_epoc.cli import setup
from qiskit_epoc.device.device import Device
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError


def _simulated(device: Device, seed: int) -> EpocBackend:
    is_noisy = bool(device.t1_ns or device.t2_ns or np.any(device.misreadings))
    backend = EpocBackend(device, noise=is_noisy)
    backend.set_options(seed_simulator=seed)
    return backend


def _lab(text: str, seed: int) -> Any:
    source, _, name = text.rpartition(":")
    if not source or not name.isidentifier():
        if text.endswith(".py"):
            raise EpocError(f"--lab needs the lab's name in that file, as in {text}:lab.")
        return _simulated(Device.load(text), seed)
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        raise EpocError(
            f"--lab cannot load {source}: {cause}. Check that Python runs it."
        ) from error
    if name not in names:
        raise EpocError(f"{source} defines no {name!r}. Name its lab(schedules, shots).")
    return names[name]


def _check_outputs(arguments: Namespace) -> None:
    """Before any shot is spent."""
    setup.check_image(arguments.plot)
    given = {flag: getattr(arguments, flag) for flag in ("save", "plot", "counts")}
    paths = [checks.path(f"--{flag}", path) for flag, path in given.items() if path is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise EpocError("--save, --plot and --counts must be different files.")
    for path in paths:
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise EpocError(
                f"Cannot write {path}. Give a file's name in a folder that you can write."
            )


def execute(arguments: Namespace) -> None:
    _check_outputs(arguments)
    device, seed = Device.load(arguments.file), checks.integer("--seed", arguments.seed)
    learned = learn_device(
        device,
        _lab(arguments.lab, seed),
        max_shots=arguments.max_shots,
        seed=seed,
        spread=arguments.spread,
        counts_file=arguments.counts,
    )
    learned.save(arguments.save)
    if arguments.plot:
        setup.save_image(learned.report.draw(), arguments.plot)
    # The warnings have already gone to standard error.
    print(
        json.dumps(learned.report.as_table())
        if arguments.json
        else replace(learned.report, warnings=())
    )
