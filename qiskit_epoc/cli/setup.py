"""What the flags ask for: a backend, a compiled circuit, a picture."""

from __future__ import annotations

import math
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import platformdirs
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap, TranspilerError

from qiskit_epoc.backend.backend import EpocBackend
from qiskit_epoc.device.backends import fake_backend
from qiskit_epoc.device.device import MAX_QUBITS, Device
from qiskit_epoc.support import checks, files
from qiskit_epoc.support.errors import EpocError, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGE_TYPES = (".png", ".svg", ".pdf")


def device_for(arguments: Namespace, circuit: QuantumCircuit) -> Device:
    layout, num_qubits = arguments.layout, circuit.num_qubits
    if layout is not None:
        if len(layout) != num_qubits:
            raise EpocError(
                f"--layout names {len(layout)} qubits and the circuit has {num_qubits}. "
                "Name one for each."
            )
        num_qubits = max(layout) + 1
    if re.search(r"[./\\]", arguments.device) or Path(arguments.device).is_file():
        if arguments.grid:
            raise EpocError("A device file has its own couplers. Leave out --grid.")
        device = Device.load(arguments.device)
    elif arguments.device.lower().startswith("fake_"):
        if arguments.grid:
            raise EpocError("An IBM chip has its own couplers. Leave out --grid.")
        device = Device.from_hamiltonian(fake_backend(arguments.device))
    else:
        rows = max(1, math.ceil(math.sqrt(num_qubits)))
        rows, columns = arguments.grid or (rows, max(1, math.ceil(num_qubits / rows)))
        checks.integer("The number of qubits", rows * columns, 1, MAX_QUBITS)
        device = Device.preset(arguments.device, CouplingMap.from_grid(rows, columns))
    if device.num_qubits < num_qubits:
        needs = "The circuit has" if layout is None else "--layout needs"
        raise EpocError(
            f"{needs} {num_qubits} qubits and the device has {device.num_qubits}. "
            "Choose a larger device."
        )
    return device.for_instrument(arguments.instrument) if arguments.instrument else device


def library_path(arguments: Namespace) -> Path | None:
    if arguments.library is None:
        return platformdirs.user_cache_path("qiskit-epoc") / "pulses.sqlite"
    return None if arguments.library == "none" else checks.path("--library", arguments.library)


@contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    distributed = require("distributed", extra="dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EpocError(
            f"No Dask scheduler answers at {address}: {error}. Check the address."
        ) from error
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def backend_for(arguments: Namespace, device: Device, **options: Any) -> Iterator[EpocBackend]:
    with _executor(arguments.scheduler) as executor:
        yield EpocBackend(
            device,
            block_infidelity=arguments.infidelity,
            library=library_path(arguments),
            executor=executor,
            minimize_energy=arguments.minimize_energy,
            from_ground_state=arguments.from_ground_state,
            **options,
        )


def compile_for(
    arguments: Namespace, circuit: QuantumCircuit, backend: EpocBackend, method: str | None = "epoc"
) -> QuantumCircuit:
    compile_with = partial(
        transpile,
        circuit,
        backend,
        optimization_method=method,
        optimization_level=arguments.level,
        seed_transpiler=checks.integer("--seed", arguments.seed, 0, 2**63 - 1),
    )
    if arguments.layout is not None or circuit.layout is None:
        return compile_with(initial_layout=arguments.layout)
    # It is on physical qubits already: OpenQASM's $4, or a QPY file of a transpiled circuit.
    own = list(range(circuit.num_qubits))
    try:
        return compile_with(initial_layout=own, routing_method="none")
    except TranspilerError:
        compiled = compile_with(initial_layout=own)
    moves = [f"${a} ends on ${b}" for a, b in enumerate(places(compiled, len(own))[1]) if a != b]
    if method is not None:
        warnings.warn(
            "The circuit's physical qubits are not all coupled as its gates need, so it was routed"
            f"{': ' if moves else ''}{', '.join(moves)}. To avoid that, give --grid or --device.",
            stacklevel=2,
        )
    return compiled


def places(compiled: QuantumCircuit, count: int) -> tuple[list[int], list[int]]:
    """The device qubits on which the circuit's ``count`` qubits start and end."""
    if (layout := compiled.layout) is None:
        return list(range(count)), list(range(count))
    return layout.initial_index_layout()[:count], layout.final_index_layout()[:count]


def check_image(path: str | None) -> None:
    if path is not None and Path(path).suffix.lower() not in _IMAGE_TYPES:
        raise EpocError(f"--plot needs a name that ends in {', '.join(_IMAGE_TYPES)}; got {path}.")


def save_image(figure: Figure, path: str) -> None:
    with files.replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)
