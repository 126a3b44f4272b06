"""Pickles as versioned plain data, so that classes are free to move and to gain fields.

Pickles name ``restore``, so it and this module must keep their names. Each object is a kind, a
version and the arguments that make it. A new argument needs a default, for the older pickles.
"""

from __future__ import annotations

import inspect
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

FORMAT_VERSION = 2  # Version 1 was Python's default: the path of a class, and its attributes.

# The keys are stored, and never change. When a class moves, change its path.
_CLASSES = {
    "branch": "pulse.events.Branch",
    "channel": "device.terms.Channel",
    "chip figures": "device.figures.Figures",
    "chip mode": "device.patch.Mode",
    "chip model": "device.patch.ChipModel",
    "chip patch": "device.patch.Patch",
    "design": "library.supply.Design",
    "device": "device.device.Device",
    "family": "variational.tracker.Family",
    "formula": "circuit.formula.Formula",
    "ledger": "pulse.report.Ledger",
    "leeway": "control.leeway.Leeway",
    "limits": "device.model.Limits",
    "marker": "pulse.events.Marker",
    "model": "device.model.LocalModel",
    "parametric gate": "variational.gate.ParametricGate",
    "patterns": "patterns.library.PatternLibrary",
    "play": "pulse.events.Play",
    "pulse": "pulse.pulse.Pulse",
    "pulse gate": "circuit.gates.PulseGate",
    "relaxed gate": "circuit.gates.RelaxedGate",
    "report": "pulse.report.Report",
    "schedule": "pulse.schedule.Schedule",
    "solution": "control.evaluate.Solution",
    "stage": "pulse.report.Stage",
    "store": "pulse.events.Store",
    "term": "device.terms.Term",
    "tuning": "variational.tracker.Tuning",
    "wire": "fpga.wiring.Wire",
    "wiring": "fpga.wiring.Wiring",
}
_KINDS = {f"qiskit_epoc.{path}": kind for kind, path in _CLASSES.items()}
_ARGUMENTS: dict[str, tuple[str, ...]] = {}  # By kind, for the classes that have been imported.

# Modules that version 1 names and that are gone, with those that now hold their classes.
_FORMER_MODULES = {
    "controller": (),
    "controller.controller": ("fpga.controller",),
    "controller.cycles": ("fpga.cycles",),
    "controller.lines": ("fpga.lines",),
    "controller.synthesis": ("fpga.synthesis",),
    "controller.wiring": ("fpga.wiring",),
    "errors": ("support.errors",),
    "transpiler.gates": ("circuit.gates", "variational.gate"),
    "transpiler.ops": ("circuit.ops",),
    "transpiler.pattern_library": ("patterns.library",),
    "transpiler.pattern_matching": ("patterns.matching",),
    "variational.formula": ("circuit.formula",),
}
# The attribute in which version 1 kept an argument, where the two differ.
_FORMER_ATTRIBUTES = {
    "compilation": "_report",
    "gates": "_gates",
    "kernels": "_kernels",
    "label": "_label",
    "model": "_model",
    "pulses": "_pulses",
}

_Class = TypeVar("_Class", bound=type)


def _settable(cls: type) -> tuple[str, ...]:
    """Attributes that change after an object is made, and so are stored beside its arguments."""
    return getattr(cls, "ALSO_PICKLED", ())


def restore(kind: str, version: int, data: dict[str, Any]) -> Any:
    """The object that ``data`` describes."""
    if version <= FORMAT_VERSION and kind in _CLASSES:
        module, _, name = _CLASSES[kind].rpartition(".")
        cls = getattr(import_module(f"qiskit_epoc.{module}"), name)
        if data.keys() <= {*_ARGUMENTS[kind], *_settable(cls)}:
            made = cls(**{key: data[key] for key in _ARGUMENTS[kind] if key in data})
            for key in _settable(cls):
                if key in data:
                    setattr(made, key, data[key])
            return made
    from qiskit_epoc.support.errors import EpocError  # Every user of Qiskit loads this module.

    raise EpocError(f"This pickle holds a {kind} from a later release. Upgrade qiskit-epoc.")


def stable(cls: _Class) -> _Class:
    """Make a class of ``_CLASSES`` pickle through ``restore``, and read version 1."""
    kind = _KINDS[f"{cls.__module__}.{cls.__name__}"]
    arguments = _ARGUMENTS[kind] = tuple(inspect.signature(cls).parameters)

    def reduce(self: Any, protocol: int) -> Any:
        if type(self) is not cls:  # A user's subclass.
            return object.__reduce_ex__(self, protocol)
        keys = (*arguments, *(key for key in _settable(cls) if hasattr(self, key)))
        return restore, (kind, FORMAT_VERSION, {key: getattr(self, key) for key in keys})

    def set_state(self: Any, state: dict[str, Any]) -> None:
        # Making it afresh supplies later fields, and drops whatever it had cached.
        held = {key: key if key in state else _FORMER_ATTRIBUTES.get(key) for key in arguments}
        make: Any = cls.__init__  # type: ignore[misc]
        make(self, **{key: state[name] for key, name in held.items() if name and name in state})
        if _settable(cls) or type(self) is not cls:
            vars(self).update(state)

    cls.__reduce_ex__, cls.__setstate__ = reduce, set_state  # type: ignore[assignment, attr-defined]
    return cls


def _find_in(homes: tuple[str, ...], name: str) -> Any:
    for home in () if name.startswith("_") else homes:
        if hasattr(module := import_module(f"qiskit_epoc.{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)


class FormerModules:
    """Answers imports of ``_FORMER_MODULES``. Python asks it last, when nothing else is found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "qiskit_epoc" or rest not in _FORMER_MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return ModuleType(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        homes = _FORMER_MODULES[module.__name__.partition(".")[2]]
        vars(module)["__getattr__"] = partial(_find_in, homes)
