import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import blobs, noisy, same
from torchclust.models import StudentMixture


def fit(x, **settings):
    return tc.PenalizedMixture(StudentMixture, random_state=0, **settings).fit(x)


def test_density_and_draws_match_scipy():
    model, rng = StudentMixture(2, 4, df=5, shared=False, dtype=torch.float64), np.random.default_rng(0)
    means, departures, x = rng.normal(size=(3, 2, 4))
    model.assign({"means": torch.from_numpy(means), "departures": torch.from_numpy(departures)})
    x[1, 0] = np.nan
    for row, joint in zip(x, model.joint_log_prob(torch.from_numpy(x)).detach()):
        seen = ~np.isnan(row)
        each = [stats.multivariate_t(m[seen], np.diag(np.exp(d[seen])), 5) for m, d in zip(means, departures)]
        np.testing.assert_allclose(joint, [one.logpdf(row[seen]) + np.log(0.5) for one in each])
    rows, clusters = (part.numpy() for part in model.sample(3000, torch.Generator().manual_seed(0)))
    distances = ((rows - means[clusters]) ** 2 / np.exp(departures[clusters])).mean(1)
    assert stats.kstest(distances, stats.f(4, 5).cdf).pvalue > 0.01


@noisy
@pytest.mark.parametrize("kind", ["wide", "shifted", "wild cells"])
def test_gross_outliers_leave_the_clean_rows_clustered(kind):
    data, rng = tc.datasets.make_xie(2, random_state=4), np.random.default_rng(4)
    x, clean = np.array(data.data), np.arange(100) % 20 > 0
    noise = {"wide": rng.normal(0, 10, (5, 300)), "shifted": 10, "wild cells": 5 * rng.standard_cauchy((5, 300))}
    x[~clean] += noise[kind]
    robust, gaussian = fit(x, n_init=4), tc.PenalizedGaussianMixture(random_state=0).fit(x)
    assert adjusted_rand_score(data.target[clean], robust.labels_[clean]) > 0.9
    assert adjusted_rand_score(data.target[clean], gaussian.labels_[clean]) < 0.5
    assert robust.support_[:21].sum() >= 19 >= 4 * robust.support_[21:].sum()


def test_units_missing_cells_and_constant_columns_change_nothing():
    x, labels = blobs(gap=6, shared=0)
    x[::7, 4] = np.nan
    first, second = fit(x, n_init=2), fit(np.c_[1e6 + x * np.logspace(-3, 5, 8), np.ones(60)], n_init=2)
    assert same(first.labels_, labels)
    assert same(second.labels_, labels)
    assert first.support_[:3].all()
    assert second.support_.tolist() == [*first.support_, False]
