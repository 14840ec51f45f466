import sys

import numpy as np
import pytest
import torch

import torchclust as tc
from tests.helpers import mixture, noisy
from tests.new_process import output_of
from torchclust import _memory as memory
from torchclust.inference import graphical_lasso, kmeans


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 3e8)


def test_each_method_refuses_what_would_not_fit(little_memory):
    x = np.random.default_rng(0).normal(size=(20, 1000))
    with pytest.raises(ValueError, match=r"'full' on 1000 features.*0.3 GB is free.*'l1'"):
        mixture("full", 2).fit(x)
    with pytest.raises(ValueError, match="'full' on 1000 features"):
        tc.MixtureSearch((1, 5), covariance_type="full", covariance_penalty="l1").fit(x)
    with pytest.raises(ValueError, match=r"10000 samples.*SparseKMeans"):
        tc.SparseHierarchical().fit(x.reshape(-1, 2))


@noisy
def test_work_on_pairs_of_rows_or_of_features_is_refused_too(monkeypatch):
    tall, wide = (np.random.default_rng(0).normal(size=shape) for shape in ((200, 3), (20, 200)))
    consensus, factors = tc.ConsensusClustering(2, random_state=0).fit(tall), mixture("factor", n_init=1).fit(wide)
    monkeypatch.setattr(memory, "NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda device: 200 * 200 * 8 - 1)
    square = np.tile(wide, (10, 1))
    for cause, work in {
        "Ward's distances, 200 x 200.*kmeans": lambda: tc.sigclust_tree(tall, split="ward"),
        "consensus matrix of 200 samples": lambda: consensus.consensus_matrix_,
        "dense covariance, 200 x 200.*loadings": lambda: factors.covariances_,
        "dense precision": lambda: factors.precisions_,
        "Decomposing": lambda: tc.sigclust(square),
        "inner products": lambda: kmeans(torch.from_numpy(square), 2, generator=torch.Generator()),
    }.items():
        with pytest.raises(ValueError, match=cause):
            work()
    assert tc.sigclust(wide, n_sim=20, random_state=0).pvalue > 0.01


def test_a_graphical_lasso_is_refused_only_if_screening_leaves_too_much(little_memory):
    S = torch.full((2000, 2000), 0.5, dtype=torch.float64).fill_diagonal_(1)
    assert graphical_lasso(S, 0.6).converged
    with pytest.raises(ValueError, match="raise the penalty"):
        graphical_lasso(S, 0.1)


@pytest.mark.parametrize(
    ("line", "path"), [("0::/a/b", "a/memory.max"), ("3:memory:/a", "memory/memory.limit_in_bytes")]
)
def test_a_containers_limit_counts(line, path, tmp_path, monkeypatch):
    (tmp_path / path).parent.mkdir()
    (tmp_path / "own").write_text(f"2:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    for limit, is_full in (("max", False), ("1000", True)):
        (tmp_path / path).write_text(limit + "\n")
        assert (memory.available_memory(torch.device("cpu")) == 0) == is_full


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_counts():
    code = """
import resource, psutil, torch
from torchclust._memory import available_memory
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(available_memory(torch.device("cpu")))
"""
    assert 0 < float(output_of(code)) <= 10**8
