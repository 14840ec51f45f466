import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import blobs, expression, same


def consensus(n_clusters=None, **settings):
    return tc.ConsensusClustering(n_clusters, **({"max_clusters": 8, "n_resamples": 5, "random_state": 0} | settings))


def groups(k, n=48, seed=0):
    rng, labels = np.random.default_rng(seed), np.arange(n) % k
    x = rng.normal(size=(n, 300))
    x[:, :50] += 2 * np.random.default_rng(k).normal(size=(k, 50))[labels]
    return x, labels


@pytest.mark.parametrize("k", [2, 4, 6])
def test_it_counts_groups_and_predicts_new_rows(k):
    x, labels = groups(k)
    fit = consensus().fit(x)
    assert fit.n_clusters_ == k == fit.results_.set_index("k")["selected"].idxmax()
    assert same(fit.labels_, labels)
    np.testing.assert_array_equal(fit.predict(groups(k, seed=1)[0]), fit.labels_)
    assert [len(set(fit.labels_at(size))) for size in range(1, 9)] == list(range(1, 9))
    np.testing.assert_allclose(fit.consensus_matrix_, labels[:, None] == labels, atol=0.1)


@pytest.mark.parametrize("k", [3, 4])
def test_groups_in_a_line_are_not_taken_for_two(k):
    x, labels = blobs(60, 30, k, gap=6, shared=0)
    assert same(consensus().fit(x).labels_, labels)


def test_the_factor_votes_see_past_a_trend_that_k_means_follows():
    rng, labels = np.random.default_rng(0), np.arange(80) % 2
    x = rng.normal(size=(80, 200)) + rng.normal(size=(80, 2)) @ rng.normal(size=(2, 200))
    x[:, :30] += 1.5 * labels[:, None]
    assert adjusted_rand_score(labels, KMeans(2, n_init=10, random_state=0).fit_predict(x)) < 0.2
    assert adjusted_rand_score(labels, consensus(2, max_clusters=2).fit(x).labels_) > 0.9


def test_in_noise_the_confidence_is_low_and_predict_still_returns_the_labels():
    x = np.random.default_rng(0).normal(size=(40, 200))
    fit = consensus(5).fit(x)
    np.testing.assert_array_equal(fit.predict(x), fit.labels_)
    np.testing.assert_allclose(fit.confidence_.sum(1), 1)
    assert (fit.tight_labels() == -1).mean() > 0.5
    assert (consensus(2).fit(expression()[0]).tight_labels() >= 0).all()


def test_markers_name_the_planted_features_and_their_direction():
    frame = expression(shift=3)[0]
    fit = consensus().fit(frame)
    raised = fit.markers_[fit.markers_["cluster"] == fit.labels_[0]].head(40)
    assert set(raised["feature"]) == set(frame.columns[:40])
    assert set(raised["direction"]) == {"up"}
    assert raised["effect_size"].mean() == pytest.approx(3, abs=0.3)
    assert 0 < len(fit.signature_) <= 5
    assert set(fit.signature_) == set(fit.markers_["feature"][fit.markers_["in_signature"]])


def test_of_many_rows_each_has_its_own_confidence_and_keeps_its_label(many_rows, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(300) % 2
    x = rng.normal(size=(300, 10)) + 3.5 * np.outer(labels, np.eye(10)[0])
    fit = consensus(2, max_clusters=2).fit(x)
    assert adjusted_rand_score(labels, fit.labels_) > 0.7
    doubtful = fit.confidence_.max(1) < 0.95
    assert abs(x[doubtful, 0] - 1.75).mean() < abs(x[~doubtful, 0] - 1.75).mean() / 2
    np.testing.assert_array_equal(fit.confidence_.argmax(1), fit.labels_)
    tc.save(fit, tmp_path / "model")
    np.testing.assert_array_equal(tc.load(tmp_path / "model").predict(x.astype(np.float32)), fit.labels_)


def test_the_neighbour_graph_of_many_digits_beats_k_means():
    x, labels = load_digits(return_X_y=True)
    ours, theirs = consensus(10, max_clusters=2).fit_predict(x), KMeans(10, n_init=3, random_state=0).fit_predict(x)
    assert adjusted_rand_score(labels, ours) > adjusted_rand_score(labels, theirs) + 0.1


def test_without_a_limit_the_range_grows_only_as_far_as_it_must():
    x, labels = groups(20, n=120)
    fit = consensus(max_clusters=None).fit(x)
    assert same(fit.labels_, labels)
    assert fit.results_["k"].tolist() == list(range(2, 33))
    assert consensus(max_clusters=None).fit(groups(3, n=60)[0]).results_["k"].max() == 16


def test_stability_is_high_for_clear_groups():
    clear = consensus().fit(groups(4)[0]).results_
    assert clear["stability"].sum() == pytest.approx(1)
    assert clear["stability"][clear["selected"]].item() > 0.9
    np.testing.assert_allclose(clear["score"], clear["silhouette"] * clear["agreement"] ** 0.5 * clear["parted"])


def test_limits_are_named():
    with pytest.warns(UserWarning, match="Raise max_clusters"):
        fit = consensus(max_clusters=4).fit(groups(6)[0])
    with pytest.raises(ValueError, match="fit n_clusters=5"):
        fit.labels_at(5)
    with pytest.raises(ValueError, match="2 distinct rows"):
        consensus(3).fit(np.eye(2)[[0, 1] * 5])
