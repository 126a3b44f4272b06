import json
import os
import signal
from concurrent.futures import Executor

import numpy as np
import pytest
from qiskit.circuit.library import quantum_volume

from qiskit_epoc.cli import main

from reference import EXAMPLES, epoc, line_backend

distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    own = "127.0.0.1:0"
    options = {"host": "127.0.0.1", "dashboard_address": own, "worker_dashboard_address": own}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


class KillsAWorker(Executor):
    """Passes work on, and kills one of the cluster's workers when the third result is in."""

    def __init__(self, client):
        self.inner, self.results = client.get_executor(pure=False), -1000
        self.victim = next(iter(client.run(os.getpid).values()))
        self.futures, self.unfinished_at_kill = [], 0

    def submit(self, function, *arguments):
        self.futures.append(future := self.inner.submit(function, *arguments))
        future.add_done_callback(self._count)
        return future

    def _count(self, _):
        self.results += 1
        if self.results == 3:
            self.unfinished_at_kill = sum(not future.done() for future in self.futures)
            os.kill(self.victim, signal.SIGKILL)


def test_a_cluster_that_loses_a_worker_gives_the_same_samples(client):
    circuit, executor = quantum_volume(5, 8, seed=1), KillsAWorker(client)
    local, remote = line_backend(5), line_backend(5, executor=executor)
    assert remote.target.num_qubits == 5
    executor.results = 0  # The target has timed its gates, so counting can start.
    expected = local.schedule(epoc(circuit, local)).waveforms()
    np.testing.assert_equal(remote.schedule(epoc(circuit, remote)).waveforms(), expected)
    assert executor.unfinished_at_kill > 0


def test_the_command_uses_a_scheduler(client, capsys):
    with distributed.get_task_stream(client) as stream:
        flags = ["--json", "--scheduler", client.scheduler.address]
        assert main(["compile", str(EXAMPLES / "adder.qasm"), *flags]) == 0
    assert len(stream.data) >= json.loads(capsys.readouterr().out)["report"]["solver_runs"] > 0


def test_a_cluster_that_closes_leaves_the_rest_to_this_machine(client):
    class ClosesTheCluster(Executor):
        inner, jobs = client.get_executor(pure=False), 0

        def submit(self, function, *arguments):
            future, self.jobs = self.inner.submit(function, *arguments), self.jobs + 1
            if self.jobs == 1:
                client.cluster.close()
            return future

    circuit, local = quantum_volume(4, 3, seed=1), line_backend(4)
    remote = line_backend(4, executor=ClosesTheCluster())
    with pytest.warns(UserWarning, match="cores do the rest"):
        actual = remote.schedule(epoc(circuit, remote)).waveforms()
    np.testing.assert_equal(actual, local.schedule(epoc(circuit, local)).waveforms())
