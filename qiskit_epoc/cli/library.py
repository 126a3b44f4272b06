"""``qiskit-epoc library``."""

from __future__ import annotations

import json
import warnings
from argparse import Namespace

from qiskit_epoc.cli import setup
from qiskit_epoc.cli.circuits import load_circuit
from qiskit_epoc.library.database import LibraryLostWarning
from qiskit_epoc.library.store import Store
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError


def execute(arguments: Namespace) -> None:
    """Here the file is the whole point, so there is no carrying on without it."""
    with warnings.catch_warnings(action="error", category=LibraryLostWarning):
        try:
            _act(arguments)
        except LibraryLostWarning as lost:
            raise EpocError(lost.problem) from lost


def _act(arguments: Namespace) -> None:
    path = setup.library_path(arguments)
    if path is None:
        raise EpocError("This command works on a library file. Give one in place of 'none'.")
    if arguments.action in ("show", "prune") and not path.exists():
        raise EpocError(f"There is no pulse library at {path}. Compile a circuit to make one.")
    store = Store(path, read_only=arguments.action == "show")
    if arguments.action != "show" and store.database.is_copy:
        raise EpocError(f"Cannot change the read-only library {path}. Work on a copy.")

    if arguments.action == "build":
        for circuit in [load_circuit(name) for name in arguments.files]:
            with setup.backend_for(arguments, setup.device_for(arguments, circuit)) as backend:
                setup.compile_for(arguments, circuit, backend)
    elif arguments.action == "merge":
        for other in arguments.others:
            store.merge(Store(checks.path("OTHER", other), read_only=True))
    elif arguments.action == "prune":
        days = arguments.unused_days
        store.prune(None if days is None else checks.number("--unused-days", days, 0))

    contents = store.contents()
    if arguments.json:
        print(json.dumps({"path": str(path), "bytes": path.stat().st_size, **contents}))
        return
    widths = ", ".join(f"{n} on {width}" for width, n in contents["pulses_by_qubits"].items())
    print(f"Library       {path} ({path.stat().st_size / 1e6:.1f} MB)")
    print(f"Pulses        {contents['pulses']}" + (f" ({widths} qubits)" if widths else ""))
    print(f"Hamiltonians  {contents['hamiltonians']}")
    print(f"Notes         {contents['notes']} (plans, syntheses and estimates)")
