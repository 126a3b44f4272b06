"""Learn a chip from counts, and compare pulses compiled before and after."""

from pathlib import Path

from qiskit import QuantumCircuit, transpile

from qiskit_epoc import Device, EpocBackend, learn_device

HERE = Path(__file__).parent
data_sheet = Device.load(HERE / "data_sheet.toml")
true_chip = Device.load(HERE / "true_chip.toml")

lab = EpocBackend(true_chip, noise=True)  # Or your own lab(schedules, shots).
lab.set_options(seed_simulator=0)
learned = learn_device(data_sheet, lab, max_shots=200_000)
learned.report.draw().savefig("learn_chip.png")

circuit = QuantumCircuit(2)
circuit.h(0)
circuit.cx(0, 1)
circuit.measure_all()
judge = EpocBackend(true_chip)  # It reads out perfectly, and so shows the pulses' own error.
for name, device in (("Data sheet", data_sheet), ("Learned", learned)):
    backend = EpocBackend(device, lab=judge)
    compiled = transpile(circuit, backend, optimization_method="epoc", seed_transpiler=1)
    counts = backend.run(compiled, shots=100_000, memory=False).result().get_counts()
    wrong = (counts.get("01", 0) + counts.get("10", 0)) / 100_000
    print(f"{name}: {wrong:.4f} of a Bell pair's shots are wrong")
print(learned.report)
