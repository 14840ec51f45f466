import os
import pickle
import socket
import subprocess
import sys

import numpy as np
import pytest

import torchclust as tc
from tests.distributed_worker import divided, results, trained
from tests.helpers import ROOT, mixture, noisy

LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


def launch(commands):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([sys.executable, *command], cwd=ROOT, env=LOOPBACK, **pipes) for command in commands]
    try:
        return [(process.communicate(timeout=90)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def workers(folder, mode):
    return launch([["-m", "tests.distributed_worker", str(folder), str(rank), mode] for rank in range(2)])


@noisy
def test_two_processes_with_unequal_shards_or_unequal_memory_both_work_and_equal_one(tmp_path):
    for output, status in workers(tmp_path, "fit"):
        assert status == 0, output
    sharded, tasks = results(slice(None), False), divided(False)
    for rank in range(2):
        found = pickle.loads((tmp_path / f"{rank}.pickle").read_bytes())
        for name, value in found["sharded"].items():
            np.testing.assert_allclose(value, sharded[name], atol=1e-7, err_msg=name)
        for name, (value, n_tasks) in found["divided"].items():
            np.testing.assert_allclose(value, tasks[name][0], rtol=1e-5, atol=1e-7, err_msg=name)
            assert n_tasks > 0, name
        np.testing.assert_allclose(found["trained"], trained(0, 1), atol=1e-7)
        assert "every process needs all rows" in found["refusal"]


def test_a_dead_process_ends_the_job(tmp_path):
    (output, survivor), (_, dead) = workers(tmp_path, "die")
    assert (survivor, dead) == (1, 3)
    assert "Error" in output


def torchrun(*script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    ((output, status),) = launch([["-m", "torch.distributed.run", *options, *script]])
    assert status == 0, output
    return output


def test_the_training_example_runs_under_torchrun():
    assert "Selected features: [0, 1, 2, 3, 4]" in torchrun("-m", "examples.data_parallel")


def test_the_example_runs_under_torchrun():
    output = torchrun("examples/distributed.py")
    alone = mixture().fit(tc.datasets.make_xie(2, random_state=0).data)
    assert f"Weights {sorted(alone.weights_.round(2).tolist())}, p = 0.001" in output


def test_no_process_group_is_a_clear_error():
    with pytest.raises(ValueError, match="init_process_group"):
        mixture(distributed=True).fit(np.eye(5))
