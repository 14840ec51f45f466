import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import blobs, every_kind, mixture, noisy, same
from tests.probes import LargestTensor
from torchclust.penalties import GroupLasso


@every_kind
def test_reported_parameters_give_the_reported_density(kind):
    x, labels = blobs()
    x = x * np.arange(1, 9) + 50
    fit = mixture(kind).fit(x)
    covariances = np.apply_along_axis(np.diag, -1, fit.covariances_) if "diag" in kind else fit.covariances_
    parts = zip(fit.weights_, fit.means_, np.broadcast_to(covariances, (2, 8, 8)))
    joint = np.array([np.log(w) + multivariate_normal(m, c).logpdf(x) for w, m, c in parts])
    assert same(fit.labels_, labels)
    np.testing.assert_allclose(fit.score_samples(x), logsumexp(joint, 0))
    np.testing.assert_allclose(fit.predict_proba(x), np.exp(joint - logsumexp(joint, 0)).T, atol=1e-9)


@every_kind
def test_a_feature_outside_the_support_changes_no_membership(kind):
    x = blobs(gap=4)[0]
    x[:, 5:] = np.random.default_rng(3).normal(size=(60, 3))
    penalty = {"tied": 20.0, "full": tc.penalties.PairwiseFusion(8.0) + tc.penalties.L1(4.0), "factor": 15.0}.get(kind)
    fit = mixture(kind, mean_penalty=2.5 if kind in ("tied", "full") else 5.0, covariance_penalty=penalty).fit(x)
    assert 0 < fit.support_.sum() < 8
    for feature in range(8):
        moved = fit.predict_proba(x + 2 * np.eye(8)[feature])
        assert (abs(moved - fit.predict_proba(x)).max() > 1e-9) == fit.support_[feature]


def test_bic_counts_as_xie_does():
    x = tc.datasets.make_xie(4, random_state=0).data
    fit = mixture().fit(x)
    free = 1 + 300 + ((fit.module_.means != 0) | (fit.module_.variances != 1)).sum().item()
    assert fit.bic(x) == pytest.approx(-200 * fit.score(x) + free * np.log(100))


def test_adaptive_refit_keeps_zeros_and_drops_noise():
    x = tc.datasets.make_xie(2, random_state=0).data
    plain, adaptive = (mixture("tied_diag", mean_penalty=6.0, adaptive=flag).fit(x).support_ for flag in (False, True))
    assert not (adaptive & ~plain).any()
    assert adaptive[21:].sum() < plain[21:].sum() / 2
    assert adaptive[:21].sum() >= 18


def test_groups_by_name_survive_a_constant_column():
    frame = pd.DataFrame(blobs()[0], columns=list("abcdefgh")).assign(d=1.0)
    penalty = GroupLasso(12.0, {"first": ["a", "b", "c", "d", "h"]}, across_clusters=True)
    assert list(frame.columns[mixture("tied_diag", mean_penalty=penalty).fit(frame).support_]) == list("abch")


@every_kind
def test_partial_labels_keep_their_names_and_leave_room_for_a_new_class(kind):
    labels = np.arange(90) % 3
    x = blobs(90, gap=0)[0] + 7 * np.eye(8)[labels]
    names = np.array(["b", "a", "new_1"], dtype=object)[labels]
    known = np.where((np.arange(90) < 15) & (labels < 2), names, None)
    np.testing.assert_array_equal(mixture(kind, 3).fit(x, known_labels=known).labels_, names)
    with pytest.raises(ValueError, match="raise n_components"):
        mixture(kind, 1).fit(x, known_labels=known)


def test_edges_are_partial_correlations():
    frame = pd.DataFrame(blobs(200)[0], columns=list("abcdefgh"))
    fit = mixture("full").fit(frame)
    edges = fit.edges()
    assert len(edges) == np.count_nonzero(np.triu(fit.precisions_, 1)) > 0
    for cluster, first, second, value, *_ in edges.itertuples(index=False):
        w = pd.DataFrame(fit.precisions_[cluster], frame.columns, frame.columns)
        assert value == pytest.approx(-w[first][second] / np.sqrt(w[first][first] * w[second][second]))


def test_too_many_features_are_refused_with_the_memory_needed():
    with pytest.raises(ValueError, match=r"at most 5000 features.*\d+ GB"):
        mixture("full").fit(np.eye(4, 20_000))


def test_without_factors_the_factor_model_is_tied_diag():
    x = blobs(gap=2.0)[0]
    first, second = (
        mixture(kind, mean_penalty=4.0, **more).fit(x)
        for kind, more in (("factor", {"n_factors": 0}), ("tied_diag", {}))
    )
    assert first.objective_ == pytest.approx(second.objective_, rel=1e-7)
    np.testing.assert_allclose(first.means_, second.means_, atol=1e-3)


@noisy
@pytest.mark.parametrize("seed", range(3))
def test_factors_reveal_clusters_that_diagonal_models_miss(seed):
    data = tc.datasets.make_hidden_clusters(random_state=seed)
    found = mixture("factor", 3, n_factors=None).fit(data.data)
    assert found.loadings_.shape == (500, 3)
    assert adjusted_rand_score(data.target, found.labels_) > 0.9
    assert adjusted_rand_score(data.target, mixture("diag", 3).fit(data.data).labels_) < 0.2
    wide = np.tile(data.data, 8)
    with LargestTensor() as probe:
        mixture("factor", 3, init=data.target, max_iter=3).fit(torch.from_numpy(wide)).predict(wide)
    assert probe.elements < 4000**2 / 10
