import numpy as np
import pytest
import torch
from scipy.stats import kstest

import torchclust as tc
from tests.helpers import same, spiked, triplicates


def pvalues(tables, method="scan", **arguments):
    tests = (tc.sigclust(x, None, method, 39, random_state=seed, **arguments) for seed, x in enumerate(tables))
    return np.array([each.pvalue for each in tests])


def uniform(found):
    return kstest(found - np.random.default_rng(0).uniform(size=len(found)) / 40, "uniform").pvalue > 0.01


def hidden(labels, distance):
    x = spiked(len(labels))
    x[np.arange(len(labels)), 10 + labels] += distance / np.sqrt(2)
    return x


@pytest.mark.parametrize("n", [6, 20])
def test_the_pvalues_of_one_gaussian_are_uniform(n):
    assert uniform(pvalues(spiked(n, seed) + 7 for seed in range(100)))


def test_noisy_rows_fool_the_rotation_test_and_not_the_scan():
    tables = [np.random.default_rng(seed).normal(size=(30, 200)) * np.c_[[3] * 3 + [1] * 27] for seed in range(30)]
    assert (pvalues(tables, "rotation") <= 0.05).sum() >= 15
    assert (pvalues(tables) <= 0.05).sum() <= 3


def test_two_levels_of_noise_in_many_features_are_no_clusters():
    scales = 1 + 0.5 * (np.arange(50) % 4 == 0)[:, None]
    tables = (np.random.default_rng(seed).normal(size=(50, 2000)) * scales for seed in range(15))
    assert (pvalues(tables) <= 0.05).sum() <= 2


def test_heavy_tails_are_no_clusters():
    scales = np.sqrt(5 / np.random.default_rng(0).chisquare(5, (40, 40, 1)))
    assert (pvalues(spiked(seed=seed) * scales[seed] for seed in range(40)) <= 0.05).sum() <= 5


@pytest.mark.parametrize(
    ("labels", "distance"), [(np.arange(60) % 2, 12), (np.arange(60) % 4, 12), (1 * (np.arange(60) < 5), 20)]
)
def test_it_finds_groups_off_the_largest_variance_where_rotation_does_not(labels, distance):
    x = hidden(labels, distance)
    found = tc.sigclust(x, method="scan", n_sim=99, random_state=0)
    assert found.pvalue <= 0.02 < 0.05 < tc.sigclust(x, method="rotation", n_sim=99, random_state=0).pvalue
    assert all(len(set(found.labels[labels == each])) == 1 for each in set(labels))


def test_pairs_and_given_labels():
    labels = np.arange(45) % 3
    x = hidden(labels, 14)
    assert tc.sigclust_pairs(x, labels, "scan", 99, random_state=0)["significant"].all()
    assert not tc.sigclust_pairs(x, labels, "rotation", 99, random_state=0)["significant"].any()
    assert tc.sigclust(x, np.arange(45) < 21, "scan", 99, random_state=0).pvalue > 0.5


@pytest.mark.parametrize("data", [(hidden(np.arange(60) % 3, 14), np.arange(60) % 3), triplicates()])
def test_the_tree_counts_hidden_groups_and_triplicates(data):
    assert same(tc.sigclust_tree(data[0], method="scan", n_sim=99, min_size=6, random_state=0).labels, data[1])


def test_units_and_shifts_change_nothing():
    x = spiked()
    found = [tc.sigclust(each, method="scan", n_sim=39, random_state=0) for each in (x, x * 1e-10, x * 1e10 + x[0])]
    np.testing.assert_allclose([each.statistic for each in found], found[0].statistic, atol=1e-3)


@pytest.mark.parametrize("method", ["scan", "rotation"])
def test_the_null_stays_exact_after_batches_and_a_covariate(method):
    known = {"batch": np.arange(16) % 4, "age": np.random.default_rng(0).normal(50, 10, 16)}
    effects = 3 * spiked(4, 1000)[known["batch"]] + np.outer(known["age"], spiked(1, 1001))
    assert uniform(pvalues((spiked(16, seed) + effects for seed in range(100)), method, adjust_for=known))


def test_a_batch_is_a_cluster_until_it_is_adjusted_for():
    batches, groups = np.arange(40) // 20, np.arange(40) % 2
    x = hidden(batches, 60)
    assert pvalues([x]) <= 0.05 < pvalues([x], adjust_for=batches)
    x[:, 50] += 20 * groups
    assert same(tc.sigclust(x, method="scan", n_sim=39, adjust_for=batches, random_state=0).labels, groups)


def kurtosis(batch):
    centered = batch[..., 50] - batch[..., 50].mean(1, keepdim=True)
    return centered.pow(4).mean(1) / centered.square().mean(1).square()


@pytest.mark.filterwarnings("ignore:The statistic is far above")  # In 100 data sets, chance does that.
def test_a_users_statistic_is_exact_and_can_look_at_one_feature():
    assert uniform(pvalues((spiked(20, seed) for seed in range(100)), statistic=kurtosis))
    x = spiked()
    x[:, 50] = np.arange(40) % 2 + x[:, 50] / 10
    found = tc.sigclust(x, method="scan", n_sim=99, statistic=kurtosis, random_state=0)
    assert found.statistic == pytest.approx(kurtosis(torch.from_numpy(x)[None]).item())
    assert found.pvalue == 0.01


def test_a_statistic_that_points_the_other_way_gets_a_warning():
    x = hidden(np.arange(40) % 2, 0)
    x[:, 50] = np.arange(40) % 2
    with pytest.warns(UserWarning, match="negate it"):
        tc.sigclust(x, method="scan", n_sim=99, statistic=lambda batch: 1 / kurtosis(batch), random_state=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"statistic": lambda batch: batch.sum()}, "one number for each data set"),
        ({"statistic": lambda batch: None}, "returned a NoneType"),
        ({"statistic": lambda batch: batch[:, 0, 0] / 0}, "NaN or an infinity"),
        ({"statistic": lambda batch: batch.var(1).sum(1)}, "tests nothing"),
        ({"statistic": "kurtosis"}, "must be a function"),
        ({"statistic": kurtosis, "method": "soft"}, "Pass method='rotation' or 'scan'"),
        ({"adjust_for": np.arange(40) % 2, "method": "soft"}, "no null for adjusted rows"),
        ({"adjust_for": np.arange(40) % 2, "labels": np.arange(40) % 2}, "determine the groups"),
        ({"adjust_for": np.arange(40).astype(str)}, "nothing to test"),
        ({"n_init": 5}, "Leave out noise and n_init"),
    ],
)
def test_what_cannot_be_tested_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.sigclust(spiked(), **{"method": "scan", "n_sim": 39, "random_state": 0} | arguments)
