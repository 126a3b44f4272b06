"""Solve pulses on a cluster, and keep them in a library.

    python examples/batch_cluster.py --slurm QUEUE    # also needs: pip install dask-jobqueue
    python examples/batch_cluster.py                  # two workers on this machine

Workers need qiskit-epoc installed, but no access to the library: this process alone writes it.
"""

import argparse

from qiskit import transpile
from qiskit.circuit.library import quantum_volume
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend


def start_cluster(queue):
    if queue is None:
        from distributed import LocalCluster

        own = "127.0.0.1:0"
        return LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=own,
            worker_dashboard_address=own,
        )
    from dask_jobqueue import SLURMCluster

    cluster = SLURMCluster(queue=queue, cores=16, processes=16, memory="16GB", walltime="01:00:00")
    cluster.scale(jobs=4)
    return cluster


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--slurm", metavar="QUEUE")
    with start_cluster(parser.parse_args().slurm) as cluster, cluster.get_client() as client:
        device = Device.gmon(CouplingMap.from_grid(3, 3))
        backend = EpocBackend(device, library="pulses.sqlite", executor=client.get_executor())
        compiled = transpile(quantum_volume(9, 4, seed=0), backend, optimization_method="epoc")
        print(backend.schedule(compiled))


if __name__ == "__main__":
    main()
