"""Two pairs of transmons in Qibolab's emulator, with the figures of its own test platforms."""

import qibolab
from qibolab.instruments import emulator

qibolab.ConfigKinds.extend(
    [emulator.HamiltonianConfig, emulator.DriveEmulatorConfig, emulator.FluxEmulatorConfig]
)


def transmon(frequency_hz, anharmonicity_hz, t1_ns, t2_ns, **others):
    decay = {"t1": {"0-1": t1_ns, "1-2": t1_ns / 2}, "t2": {"0-1": t2_ns}}
    return {"frequency": frequency_hz, "anharmonicity": anharmonicity_hz, **decay, **others}


def pair(name, transmons, *, coupling_hz, rabi_hz, rate, levels=3):
    """A platform of coupled transmons. Those with a ``sweetspot`` get a flux line, biased there."""
    hamiltonian = {
        "kind": "hamiltonian",
        "transmon_levels": levels,
        "qubits": dict(enumerate(transmons)),
        "pairs": {"0-1": {"coupling": coupling_hz}},
    }
    configs, qubits, channels, natives = {"hamiltonian": hamiltonian}, {}, {}, {}
    for index, figures in enumerate(transmons):
        qubits[index] = qubit = qibolab.Qubit.default(index)
        channels[qubit.drive] = qibolab.IqChannel()
        configs[qubit.drive] = {
            "kind": "drive-emulator",
            "frequency": figures["frequency"],
            "rabi_frequency": rabi_hz,
        }
        channels[qubit.acquisition] = qibolab.AcquisitionChannel()
        configs[qubit.acquisition] = {"kind": "acquisition", "delay": 0, "smearing": 0}
        natives[index] = {"MZ": [(qubit.acquisition, qibolab.Acquisition(duration=10))]}
        if "sweetspot" in figures:
            channels[qubit.flux] = qibolab.DcChannel()
            configs[qubit.flux] = {"kind": "flux-emulator", "offset": figures["sweetspot"]}
    controller = emulator.EmulatorController(address="", channels=channels, sampling_rate_=rate)
    parameters = qibolab.Parameters(configs=configs, native_gates={"single_qubit": natives})
    return qibolab.Platform(name, parameters, {"emulator": controller}, qubits)


def fixed_frequency():
    """Its calibrated CNOT takes 172 ns, and its RX 20 ns."""
    transmons = [transmon(5.114e9, -330e6, 38e3, 50e3), transmon(4.914e9, -330e6, 42e3, 61e3)]
    return pair("fixed", transmons, coupling_hz=3.8e6, rabi_hz=500e6, rate=2)


def flux_tuned():
    """Its calibrated CZ takes 30 ns, and its RX 40 ns."""
    transmons = [
        transmon(4.8136e9, -217e6, 37e3, 23e3, sweetspot=0.405),
        transmon(5.5181e9, -212e6, 32e3, 9e3, sweetspot=0.582),
    ]
    return pair("flux", transmons, coupling_hz=12e6, rabi_hz=200e6, rate=1)
