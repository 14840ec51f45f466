import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

import torchclust as tc
from tests.helpers import elsewhere, groups, noisy
from torchclust.inference.cohorts.recurrence import separations

THREE = np.arange(60) % 3
FIRST = groups(THREE)
MODEL = tc.SparseKMeans(3, 6, random_state=0).fit(FIRST)


def replicated(rows, adapt=None, seed=0):
    """Return the table in the order of the true groups."""
    return tc.replicate(MODEL, rows, adapt, n_sim=199, random_state=seed).iloc[MODEL.labels_[:3]]


def test_the_statistic_is_the_likelihood_ratio_of_two_gaussians_against_one():
    x = np.random.default_rng(0).normal(size=(90, 1)) + 5 * (np.arange(90) < 30)[:, None]
    two = GaussianMixture(2, covariance_type="tied", tol=1e-9, reg_covar=0, random_state=0).fit(x).score(x) * 90
    found = separations(torch.tensor(x - x.mean())[None], torch.tensor([[0.0], [5]]).double() - x.mean(), False)
    np.testing.assert_allclose(found[0], two - norm.logpdf(x, x.mean(), x.std()).sum(), rtol=1e-4)


@noisy
@pytest.mark.parametrize("platform", [lambda rows: rows, elsewhere], ids=["same", "other"])
@pytest.mark.parametrize(
    ("present", "expected"),
    [([0, 1, 2], [1, 1, 1]), ([0, 2], [1, 0, 1]), ([0, 1, 3], [1, 1, 0]), ([1], [0, 0, 0]), ([9], [0, 0, 0])],
)
def test_only_the_clusters_that_a_cohort_holds_replicate(platform, present, expected):
    table = replicated(platform(groups(np.resize(present, 60), 1)))
    assert table["replicates"].tolist() == list(map(bool, expected))
    assert table["replicates"].equals(table["pvalue"] <= 0.05)
    assert (table["size"][table["replicates"]] >= 17).all()


@noisy
@pytest.mark.parametrize("adapt", [False, True])
def test_one_gaussian_that_varies_along_the_clusters_is_seldom_claimed(adapt):
    rng, root = np.random.default_rng(0), (FIRST - FIRST.mean()).to_numpy() / 60**0.5
    tables = [replicated(FIRST.mean().to_numpy() + rng.normal(size=(50, 60)) @ root, adapt, seed) for seed in range(60)]
    assert np.mean([(table["size"] >= 3).sum() > 1 for table in tables]) > 0.5  # It would be divided among them.
    assert sum(table["replicates"].any() for table in tables) <= 6


def test_a_cluster_between_two_others_replicates():
    first, second = (groups([9] * 60, seed) + 2.0 * np.outer(THREE, np.arange(120) < 30) for seed in (0, 1))
    model = tc.SparseKMeans(3, 5, random_state=0).fit(first)
    assert tc.replicate(model, elsewhere(second), True, n_sim=199, random_state=0)["replicates"].all()


def test_the_markers_stand_side_by_side():
    rows = groups(THREE, 1)
    markers, own = replicated(rows).attrs["markers"], MODEL.labels_[0]
    feature, first, new = (markers[key][markers["cluster"].index(own)] for key in ("feature", "fitted", "new"))
    for frame, effect in ((FIRST, first), (rows, new)):
        values = frame[feature]
        difference = values[THREE == 0].mean() - values[THREE > 0].mean()
        assert effect == pytest.approx(difference / values.groupby(THREE).var().mean() ** 0.5, rel=0.35)
    assert feature in FIRST.columns[:15]


def test_what_cannot_be_tested_is_refused():
    for model, rows, message in (
        (MODEL, FIRST, "prove nothing"),
        (MODEL, groups(THREE[:5], 1), "too few"),
        (tc.SparseKMeans(1).fit(FIRST), groups(THREE, 1), "one cluster"),
    ):
        with pytest.raises(ValueError, match=message):
            tc.replicate(model, rows)
