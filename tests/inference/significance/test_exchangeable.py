import numpy as np
import pytest
import torch
from scipy.stats import skew, spearmanr

from torchclust.inference.significance.exchangeable import normal_scores, thinned


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_thinned_poisson_counts_are_poisson_at_the_least_depth():
    counts = np.random.default_rng(0).poisson(np.array([0.1, 10, 20, 40])[:, None], (4, 20000))
    drawn, kept = thinned(torch.from_numpy(counts).double(), seeded())
    assert kept.tolist() == [False, True, True, True]
    np.testing.assert_allclose([drawn.mean(1), drawn.var(1)], 10, rtol=0.04)


def test_normal_scores_keep_the_order_and_the_spread_and_lose_the_skew():
    x = torch.from_numpy(np.random.default_rng(0).lognormal(size=(3000, 2)))
    scores = normal_scores(x, seeded())
    assert spearmanr(x[:, 0], scores[:, 0]).statistic == pytest.approx(1)
    np.testing.assert_allclose(scores.std(0), x.std(0), rtol=0.05)
    assert abs(skew(scores)).max() < 0.15


def test_normal_scores_keep_the_order_at_any_scale_and_break_ties_at_random():
    column = torch.from_numpy(np.random.default_rng(0).normal(size=400))
    ties = torch.where(torch.arange(400) < 200, -0.0, 0.0).index_fill(0, torch.tensor([1]), 5.0)
    x = torch.stack([column, 1e9 + column, 1e-60 * column, -1e60 * column, ties.double(), 0 * column], 1)
    scores = normal_scores(x, torch.Generator().manual_seed(0))
    assert torch.equal(scores[:, :4].argsort(0), x[:, :4].argsort(0))
    assert scores[:, 4].argmax() == 1 and not scores[:, 5].any()
    assert abs(np.corrcoef(scores[:, 4], np.arange(400))[0, 1]) < 0.15
