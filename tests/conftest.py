import gc
import json
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits


def pytest_collectstart():
    """Import the libraries here, so that the process that only hands out the tests does not wait for them."""
    import torch

    import torchclust.models.pyro  # noqa: F401  Tests import Pyro themselves, which needs this first on torch 2.16.

    torch.set_num_threads(1)  # The tests run in two processes, and their tensors are small.


def pytest_collection_finish():
    """By now every library is loaded. Their idle threads would only spin on the other process's core."""
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
    gc.freeze()  # The collector need not walk what the imports have made.


@pytest.fixture
def restored_threads():
    """Let a test set torch's threads."""
    import torch

    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.fixture
def few_starts(monkeypatch):
    """Spare a test of easy data the hundreds of k-means starts that the correlated models give to few rows."""
    monkeypatch.setattr("torchclust.inference.mixture.families.correlated_starts.START_BUDGET", 0)


@pytest.fixture
def many_rows():
    from tests.helpers import as_many_rows

    with as_many_rows():
        yield


@pytest.fixture
def no_pictures(monkeypatch):
    """Leave the pictures out of a report whose test reads only its words and tables. They take most of its time."""
    monkeypatch.setattr("torchclust.report.pages._picture", lambda draw, inches: "")


@pytest.fixture(scope="session")
def golub():
    from torchclust.datasets import load_golub

    return load_golub()


@pytest.fixture(scope="session")
def reference():
    """What R's sigclust 1.1.0.1, sparcl 1.0.4, glasso 1.11 and mclust 6.0.0 compute on the bundled Golub matrix."""
    return json.loads((Path(__file__).parent / "data/golub_reference.json").read_text())


@pytest.fixture(scope="session")
def peers():
    """What R's sparcl 1.0.4 and JGL 2.3.2 (fused), and GGLasso 0.3.1 (group), compute when run to convergence."""
    return json.loads((Path(__file__).parent / "data/golub_networks_and_hierarchies.json").read_text())


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared/data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
