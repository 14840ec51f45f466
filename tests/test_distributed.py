import os
import socket
import subprocess
import sys
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

import torchclust as tc
from tests.distributed_worker import LOOPBACK, PATIENCE, divided, results, take_part, trained
from tests.helpers import ROOT, mixture, noisy
from tests.new_process import new_process


def workers(folder, dying=None):
    """Return the finished futures of two processes."""
    with new_process() as first, new_process() as second:
        return [each.submit(take_part, folder, rank, rank == dying) for rank, each in enumerate((first, second))]


@noisy
def test_two_processes_with_unequal_shards_or_unequal_memory_both_work_and_equal_one(tmp_path):
    sharded, tasks = results(slice(None), False), divided(False)
    for worker in workers(tmp_path):
        found = worker.result()
        for name, value in found["sharded"].items():
            np.testing.assert_allclose(value, sharded[name], atol=1e-7, err_msg=name)
        for name, (value, n_tasks) in found["divided"].items():
            np.testing.assert_allclose(value, tasks[name][0], rtol=1e-5, atol=1e-7, err_msg=name)
            assert n_tasks > 0, name
        np.testing.assert_allclose(found["trained"], trained(0, 1), atol=1e-7)
        assert "every process needs all rows" in found["refusal"]


def test_a_dead_process_ends_the_job(tmp_path):
    survivor, dead = (worker.exception() for worker in workers(tmp_path, dying=1))
    assert isinstance(dead, BrokenProcessPool)
    # A survivor that crashed or hung would give BrokenProcessPool too, which is a RuntimeError with no traceback.
    assert isinstance(survivor, RuntimeError) and not isinstance(survivor, BrokenProcessPool)
    assert "in fit" in str(survivor.__cause__)


def torchrun(*script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, *script]
    environment = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


TRAIN_AND_LIST_THREADS = """
import pathlib, runpy
runpy.run_module("examples.data_parallel", run_name="__main__")
print([name.read_text() for name in pathlib.Path("/proc/self/task").glob("*/comm")])
"""


def test_the_training_example_runs_under_torchrun_and_ends_its_group():
    output = torchrun("--no-python", sys.executable, "-c", TRAIN_AND_LIST_THREADS)
    assert "Selected features: [0, 1, 2, 3, 4]" in output
    # A thread of Gloo that is left when Python exits can abort the process. Only Linux lists the threads.
    assert "gloo" not in output


def test_the_example_runs_under_torchrun():
    output = torchrun("examples/distributed.py")
    alone = mixture().fit(tc.datasets.make_xie(2, random_state=0).data)
    assert f"Weights {sorted(alone.weights_.round(2).tolist())}, p = 0.001" in output


def test_no_process_group_is_a_clear_error():
    with pytest.raises(ValueError, match="init_process_group"):
        mixture(distributed=True).fit(np.eye(5))
