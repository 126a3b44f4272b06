"""Fit the duration estimate in ``qiskit_epoc/control/estimator.npz``.

The blocks are random products of common gates, and those that the planner chooses for generated
circuits. Each label is the solver's shortest pulse on a gmon line, or for exchange couplers on a
transmon line. Needs the extra ``benchmarks``.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
from qiskit.circuit import library as gates
from qiskit.circuit.random import random_circuit
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager
from scipy.stats import unitary_group

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.estimate import EXCHANGE_UNIT_NS, estimate_ns
from qiskit_epoc.control.kernels.features import features_of, interaction_of
from qiskit_epoc.support.cores import core_count
from qiskit_epoc.support.linalg import embed, reorder
from qiskit_epoc.transpiler.convert import read
from qiskit_epoc.transpiler.passes import RouteBlocks

from families import FAMILIES

DEVICE = Device.gmon(CouplingMap.from_line(3))
TRANSMON = Device.transmon(CouplingMap.from_line(3))
RANDOM_BLOCKS = {2: 3000, 3: 12_000}
# Three transmons take twenty times as long to solve with their third levels, so few labels do.
TRANSMON_BLOCKS, WITH_LEAKAGE = {2: 900, 3: 2600}, 200
H, SX, X = (gate().to_matrix() for gate in (gates.HGate, gates.SXGate, gates.XGate))


def random_angle(rng):
    return rng.choice(
        [rng.uniform(-np.pi, np.pi), np.pi / 2 ** rng.integers(1, 6), rng.normal(0, 0.4)]
    )


def random_local(rng):
    rz, rx = (
        gates.RZGate(random_angle(rng)).to_matrix(),
        gates.RXGate(random_angle(rng)).to_matrix(),
    )
    return [H, H, SX, X, rz, rx, unitary_group.rvs(2, random_state=rng)][rng.integers(7)]


def random_pair(rng, style):
    angle = random_angle(rng)
    choices = [
        [gates.CXGate(), gates.CXGate(), gates.CZGate(), gates.RXXGate(np.pi / 2)],
        [gates.RXXGate(angle), gates.RXXGate(angle), gates.RXXGate(np.pi / 2)],
        [gates.RZZGate(angle), gates.CPhaseGate(angle), gates.CXGate(), gates.RXXGate(angle)],
        [unitary_group.rvs(4, random_state=rng), gates.XXPlusYYGate(angle), gates.CRYGate(angle)],
    ][style]
    return np.asarray(choices[rng.integers(len(choices))])


def random_block(qubits, seed):
    rng, levels = np.random.default_rng([qubits, seed]), (2,) * qubits
    style, busy = rng.choice(4, p=[0.4, 0.25, 0.2, 0.15]), rng.choice([0.1, 0.3, 0.6])
    factors = []
    for _ in range(rng.choice([0, 1, 2, 3, 4, 6, 9], p=[0.03, 0.24, 0.3, 0.18, 0.1, 0.08, 0.07])):
        factors += [(random_local(rng), [q]) for q in range(qubits) if rng.random() < busy]
        on = rng.permutation(qubits).tolist()
        if qubits == 3 and rng.random() < 0.05:
            factors.append((gates.CCXGate().to_matrix(), on))
        else:
            adjacent = sorted(on[:2]) != [0, 2] or rng.random() < 0.6
            factors.append((random_pair(rng, style), on[:2] if adjacent else [on[0], 1]))
    factors += [(random_local(rng), [q]) for q in range(qubits) if rng.random() < busy]
    unitary = np.eye(2**qubits)
    for matrix, on in factors:
        unitary = embed(matrix, on, levels) @ unitary
    for qubit in range(qubits if style != 1 else 0):
        if rng.random() < 0.4:
            unitary = embed(H, [qubit], levels) @ unitary @ embed(H, [qubit], levels)
    orders = list(permutations(range(qubits)))
    order = orders[rng.integers(len(orders)) if rng.random() < 0.55 else 0]
    return np.arange(2**qubits).reshape(levels).transpose(order).ravel(), unitary


def random_blocks(qubits, counts=RANDOM_BLOCKS):
    drawn = (random_block(qubits, seed) for seed in range(counts[qubits]))
    return [unitary[rows] for rows, unitary in drawn]


def planned_blocks(qubits):
    """Blocks that the planner chooses, which is where it would exploit the estimate's errors."""
    target, found = EpocBackend(Device.gmon(CouplingMap.from_grid(4, 4))).target, {}
    circuits = [build(n) for n in (4, 5, 6, 7, 9, 11) for build in FAMILIES.values()]
    circuits += [random_circuit(6, 6, max_operands=3, seed=seed) for seed in range(30)]
    for seed, circuit in enumerate(circuits):
        stages = generate_preset_pass_manager(2, target=target, seed_transpiler=seed)
        stages.optimization = PassManager([RouteBlocks(target, level=1, seed=seed)])
        for op in read(stages.run(circuit)):
            if len(op.qubits) == qubits and op.matrix is not None:
                key, _ = target.supply.key_of(op.matrix, op.qubits)
                found[key.digest] = key.target
    return [found[digest] for digest in sorted(found)]


def label(unitary):
    model = DEVICE.hamiltonian.local(tuple(range(len(unitary).bit_length() - 1)))[0]
    guesses = (0.0, 2.0, 3.2) if len(unitary) == 4 else (0.0,)
    runs = [search.shortest(Problem(model, unitary, 1e-4), 0, 2, guess) for guess in guesses]
    return min(len(run.amplitudes) for run in runs) * DEVICE.dt_ns


