"""Whatever a parser is given, it returns a value or raises an ``EpocError``."""

import json
import tomllib
import zipfile

import numpy as np
import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qiskit_epoc import Device, EpocError, PatternLibrary, Schedule, Wiring
from qiskit_epoc.cli.circuits import load_circuit
from qiskit_epoc.device.operators import parse_operator

from reference import EXAMPLES, SAMPLES

fuzz = settings(
    max_examples=250,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
SCALARS = st.sampled_from([0, -1, 1, 7, 10**12, 1e-300, 1e300, np.nan, np.inf, True, "", "X0", {}])
VALUES = SCALARS | st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=2)
WORDS = ["X0", "a1", "adag0", "n", "XY", "1e999", "2", "1j", "__import__", *"+-*/().,[] ", "**"]
LOADERS = {
    SAMPLES / "device_v1.toml": Device.load,
    SAMPLES / "wiring_v1.toml": Wiring.load,
    SAMPLES / "schedule_v1.zip": Schedule.load,
    SAMPLES / "patterns_v1.zip": PatternLibrary.load,
    EXAMPLES / "adder.qasm": lambda path: load_circuit(str(path)),
}


def check_loads_or_refuses(sample, path):
    try:
        outcome = LOADERS[sample](path)
    except EpocError as error:
        outcome = error
    assert path.name in str(outcome) if isinstance(outcome, EpocError) else outcome is not None


def places(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree[:3]):
        yield tree, key
        if isinstance(value, dict | list):
            yield from places(value)


@fuzz
@given(st.lists(st.sampled_from(WORDS), max_size=9).map("".join))
def test_operator_text(text):
    try:
        outcome = parse_operator("The operator", text, (0, 1), (2, 3)).shape
    except EpocError as error:
        outcome = str(error)[:12]
    assert outcome in ((6, 6), "The operator")


@pytest.mark.parametrize("sample", LOADERS, ids=lambda path: path.name)
@fuzz
@given(st.floats(0, 1), st.integers(0, 4), st.binary(max_size=3))
def test_damaged_bytes(tmp_path, sample, where, dropped, added):
    data, path = sample.read_bytes(), tmp_path / sample.name
    at = int(where * len(data))
    path.write_bytes(data[:at] + added + data[at + dropped :])
    check_loads_or_refuses(sample, path)


@pytest.mark.parametrize("sample", list(LOADERS)[:4], ids=lambda path: path.name)
@fuzz
@given(st.data(), VALUES)
def test_a_wrong_value_in_a_sound_file(tmp_path, sample, data, value):
    def changed(tree):
        every = list(places(tree))
        holder, key = every[data.draw(st.integers(0, len(every) - 1))]
        holder[key] = value
        return tree

    path = tmp_path / sample.name
    if sample.suffix == ".toml":
        path.write_bytes(tomli_w.dumps(changed(tomllib.loads(sample.read_text("utf-8")))).encode())
    else:
        with zipfile.ZipFile(sample) as source, zipfile.ZipFile(path, "w") as copy:
            header = changed(json.loads(source.read("header.json")))
            copy.writestr("header.json", json.dumps(header))
            copy.writestr("data.bin", source.read("data.bin"))
    check_loads_or_refuses(sample, path)
