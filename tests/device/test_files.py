import numpy as np
import pytest
import qutip
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Channel, Device, EpocError, Term
from qiskit_epoc.device.file import table_of

from reference import SAMPLES, X, lowering, run_python

TEXT = (SAMPLES / "device_v1.toml").read_text()


def drift_of(operator, levels=(3, 3)):
    term = Term(qubits=(1, 0), operator=operator, strength_ghz=1 / (2 * np.pi))
    return (
        Device(levels=levels, dt_ns=1, channels=(), drift=[term]).hamiltonian.local((0, 1))[0].drift
    )


def test_text_arrays_and_qutip_objects_agree():
    a0, a1 = lowering(0, 2), lowering(1, 2)
    expected = (a1 + a1.T) @ a0.T @ a0
    np.testing.assert_allclose(drift_of("(a1 + adag1) * n0"), expected)
    np.testing.assert_allclose(drift_of((a0 + a0.T) @ a1.T @ a1), expected)
    np.testing.assert_allclose(
        drift_of(qutip.tensor(qutip.destroy(3) + qutip.create(3), qutip.num(3))), expected
    )
    np.testing.assert_allclose(drift_of("ZX", (2, 2)), np.kron(X, np.diag([1, -1])))


@pytest.mark.parametrize(
    "text",
    [
        "open('x', 'w')",
        "X0.T",
        "X7",
        "X",
        "n0**99",
        "1/0",
        "(" * 900,
        "-" * 1900 + "n0",
        "",
        "1e999*n0",
    ],
)
def test_other_text_is_refused(text):
    with pytest.raises(EpocError, match="operator of the drift term"):
        drift_of(text)


def test_format_1_opens_whole():
    device = Device.load(SAMPLES / "device_v1.toml")
    assert (device.name, device.t1_ns, device.readout_error) == (
        "two transmons",
        (62e3, 48e3),
        (0.012,) * 2,
    )
    assert (device.virtual_z, device.granularity, device.bandwidth_ghz) == (True, 4, 0.4)
    model, names = device.hamiltonian.local((0, 1))
    assert names == ("d0", "d1", "g0_1")
    assert np.diag(model.drift)[[2, 4, 6]] / (2 * np.pi) == pytest.approx([-0.21, 2e-5, -0.195])


def test_saving_loses_nothing(tmp_path):
    matrix = Channel(
        name='odd "name"', qubits=(0,), operator=[[0, -1j], [1j, 0.3]], strength_ghz=0.1
    )
    custom = Device(levels=(2,), dt_ns=0.1, channels=[matrix], amplitude_spread=0.01)
    for device in (custom, Device.transmon(CouplingMap.from_line(3), spread=0.1, seed=4)):
        device.save(tmp_path / "device.toml")
        again = Device.load(tmp_path / "device.toml")
        assert table_of(again) == table_of(device)
        assert again.hamiltonian.fingerprint == device.hamiltonian.fingerprint


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("granularity", "granularty", "'granularty'.*Did you mean granularity"),
        ("t1_ns", "t1", "'t1'.*lacks its unit: write t1_ns"),
        (
            "strength_ghz = 0.022",
            "strength_mhz = 22",
            r"\[\[channel\]\] number 2.*write strength_ghz",
        ),
        ('"adag + a"', '"a"', "operator of channel 'd0' is not Hermitian. Add"),
        ("55000", "99000", "t2_ns of qubit 1.*Lower it to 96000"),
        ("dt_ns = 0.5", 'dt_ns = "0.5 ns"', "dt_ns must be a finite number"),
        ("dt_ns = 0.5", "", "'dt_ns' is missing"),
        ("dt_ns = 0.5", "dt_ns = 0,5", "not valid TOML.*line 5"),
        ("version = 1", "version = 3", "Upgrade"),
        ('"n0*n1"', '"XX"', "must follow the qubits' frames"),
    ],
)
def test_faults_name_the_key_and_the_remedy(tmp_path, old, new, message):
    (tmp_path / "lab.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(EpocError, match=f"lab.toml: .*{message}"):
        Device.load(tmp_path / "lab.toml")


def test_from_backend_says_what_it_assumed():
    backend = GenericBackendV2(3, coupling_map=[[0, 2], [2, 1]], seed=1)
    with pytest.warns(UserWarning, match="Assumed from the transmon preset"):
        device = Device.from_backend(backend)
    assert device.hamiltonian.edges == ((0, 2), (1, 2))
    assert device.t1_ns[1] == pytest.approx(1e9 * backend.qubit_properties(1).t1)
    assert device.readout_error[2] == backend.target["measure"][2,].error


def test_another_package_adds_a_preset(tmp_path):
    (tmp_path / "lab-1.dist-info").mkdir()
    (tmp_path / "lab-1.dist-info" / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (tmp_path / "lab-1.dist-info" / "entry_points.txt").write_text(
        "[qiskit_epoc.devices]\nmine = lab:make\n"
    )
    (tmp_path / "lab.py").write_text(
        "from dataclasses import replace\nfrom qiskit_epoc import Device\n"
        "def make(coupling_map): return replace(Device.gmon(coupling_map), name='ours')"
    )
    code = "from qiskit.transpiler import CouplingMap\nfrom qiskit_epoc import Device\n"
    assert (
        "'ours': 2"
        in run_python(
            tmp_path, code + "print(Device.preset('mine', CouplingMap.from_line(2)))"
        ).stdout
    )
    with pytest.raises(EpocError, match="Choose among gmon, transmon"):
        Device.preset("mine", CouplingMap.from_line(2))
