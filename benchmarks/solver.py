"""Time to infidelity 1e-3 at a fixed duration, on one core, beside two peers.

Needs the extra ``benchmarks``. Compilation is left out for JAX and for our kernels alike. Each
figure is the median over seeds; a peer that stops short restarts, and that time counts.
"""

import argparse
import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from qiskit.circuit.library import CCXGate, CXGate, SwapGate
from qiskit.transpiler import CouplingMap
from qutip_qtrl.pulseoptim import create_pulse_optimizer
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import unitary_group

from qiskit_epoc import Device, optimize_pulse

from common import geometric_mean, print_header, print_machine, print_row, timed

jax.config.update("jax_enable_x64", True)

GOAL = 1e-3
DEVICE = Device.gmon(CouplingMap.from_line(3))
CASES = [
    ("CX", CXGate().to_matrix(), 4),
    ("SWAP", SwapGate().to_matrix(), 8),
    ("Toffoli on a line", CCXGate().to_matrix(), 22),
    ("Haar 3-qubit", unitary_group.rvs(8, random_state=0), 30),
]


def qubits_of(target):
    return tuple(range(len(target).bit_length() - 1))


def ours(target, controls, samples):
    def solve(seed):
        options = {"duration_ns": samples * DEVICE.dt_ns, "infidelity": GOAL, "seed": seed}
        return optimize_pulse(target, DEVICE, qubits_of(target), **options).samples.T

    solve(0)
    return solve


def qtrl(target, controls, samples):
    def solve(seed):
        rng = np.random.default_rng(seed)
        while True:
            optimizer = create_pulse_optimizer(
                qutip.qzero(len(target)),
                [qutip.Qobj(control) for control in controls],
                qutip.qeye(len(target)),
                qutip.Qobj(target),
                num_tslots=samples,
                evo_time=samples * DEVICE.dt_ns,
                amp_lbound=-1,
                amp_ubound=1,
                fid_err_targ=1 - np.sqrt(1 - GOAL),
                max_iter=1000,
                max_wall_time=1000,
                dyn_type="UNIT",
                fid_params={"phase_option": "PSU"},
            )
            optimizer.dynamics.initialize_controls(rng.uniform(-1, 1, (samples, len(controls))))
            result = optimizer.run_optimization()
            if result.goal_achieved:
                return result.final_amps

    return solve


def jitted_lbfgs(target, controls, samples):
    generators = jnp.asarray(-1j * DEVICE.dt_ns * controls)
    identity = jnp.eye(len(target), dtype=complex)

    @jax.jit
    @jax.value_and_grad
    def loss(flat):
        exponents = jnp.tensordot(flat.reshape(samples, -1), generators, 1)
        steps = identity + exponents / 9
        for order in range(8, 0, -1):  # A Taylor series is JAX's fastest exponential at this norm.
            steps = identity + exponents @ steps / order
        total, _ = jax.lax.scan(lambda total, step: (step @ total, None), identity, steps)
        return 1 - jnp.abs(jnp.vdot(target, total)) ** 2 / len(target) ** 2

    def stop_at_goal(intermediate_result):
        if intermediate_result.fun < 0.99 * GOAL:
            raise StopIteration

    def solve(seed):
        rng, size = np.random.default_rng(seed), samples * len(controls)
        while True:
            result = minimize(
                lambda flat: tuple(np.asarray(part) for part in loss(flat)),
                rng.uniform(-1, 1, size),
                jac=True,
                method="L-BFGS-B",
                bounds=[(-1, 1)] * size,
                callback=stop_at_goal,
                options={"maxiter": 1000},
            )
            if result.fun < GOAL:
                return result.x.reshape(samples, -1)

    loss(np.zeros(samples * len(controls)))[0].block_until_ready()
    return solve


def median_seconds(solver, target, duration_ns, seeds):
    controls = DEVICE.hamiltonian.local(qubits_of(target))[0].controls
    solve = solver(target, controls, round(duration_ns / DEVICE.dt_ns))
    runs = [timed(solve, seed) for seed in range(seeds)]
    for _, amplitudes in runs:
        total = np.eye(len(target))
        for row in amplitudes:
            total = expm(-1j * DEVICE.dt_ns * np.tensordot(row, controls, 1)) @ total
        assert 1 - abs(np.vdot(target, total)) ** 2 / len(target) ** 2 < 1.001 * GOAL, solver
    return float(np.median([seconds for seconds, _ in runs]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    print_machine()
    print_header("Target", "qutip-qtrl (s)", "JAX (s)", "Ours (s)", "qtrl / ours", "JAX / ours")
    ratios = []
    for name, target, duration_ns in CASES:
        times = [median_seconds(s, target, duration_ns, seeds) for s in (qtrl, jitted_lbfgs, ours)]
        ratios.append((times[0] / times[2], times[1] / times[2]))
        print_row(f"{name}, {duration_ns} ns", *times, *ratios[-1])
    print_row("Geometric mean", "", "", "", *map(geometric_mean, zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
