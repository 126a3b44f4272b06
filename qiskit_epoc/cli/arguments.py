"""The command's flags."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError
from importlib.metadata import version
from typing import Any

_CIRCUIT_HELP = "OpenQASM 2, OpenQASM 3 or QPY; - is standard input"
_SAVE_HELP = "write the schedule; .qasm gives OpenPulse, and .qblox.json Qblox sequences"


def _grid(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,2})[xX]([1-9]\d{0,2})", text)
    if not match:
        raise ArgumentTypeError(f"write rows and columns as in 3x2; got {text!r}")
    return int(match[1]), int(match[2])


def _layout(text: str) -> list[int]:
    if not re.fullmatch(r"\s*\d{1,9}(\s*,\s*\d{1,9})*\s*", text):
        raise ArgumentTypeError(f"write a device qubit for each qubit, as in 4,5,2; got {text!r}")
    qubits = [int(each) for each in text.split(",")]
    if len(set(qubits)) < len(qubits):
        raise ArgumentTypeError(f"name each device qubit once; got {text!r}")
    return qubits


def _add_common(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--library", metavar="FILE", help="default: one in your cache folder; 'none' keeps nothing")
    add("--json", action="store_true", help="print one JSON object")


def _command(commands: Any, name: str, summary: str) -> ArgumentParser:
    return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)


def _add_library(parent: ArgumentParser) -> None:
    actions = parent.add_subparsers(dest="action", required=True, metavar="ACTION")
    _add_common(_command(actions, "show", "count what the library holds"))
    build = _command(actions, "build", "compile circuits, to keep their pulses")
    build.add_argument("files", nargs="+", metavar="FILE", help=_CIRCUIT_HELP)
    _add_compiling(build)
    merge = _command(actions, "merge", "add the contents of other libraries")
    merge.add_argument("others", nargs="+", metavar="OTHER", help="a library, which is only read")
    _add_common(merge)
    prune = _command(actions, "prune", "drop pulses for which it holds a better one")
    prune.add_argument("--unused-days", type=float, metavar="N", help="and all unused for N days")
    _add_common(prune)


def _add_compiling(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--device",
        default="gmon",
        metavar="NAME|FILE",
        help="a preset, a TOML file, or an IBM chip such as fake_manila (default: gmon)",
    )
    add("--grid", type=_grid, metavar="RxC", help="default: the smallest grid that fits")
    add("--instrument", metavar="NAME", help="fit the device to qblox, shfsg, hdawg or hdawg-shf")
    add("--layout", type=_layout, metavar="Q,Q,...", help="where each qubit starts on the device")
    add("--level", type=int, choices=range(4), default=2, help="optimization level (default: 2)")
    add("--infidelity", type=float, default=1e-4, help="most for any pulse (default: 1e-4)")
    add("--seed", type=int, default=0, help="of all that is random (default: 0)")
    add("--minimize-energy", action="store_true", help="at the same duration and infidelity")
    add("--from-ground-state", action="store_true", help="shorter pulses, right only from |0...0>")
    add("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")
    _add_common(command)


def _add_running(command: ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help=_CIRCUIT_HELP)
    _add_compiling(command)
    add("--shots", type=int, default=1024, help="default: 1024")
    add("--noise", action="store_true", help="simulate T1, T2 and readout error")
    add("--controller", action="store_true", help="go through the simulated controller and wires")
    add("--wiring", metavar="FILE", help="the true wires (default: typical ones, from --seed)")
    add("--measured", metavar="FILE", help="the wires as calibrated (default: the true ones)")
    add("--calibration", choices=("full", "per-gate", "none"), help="default: full")
    add("--codes", metavar="CSV", help="write the DAC codes")
    add("--plot", metavar="IMAGE", help="draw the waveforms (.png, .svg, .pdf)")


def _add_learning(command: ArgumentParser) -> None:
    add = command.add_argument
    add("file", metavar="DEVICE", help="the first guess, as a TOML file")
    add("--lab", required=True, help="FILE.py:NAME or MODULE:NAME; or a device file, to simulate")
    add("--max-shots", type=int, required=True, metavar="N", help="the most in all")
    add("--save", required=True, metavar="FILE", help="write the learned device")
    add("--counts", metavar="FILE", help="keep the counts here, and resume from them")
    add("--spread", type=float, default=1.0, help="how far off DEVICE may be; 0.1 for a drift")
    add("--seed", type=int, default=0, help="of all that is random (default: 0)")
    add("--plot", metavar="IMAGE", help="draw the counts against the fit (.png, .svg, .pdf)")
    add("--json", action="store_true", help="print one JSON object")


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="qiskit-epoc", description="Compile circuits to short pulses.")
    top.add_argument("--version", action="version", version=version("qiskit-epoc"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    command = _command(commands, "compile", "compile a circuit, and compare with gate by gate")
    command.add_argument("file", metavar="FILE", help=_CIRCUIT_HELP)
    _add_compiling(command)
    command.add_argument("--plot", metavar="IMAGE", help="draw the schedule (.png, .svg, .pdf)")
    command.add_argument("--save", metavar="FILE", help=_SAVE_HELP)
    _add_running(_command(commands, "run", "compile a circuit, and simulate its pulses"))
    _add_learning(_command(commands, "learn", "fit a device to the counts of a lab"))
    _add_library(_command(commands, "library", "look after the pulse library"))
    return top
