"""Describing a chip: by its figures, in a file, or from an IBM backend."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocError
from qiskit_epoc.control.chips.company import idle_zz
from qiskit_epoc.device.backends import fake_backend

from reference import EXAMPLES, SAMPLES
from whole_chip import FIXED, TUNABLE


def test_couplers_are_modes_with_lines_and_no_qubits():
    device = Device.chip(**TUNABLE)
    assert device.num_qubits == 3
    assert [c.name for c in device.channels] == ["d0", "d1", "d2", *(f"z{m}" for m in range(5))]
    assert sorted(device.coupling_map.get_edges()) == [(0, 1), (1, 0), (1, 2), (2, 1)]


def test_carriers_and_zz_match_the_closed_forms():
    device = Device.chip(
        num_qubits=2,
        frequency_ghz=[5.0, 5.1],
        anharmonicity_ghz=[-0.3, -0.25],
        coupling_ghz={(1, 0): 0.003},
        rabi_ghz=0.1,
        dt_ns=0.5,
    )
    half = np.hypot(0.05, 0.003)
    assert device.hamiltonian.carriers_ghz == pytest.approx(
        {"d0": 5.05 - half, "d1": 5.05 + half}, abs=1e-6
    )
    second_order = 2 * 0.003**2 * (1 / (0.1 + 0.3) + 1 / (0.25 - 0.1))
    assert idle_zz(device.hamiltonian, 0, 1) / 2 / np.pi == pytest.approx(second_order, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"frequency_ghz": [4.8e9, 5.0e9, 4.9e9]}, r"in Hz, divide it by 1e\+09"),
        ({"anharmonicity_ghz": -340}, "in MHz, divide it by 1000"),
        ({"coupling_ghz": {(0, 1): 1.9}}, "in MHz"),
        ({"rabi_ghz": 1.2e8}, "in Hz"),
        ({"frequency_ghz": [0.0, 0.2, 0.1]}, "not its detuning"),
        ({"anharmonicity_ghz": [-0.3, 0, -0.3]}, "too little for a qubit"),
        ({"anharmonicity_ghz": [-0.3, -0.3]}, "one for each mode"),
        ({"coupling_ghz": {(0, 3): 0.002}}, "between 0 and 2"),
        ({"coupling_ghz": {(1, 1): 0.002}}, "two different modes"),
        ({"coupling_ghz": {(0, 1): 0.002, (1, 0): 0.003}}, "two values"),
        ({"rabi_ghz": {0: 0.0}}, "Leave out a mode"),
        ({"sweet_spots": [1]}, "no flux line"),
        ({"num_qubits": 4}, "num_qubits"),
        ({"levels": 2}, "levels"),
        ({"bandwidth_ghz": 0.3}, "A chip takes no"),
        ({"t1": 5}, "A chip has no 't1'"),
    ],
)
def test_bad_figures_are_refused(change, words):
    with pytest.raises(EpocError, match=words):
        Device.chip(**FIXED | change)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"coupling_ghz": {(0, 1): 0.002, (1, 2): 0}}, r"\(1, 2\) have a coupling of zero"),
        ({"coupling_ghz": {(0, 1): 0.002, (1, 2): 5e-5}}, r"\(1, 2\) are so weakly coupled"),
        ({"frequency_ghz": [4.9, 5.0, 5.0]}, r"\(1, 2\) are too close in frequency"),
    ],
)
def test_an_edge_that_cannot_be_used_is_left_out(change, words):
    with pytest.warns(UserWarning, match=words):
        device = Device.chip(**FIXED | change)
    assert device.hamiltonian.edges == ((0, 1),)


def test_a_chip_survives_a_file_a_pickle_and_a_change(tmp_path):
    device = Device.chip(**TUNABLE, sweet_spots=[3], t1_ns=5e4, granularity=4, levels=5)
    device.save(tmp_path / "chip.toml")
    for copy in (Device.load(tmp_path / "chip.toml"), pickle.loads(pickle.dumps(device))):
        assert (copy.figures, copy.levels, copy.t1_ns) == (device.figures, (5,) * 3, (5e4,) * 3)
        assert copy.hamiltonian.fingerprint == device.hamiltonian.fingerprint
    weaker = replace(device, figures=replace(device.figures, rabi_ghz=0.04))
    assert weaker.channels[0].strength_ghz == 0.02
    assert weaker.hamiltonian.fingerprint != device.hamiltonian.fingerprint


def test_the_stored_chip_table_opens():
    figures = Device.load(SAMPLES / "device_v2.toml").figures
    assert figures == Device.chip(**TUNABLE, sweet_spots=[3]).figures


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rabi_ghz", "rabi_mhz", "Convert it, and write rabi_ghz"),
        ("0-1 =", "q0q1 =", "a pair as 0-1"),
        ("1-2 =", "0_1 =", "same modes twice"),
        ("num_qubits = 3", "num_qubits = 3\ngranularity = 4", "Move it above"),
        ("version = 2", "version = 3", "Upgrade"),
    ],
)
def test_a_mistyped_table_names_its_fault(tmp_path, old, new, words):
    (tmp_path / "chip.toml").write_text((EXAMPLES / "chip.toml").read_text().replace(old, new))
    with pytest.raises(EpocError, match=words):
        Device.load(tmp_path / "chip.toml")


def test_an_ibm_backend_gives_its_figures_timing_and_noise():
    pytest.importorskip("qiskit_ibm_runtime")
    ibm = fake_backend("fake_manila")
    device, properties = Device.from_hamiltonian(ibm), ibm.properties()
    assert (device.dt_ns, device.granularity, device.min_samples) == (pytest.approx(2 / 9), 16, 64)
    assert device.t1_ns[2] == pytest.approx(properties.t1(2) * 1e9)
    assert device.hamiltonian.carriers_ghz["d3"] == pytest.approx(4.951, abs=1e-3)
    listed = next(each.value for each in properties.general if each.name == "zz_12")
    assert idle_zz(device.hamiltonian, 1, 2) / 2 / np.pi == pytest.approx(abs(listed), rel=0.02)
    with pytest.raises(EpocError, match="no Hamiltonian"):
        Device.from_hamiltonian(fake_backend("vigo"))
    with pytest.raises(EpocError, match=r"Choose among .*manila"):
        fake_backend("fake_manilla")


def test_a_backend_without_a_hamiltonian_is_refused():
    with pytest.raises(EpocError, match=r"publishes no Hamiltonian.*Device\.chip"):
        Device.from_hamiltonian(GenericBackendV2(2))


def test_the_transmon_preset_takes_more_levels():
    assert Device.transmon(CouplingMap.from_line(2), levels=4).levels == (4, 4)