def dataset(source, qubits, cache):
    path = cache / f"{source.__name__}_{qubits}.npz"
    if not path.exists():
        blocks = source(qubits)
        with ThreadPoolExecutor(core_count()) as pool:
            np.savez(path, blocks=blocks, labels=list(pool.map(label, blocks)))
    data = np.load(path)
    return data["blocks"], data["labels"]


def transmon_labels(blocks, path, *, leakage):
    model = TRANSMON.hamiltonian.local(tuple(range(len(blocks[0]).bit_length() - 1)))[0]
    if not leakage:
        inside = model.qubit_states
        drift, controls = model.drift[inside][:, inside], model.controls[:, inside][:, :, inside]
        model = replace(model, levels=(2,) * len(model.levels), drift=drift, controls=controls)

    def duration_ns(unitary):
        guess_ns = 12 + (3.5 if len(unitary) == 8 else 2) * estimate_ns(unitary)
        found = search.shortest(Problem(model, unitary, 1e-4), 0, 1, guess_ns)
        return len(found.amplitudes) * model.dt_ns

    if not path.exists():
        np.save(path, list(map(duration_ns, blocks)))
    return np.load(path)


def with_symmetries(blocks, labels):
    """A block's inverse and its mirror image take the same time."""
    mirror = list(range(blocks.shape[1].bit_length() - 1))[::-1]
    variants = [v for u in blocks for w in (u, u.conj().T) for v in (w, reorder(w, mirror))]
    features = np.array([features_of(np.ascontiguousarray(v)) for v in variants])
    known = [2.5 * interaction_of(row) if len(mirror) == 2 else 0 for row in features]
    return features.astype(np.float32), (np.repeat(labels, 4) - known).astype(np.float32)


def fit(features, labels, steps, start=None):
    import jax
    import optax

    def predict(layers, values):
        for weights, bias in layers[:-1]:
            values = jax.nn.relu(values @ weights + bias)
        return (values @ layers[-1][0] + layers[-1][1])[:, 0]

    @jax.jit
    def step(layers, state, values, wanted):
        slope = jax.grad(lambda p: optax.huber_loss(predict(p, values), wanted, delta=0.3).mean())
        updates, state = optimizer.update(slope(layers), state, layers)
        return optax.apply_updates(layers, updates), state

    rng, sizes = np.random.default_rng(0), [features.shape[1], 96, 32, 1]
    layers = start or [
        (rng.normal(0, (2 / a) ** 0.5, (a, b)).astype(np.float32), np.zeros(b, np.float32))
        for a, b in pairwise(sizes)
    ]
    optimizer = optax.adamw(
        optax.cosine_decay_schedule(1.5e-3 if start else 4e-3, steps), weight_decay=0.1
    )
    state, trained = optimizer.init(layers), len(labels) * 9 // 40 * 4
    for _ in range(steps):
        batch = rng.integers(trained, size=256)
        layers, state = step(layers, state, features[batch], labels[batch])
    errors = np.abs(predict(layers, features[trained:]) - labels[trained:])
    print(
        f"  held-out error: mean {errors.mean():.2f} ns, 95% within {np.quantile(errors, 0.95):.2f}"
    )
    return layers


def exchange_labels(qubits, cache):
    """Blocks and their ns on the transmon. Three qubits' come from a regression on cheap ones."""
    blocks = np.array(random_blocks(qubits, TRANSMON_BLOCKS))
    if qubits == 2:
        return blocks, transmon_labels(blocks, cache / "transmon_2.npy", leakage=True)
    plain = transmon_labels(blocks, cache / "two_level_3.npy", leakage=False)
    true = transmon_labels(blocks[:WITH_LEAKAGE], cache / "transmon_3.npy", leakage=True)
    inputs = np.column_stack([plain, list(map(estimate_ns, blocks)), np.minimum(plain, 10)])
    labels = inputs @ np.linalg.lstsq(inputs[:WITH_LEAKAGE], true)[0]
    print(f"  the regression errs by {np.abs(labels[:WITH_LEAKAGE] - true).mean():.1f} ns")
    return blocks, np.concatenate([true, labels[WITH_LEAKAGE:]])


def fit_exchange(arrays, cache):
    """There are few labels, so it starts from the networks for gmon."""
    for qubits in (2, 3):
        blocks, labels = exchange_labels(qubits, cache)
        names = [(f"weights_{qubits}_{depth}", f"bias_{qubits}_{depth}") for depth in range(3)]
        start = [tuple(np.asarray(arrays[name], np.float32) for name in pair) for pair in names]
        layers = fit(*with_symmetries(blocks, labels / EXCHANGE_UNIT_NS), 1500, start)
        for pair, layer in zip(names, layers, strict=True):
            arrays.update(zip((f"exchange_{name}" for name in pair), layer, strict=True))


def save(arrays):
    halved = {name: np.asarray(array, np.float16) for name, array in arrays.items()}
    np.savez_compressed(Path(search.__file__).with_name("estimator.npz"), **halved)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path, help="a folder that keeps the labelled blocks")
    cache, arrays = parser.parse_args().cache, {}
    for qubits in (2, 3):
        parts = [dataset(source, qubits, cache) for source in (random_blocks, planned_blocks)]
        blocks, labels = map(np.concatenate, zip(*parts, strict=True))
        order = np.random.default_rng(0).permutation(len(labels))
        print(f"{qubits} qubits: {len(labels)} blocks of {labels.mean():.1f} ns on average")
        for depth, layer in enumerate(fit(*with_symmetries(blocks[order], labels[order]), 20_000)):
            arrays[f"weights_{qubits}_{depth}"], arrays[f"bias_{qubits}_{depth}"] = layer
    fit_exchange(arrays, cache)
    save(arrays)


if __name__ == "__main__":
    main()
