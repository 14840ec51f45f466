import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchclust.inference import adjusted_bic, between_cluster_squares, kmeans, sparse_kmeans, sparse_weights
from torchclust.inference.partition.resampling import consensus


def generator():
    return torch.Generator().manual_seed(0)


def inertia(x, labels):
    return sum(((x[labels == k] - x[labels == k].mean(0)) ** 2).sum() for k in set(labels.tolist()))


@pytest.mark.parametrize(("n", "p", "k"), [(30, 200, 2), (30, 200, 4), (80, 3, 2), (80, 3, 5)])
def test_no_single_move_helps(n, p, k):
    batch = np.random.default_rng(0).normal(size=(2, n, p))
    result = kmeans(torch.from_numpy(batch), k, generator=generator(), n_init=2)
    for x, labels, value in zip(batch, result.labels.numpy(), result.inertia.tolist()):
        assert value == pytest.approx(inertia(x, labels))
        for row, cluster in itertools.product(range(n), range(k)):
            assert inertia(x, np.where(np.arange(n) == row, cluster, labels)) >= value - 1e-8


def test_finds_the_optimum_of_a_small_problem():
    x = np.random.default_rng(0).normal(size=(10, 30))
    best = min(inertia(x, np.array([0, *rest])) for rest in itertools.product([0, 1], repeat=9))
    assert kmeans(torch.from_numpy(x), 2, generator=generator()).inertia.item() == pytest.approx(best)


@pytest.mark.parametrize("bound", [1.0, 1.4, 2.2, 5.0])
@pytest.mark.parametrize("tied", [False, True])
def test_weights_match_a_numerical_optimizer(bound, tied):
    between = np.random.default_rng(0).exponential(size=12)
    between[: 4 * tied] = between.max()
    limits = [{"type": "ineq", "fun": lambda w: 1 - w @ w}, {"type": "ineq", "fun": lambda w: bound - w.sum()}]
    best = minimize(lambda w: -w @ between, np.full(12, 0.05), bounds=[(0, 1)] * 12, constraints=limits, tol=1e-12)
    weights = sparse_weights(torch.from_numpy(between), bound).numpy()
    assert weights @ between == pytest.approx(-best.fun, rel=1e-6)
    assert all(limit["fun"](weights) > -1e-12 for limit in limits)


def test_weights_and_objective_are_differentiable():
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(8, 6))).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v: sparse_weights(between_cluster_squares(v, torch.arange(8) % 2, 2), 1.5), x
    )
    assert torch.autograd.grad(sparse_kmeans(x, 2, [1.5], generator=generator()).objective.sum(), x)[0].any()


def test_weights_match_sparcl(golub, reference):
    x = torch.tensor(golub.data.to_numpy())
    for case in reference["sparcl_three_clusters"]:
        weights = sparse_weights(between_cluster_squares(x, torch.tensor(case["labels"]), 3), case["l1_bound"])
        np.testing.assert_allclose(weights[case["top_columns"]], case["top_weights"], atol=2e-4)
        assert (weights > 0).sum() == case["n_nonzero"]


def test_adjusted_bic_matches_table_7_of_bi():
    for log_likelihood, kept, expected in (
        (44.09473, 2, -42.79097),
        (273.32955, 5, -377.44658),
        (1041.36069, 13, -1220.1503),
    ):
        assert adjusted_bic(log_likelihood, kept, 2, 62) == pytest.approx(expected, abs=1e-4)


def test_consensus_undoes_any_renumbering():
    truth = torch.arange(20) % 5
    runs = torch.stack([torch.randperm(5, generator=torch.Generator().manual_seed(seed))[truth] for seed in range(9)])
    torch.testing.assert_close(consensus(runs, 5), torch.eye(5).double()[truth])
