import numpy as np
import pytest
import torch
from scipy.stats import kstest, skew, spearmanr

import torchclust as tc
from torchclust.inference.significance.exchangeable import normal_scores, thinned
from torchclust.inference.significance.scan import scan_test


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def spiked(rng, n=40):
    return rng.normal(size=(n, 200)) * np.sqrt([80, 60, 40] + [1] * 197)


@pytest.mark.parametrize("n", [6, 20])
def test_the_pvalues_of_one_gaussian_are_uniform(n):
    pvalues = [
        scan_test(torch.from_numpy(spiked(np.random.default_rng(s), n)), 39, seeded(s)).pvalue for s in range(100)
    ]
    assert kstest(np.array(pvalues) - 1 / 80, "uniform").pvalue > 0.01


def test_it_finds_groups_off_the_largest_variance_where_rotation_does_not():
    x = spiked(np.random.default_rng(0), 60)
    x[np.arange(60), 10 + np.arange(60) % 4] += 9
    assert scan_test(torch.from_numpy(x), 99, seeded()).pvalue <= 0.05
    assert tc.sigclust(x, method="rotation", n_sim=99, random_state=0).pvalue > 0.05


def test_rescaling_removes_most_of_the_false_alarms_that_noisy_rows_cause(monkeypatch):
    def alarms():
        scales = np.array([3, 3] + [1] * 38)[:, None]
        tables = (torch.from_numpy(scales * spiked(np.random.default_rng(seed))) for seed in range(20))
        return sum(scan_test(x, 39, seeded(seed)).pvalue <= 0.05 for seed, x in enumerate(tables))

    with_rescaling = alarms()
    monkeypatch.setattr("torchclust.inference.significance.scan.UNEVEN", np.inf)
    assert with_rescaling < alarms() / 2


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
