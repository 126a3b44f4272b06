"""The command's flags."""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError
from importlib.metadata import version


def _grid(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,2})[xX]([1-9]\d{0,2})", text)
    if not match:
        raise ArgumentTypeError(f"write rows and columns as in 3x2; got {text!r}")
    return int(match[1]), int(match[2])


def _add_compiling(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--grid", type=_grid, metavar="RxC", help="default: the smallest grid that fits")
    add("--level", type=int, choices=range(4), default=2, help="optimization level (default: 2)")
    add("--infidelity", type=float, default=1e-4, help="most for any pulse (default: 1e-4)")
    add("--seed", type=int, default=0, help="seed of the transpiler (default: 0)")
    add("--json", action="store_true", help="print one JSON object")


def parser() -> ArgumentParser:
    top = ArgumentParser(prog="qiskit-epoc", description="Compile circuits to short pulses.")
    top.add_argument("--version", action="version", version=version("qiskit-epoc"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    summary = "compile a circuit, and compare it with one pulse per gate"
    command = commands.add_parser("compile", help=summary, description=summary, allow_abbrev=False)
    command.add_argument("file", metavar="FILE", help="an OpenQASM 2 file")
    _add_compiling(command)
    command.add_argument("--plot", metavar="IMAGE", help="draw the schedule (.png, .svg, .pdf)")
    return top
