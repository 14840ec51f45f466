import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import torchclust as tc
from tests.helpers import blobs, noisy, same
from torchclust.inference import between_cluster_squares, sparse_weights

DATA = tc.datasets.make_bi(1.2, 300, random_state=0)


def test_the_objective_is_at_least_sparcls(golub, reference):
    x = torch.tensor(golub.data.to_numpy())
    for case in reference["sparcl_three_clusters"]:
        # sparcl's bisection overshoots the bound by a hair, so its partition is scored with exact weights.
        between = between_cluster_squares(x, torch.tensor(case["labels"]), 3)
        theirs = (sparse_weights(between, case["l1_bound"]) @ between).item()
        assert theirs == pytest.approx(case["objective"], rel=1e-4)
        for seed in range(3):
            assert tc.SparseKMeans(3, case["l1_bound"], random_state=seed).fit(x).objective_ >= theirs - 1e-9


@noisy
@pytest.mark.parametrize("criterion", ["bic", "gap", "prediction_strength"])
def test_each_criterion_finds_the_clusters(criterion):
    fit = tc.SparseKMeans(3, criterion=criterion, random_state=0).fit(DATA.data)
    chosen = fit.results_[fit.results_["selected"]].iloc[0]
    assert same(fit.labels_, DATA.target)
    assert fit.support_[:50].sum() >= 45
    assert chosen[criterion] == fit.results_[criterion].agg("min" if criterion == "bic" else "max")
    assert (chosen["l1_bound"], chosen["n_selected"]) == (fit.l1_bound_, fit.support_.sum())
    np.testing.assert_array_equal(fit.predict(DATA.data), fit.labels_)
    squares = (DATA.data[:, None] - fit.cluster_centers_) ** 2 @ fit.feature_weights_
    np.testing.assert_allclose(fit.transform(DATA.data) ** 2, squares)


def test_bic_is_that_of_a_gaussian_on_all_features():
    x, fit = DATA.data, tc.SparseKMeans(3, random_state=0).fit(DATA.data)
    means = np.where(fit.support_, fit.cluster_centers_[fit.labels_], x.mean(0))
    likelihood = (
        norm.logpdf(x, means, (x - means).std(0)).sum() + np.log(np.bincount(fit.labels_) / 60)[fit.labels_].sum()
    )
    assert fit.results_["bic"].min() == pytest.approx(-2 * likelihood + (2 + 600 + 2 * fit.support_.sum()) * np.log(60))
    assert 50 <= fit.support_.sum() <= 70


@noisy
def test_one_standard_error_takes_the_tightest_bound_within_it():
    fit = tc.SparseKMeans(3, criterion="gap", one_standard_error=True, random_state=0).fit(DATA.data)
    best = fit.results_.loc[fit.results_["gap"].idxmax()]
    assert fit.l1_bound_ == fit.results_["l1_bound"][fit.results_["gap"] >= best["gap"] - best["standard_error"]].min()


def test_adjusted_bic_says_where_it_is_undefined():
    with pytest.warns(UserWarning) as caught:
        fit = tc.SparseKMeans(3, criterion="adjusted_bic", random_state=0).fit(DATA.data)
    assert "undefined at" in str(caught[0].message)
    assert fit.results_["adjusted_bic"][fit.results_["n_selected"] >= 20].isna().all()
    x, q = DATA.data[:, fit.support_], fit.support_.sum()
    parts = [x[fit.labels_ == k] for k in range(3)]
    joint = [multivariate_normal(own.mean(0), np.cov(own.T, ddof=0)).logpdf(x) + np.log(len(own) / 60) for own in parts]
    expected = -2 * logsumexp(joint, 0).sum() + (2 + 3 * q + 3 * q * (q + 1) / 2) * np.log(60)
    assert fit.results_["adjusted_bic"].min() == pytest.approx(expected)
    with pytest.raises(ValueError, match="undefined at every bound"):
        tc.SparseKMeans(3, [8, 9], "adjusted_bic").fit(DATA.data)


@pytest.mark.parametrize("k", [2, 5])
def test_resampling_singles_out_a_sample_between_clusters(k):
    x, labels = blobs(20 * k, 30, k, gap=10)
    x = np.vstack([x, x[labels < 2].mean(0)])
    fit = tc.ResampledSparseKMeans(k, 40, random_state=0).fit(x)
    tight = fit.tight_labels(0.95)
    assert tight[-1] == -1
    assert same(tight[:-1], labels)
    np.testing.assert_allclose(fit.confidence_.sum(1), 1)
    np.testing.assert_allclose(fit.cluster_centers_[tight[0]], x[fit.tight_labels(0.9) == tight[0]].mean(0))
    np.testing.assert_array_equal(fit.predict(x[:-1]), fit.labels_[:-1])
    assert set(np.argsort(-fit.feature_weights_)[:3]) == {0, 1, 2}
