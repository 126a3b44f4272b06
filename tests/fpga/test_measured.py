import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_epoc import Controller, EpocBackend, EpocError, Wire, Wiring
from qiskit_epoc.cli import main

from reference import line, transmons

LEAKY = Wiring(crosstalk={("x0", "x1"): 0.3})


def flip(qubits=2):
    circuit = QuantumCircuit(qubits)
    circuit.x(0)
    circuit.measure_all()
    return circuit


def synthesis(wiring, device=None, **options):
    controller = Controller(wiring, **options)
    backend = EpocBackend(device or line(2), controller=controller)
    return controller.synthesize(backend.schedule(flip()))


def test_crosstalk_is_left_over_by_the_error_in_its_share():
    found = synthesis(LEAKY, measured=Wiring(crosstalk={("x0", "x1"): 0.2}))
    np.testing.assert_allclose(found.sent["x1"], -0.2 * found.ideal["x0"], atol=1e-4)
    np.testing.assert_allclose(found.delivered["x1"], 0.1 * found.ideal["x0"], atol=1e-4)


@pytest.mark.parametrize(("true", "believed"), [(5, 2), (2, 5), (20, -20), (0, 9), (9, 0)])
def test_a_pulse_arrives_whole_and_late_by_the_error_in_its_delay(true, believed):
    wiring, measured = (Wiring(wires={"x0": Wire(delay_ns=0.05 * n)}) for n in (true, believed))
    found = synthesis(wiring, measured=measured)
    expected = np.roll(found.ideal["x0"], true - believed)
    np.testing.assert_allclose(found.delivered["x0"], expected, atol=1e-4)


def test_an_overshoot_that_was_missed_arrives():
    found = synthesis(Wiring(wires={"x0": Wire(distortion=[(0.03, 4)])}), measured=Wiring())
    playing = found.ideal["x0"] != 0
    ratios = found.delivered["x0"][playing] / found.ideal["x0"][playing]
    middles_ns = 0.05 * (np.arange(playing.sum()) + 0.5)
    np.testing.assert_allclose(ratios, 1 + 0.03 * np.exp(-middles_ns / 4), atol=1e-4)


@pytest.mark.parametrize("calibrate", [True, "per-gate"])
def test_codes_know_the_measured_wires_alone(calibrate):
    device = transmons(2)
    true, measured = Wiring.random(device, 0), Wiring.random(device, 1)
    misled = synthesis(true, device, measured=measured, calibrate=calibrate)
    np.testing.assert_equal(misled.codes, synthesis(measured, device, calibrate=calibrate).codes)


def test_runs_follow_each_recalibration_and_so_do_pickles():
    controller = Controller(LEAKY, measured=Wiring(crosstalk={("x0", "x1"): 0.6}))
    backend = EpocBackend(line(2), controller=controller)

    def stray(backend=backend):
        counts = backend.run(flip(), shots=4000, seed_simulator=1).result().get_counts()
        return counts.get("11", 0) / 4000

    expected = pytest.approx(np.sin(0.3 * np.pi / 2) ** 2, abs=0.03)
    assert stray() == expected
    assert (
        stray(EpocBackend(line(2), controller=pickle.loads(pickle.dumps(controller)))) == expected
    )
    controller.recalibrate(measured=Wiring(crosstalk={("x0", "x1"): 0.299}))
    assert (stray(), controller.wiring) == (0, LEAKY)
    controller.recalibrate(Wiring())
    assert (stray(), controller.measured) == (0, Wiring())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": Wiring(), "calibrate": False}, "switched off"),
        ({"measured": Wiring(dac_bits=12)}, "dac_bits = 12"),
        ({"measured": "wires.toml"}, "measured"),
        ({"measured": Wiring(wires={"q": Wire()})}, "'q'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(EpocError, match=message):
        synthesis(LEAKY, **options)


def test_the_run_command(tmp_path, capsys):
    LEAKY.save(true := tmp_path / "true.toml")
    replace(LEAKY, crosstalk={}).save(measured := tmp_path / "measured.toml")
    source = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; x q[0];'
    (circuit := tmp_path / "flip.qasm").write_text(source)
    command = ["run", str(circuit), "--layout", "0,1", "--json", "--controller"]
    strays = []
    for flags in ([], ["--measured", str(measured)]):
        assert main([*command, "--wiring", str(true), *flags]) == 0
        strays.append(json.loads(capsys.readouterr().out)["counts"].get("11", 0) / 1024)
    assert strays == pytest.approx([0, np.sin(0.3 * np.pi / 2) ** 2], abs=0.05)
    for wrong, message in ((command, "Add --wiring"), (command[:-1], "needs --controller")):
        assert main([*wrong, "--measured", str(measured)]) == 1
        assert message in capsys.readouterr().err
