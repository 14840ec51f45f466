import numpy as np
import pytest

import torchclust as tc
from tests.helpers import counts, expression, same, triplicates

QUICK = {"n_sim": 99, "n_resamples": 2, "random_state": 0}


def along_a_line(places):
    rng = np.random.default_rng(0)
    return rng.normal(size=(len(places), 100)) + np.outer(places, rng.normal(size=100))


def test_a_gradient_is_overlapping():
    result = tc.analyze(along_a_line(np.random.default_rng(1).uniform(0, 5, 100)), prepare=None, **QUICK)
    assert (result.significant, result.verdict) == (True, "overlapping")
    assert "no gap divides them" in result.summary[0]


def test_groups_six_standard_deviations_apart_are_distinct():
    labels = np.arange(60) % 2
    places = (6 * labels + np.random.default_rng(1).normal(size=60)) / 2
    result = tc.analyze(along_a_line(places), 2, prepare=None, **QUICK)
    assert result.verdict == result.pairs["verdict"].item() == result.tests["verdict"][0] == "distinct"
    assert result.pairs["gap"].item() == pytest.approx(6, rel=0.2)


def test_each_pair_has_its_own_verdict():
    places = np.r_[np.random.default_rng(1).uniform(0, 5, 100), np.full(30, 12.0)]
    result = tc.analyze(along_a_line(places), 3, prepare=None, **QUICK)
    with_far = (result.pairs[["cluster_a", "cluster_b"]] == result.labels[-1]).any(axis=1)
    assert result.verdict == "distinct"
    assert result.pairs["verdict"].tolist() == np.where(with_far, "distinct", "overlapping").tolist()


def test_clusters_that_were_asked_of_noise_have_no_verdict():
    result = tc.analyze(expression(shift=0)[0], 3, **QUICK)
    assert {result.verdict, *result.pairs["verdict"]} == {"none"}


def test_asking_for_one_cluster_does_not_hide_a_gap():
    result = tc.analyze(expression()[0], 1, **QUICK)
    assert (result.n_clusters, result.verdict, len(result.pairs)) == (1, "distinct", 0)


@pytest.mark.parametrize(("n_groups", "at_baseline"), [(2, 1), (3, 1), (4, 0)])
def test_triplicates_are_as_many_distinct_clusters(n_groups, at_baseline):
    x, labels = triplicates(n_groups, at_baseline)
    result = tc.analyze(x, **QUICK)
    assert same(result.labels, labels)
    assert ({result.verdict, *result.pairs["verdict"]}, result.outliers) == ({"distinct"}, [])


def test_five_samples_are_told_that_they_are_too_few():
    with pytest.warns(UserWarning, match="5 samples are too few for any verdict"):
        result = tc.analyze(triplicates(2)[0][:5], **QUICK)
    assert result.verdict == "none"
    assert "too few" in result.summary[0]


def spoiled(how, shift):
    frame, labels = expression(shift=shift)
    frame.loc["s3"] = 0 if how == "zero" else frame.loc["s3"] + np.random.default_rng(5).normal(0, 3, 400)
    return frame, labels


@pytest.mark.parametrize("method", [None, "sparse-kmeans", "mixture"])
@pytest.mark.parametrize("how", ["noisy", "zero"])
def test_one_spoiled_sample_is_an_outlier_and_no_cluster(how, method):
    result = tc.analyze(spoiled(how, 0)[0], method=method, **QUICK)
    assert (result.n_clusters, result.verdict, result.outliers) == (1, "none", ["s3"])
    assert result.clusters.query("outlier").index.tolist() == ["s3"]
    assert result.tests["kind"][0] == "approximate"


@pytest.mark.parametrize("method", [None, "sparse-kmeans"])
def test_an_outlier_takes_no_cluster_from_real_groups(method):
    frame, labels = spoiled("noisy", 2)
    result = tc.analyze(frame, 2, method=method, **QUICK)
    assert (result.verdict, result.outliers) == ("distinct", ["s3"])
    assert same(np.delete(result.labels, 3), np.delete(labels, 3))


def test_a_failed_library_does_not_change_the_kind_of_values():
    x, labels = counts(fold=4)
    x[3] = 0
    result = tc.analyze(x, **QUICK)
    assert (result.outliers, result.model.preparation_.kind_) == ([3], "counts")
    assert same(np.delete(result.labels, 3), np.delete(labels, 3))


@pytest.mark.parametrize("shift", [0, 2])
def test_three_far_samples_that_lie_together_are_a_cluster(shift):
    x = np.random.default_rng(1).normal(8, 1, (45, 400))
    labels = np.r_[2, 2, 2, np.arange(42) % 2 * (shift > 0)]
    x[:3, :40] += 10
    x[labels == 1, 40:80] += shift
    result = tc.analyze(x, **QUICK)
    assert result.outliers == []
    assert same(result.labels, labels)
