"""Heavy tails in each feature's own noise are no clusters, and drawing them in hides none."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchclust.estimators.analysis import evidence
from torchclust.estimators.analysis.samples import Samples
from torchclust.estimators.preparation import for_test
from torchclust.estimators.preparation.tails import with_light_tails


def scan(x, seed=0):
    samples = Samples.of(pd.DataFrame(x), None, None, "cpu")
    return evidence.Tester(samples, 0.05, 39, {"random_state": seed, "device": "cpu", "progress": False}).scan()


def test_many_rows_of_heavy_tailed_cells_are_one_population(monkeypatch):
    tables = [np.random.default_rng(seed).standard_t(3, (2000, 12)) for seed in range(5)]
    found = [scan(x) for x in tables]
    assert sum(each.significant for each in found) <= 1
    assert all("heavy tails" in each.steps[0] and not each.is_exact for each in found)
    monkeypatch.setattr(for_test, "with_light_tails", lambda values: None)
    assert sum(scan(x).significant for x in tables) >= 3


@pytest.mark.parametrize(("n_raised", "n_features", "shift"), [(750, 1, 8), (150, 1, 15), (750, 20, 2), (15, 10, 12)])
def test_groups_in_heavy_tailed_noise_are_still_found(n_raised, n_features, shift):
    x = np.random.default_rng(0).standard_t(3, (1500, 20))
    x[:n_raised, :n_features] += shift
    found = scan(x)
    assert found.significant and found.steps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_noise_is_bent_and_a_shared_factor_is_not(dtype):
    rng = np.random.default_rng(0)
    factor, noise = rng.normal(size=(6000, 1)), rng.laplace(size=(6000, 40))
    x = np.c_[5 * factor + noise, np.ones(6000)].astype(dtype)
    before, light = x.copy(), with_light_tails(x)
    assert light.dtype == dtype and (x == before).all() and (light[:, -1] == 1).all()
    assert np.median(stats.kurtosis(noise)) > 2.5
    assert abs(np.median(stats.kurtosis(light[:, :-1] - 5 * factor))) < 0.6
    assert abs(light.mean(1) - x.mean(1)).mean() < 0.05 * x.mean(1).std()


def test_other_tables_are_left_alone():
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(2000, 30))
    noisy_rows = gaussian / np.sqrt(rng.chisquare(3, (2000, 1)))
    small_groups = gaussian + 8 * np.eye(30)[np.arange(2000) % 30]
    ties = (rng.random((2000, 30)) < 0.05) * 1.0
    for x in (gaussian, noisy_rows, small_groups, ties, gaussian[:, :1], rng.standard_t(3, (500, 100))):
        assert with_light_tails(x) is None
