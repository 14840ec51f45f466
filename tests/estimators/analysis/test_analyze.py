import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import torchclust as tc
from tests.helpers import counts, expression, mixture, noisy, same, triplicates

QUICK = {"n_sim": 99, "n_resamples": 5, "random_state": 0}


def test_one_population_at_two_depths_has_no_clusters_but_for_the_odd_false_alarm():
    results = [tc.analyze(counts(seed)[0], **QUICK) for seed in range(10)]
    quiet = [each for each in results if not each.significant]
    assert len(quiet) >= 8
    assert {(each.n_clusters, len(each.markers), len(each.signature)) for each in quiet} == {(1, 0, 0)}
    assert "thinned" in " ".join(quiet[0].preparation)


def test_groups_are_found_across_depths():
    x, labels = counts(fold=4)
    result = tc.analyze(x, **QUICK)
    assert same(result.labels, labels)
    assert set(result.signature) <= set(range(40))
    np.testing.assert_allclose(result.features["mean_0"].sort_index(), x[result.labels == 0].mean(0))
    assert not any("pvalue" in column for column in result.markers)


@pytest.mark.parametrize("arguments", [{"prepare": None}, {"method": "sparse-kmeans"}])
def test_without_preparation_clusters_that_follow_the_totals_get_a_warning(arguments):
    with pytest.warns(UserWarning, match="follow the sample totals.*prepare='auto'"):
        assert tc.analyze(counts()[0], **arguments, **QUICK).preparation == []


def test_clusters_that_follow_the_zeros_get_a_warning():
    x = counts(depth=1)[0]
    x[::2, np.argsort(x.mean(0))[:150]] = 0
    with pytest.warns(UserWarning, match="follow the share of zeros"):
        tc.analyze(x, **QUICK)


def test_exact_copies_of_a_sample_get_a_warning():
    frame = expression()[0]
    frame.loc["s7"] = frame.loc["s1"]
    with pytest.warns(UserWarning, match="exact copies of earlier ones: 's7'"):
        tc.analyze(frame, **QUICK)


@noisy
@pytest.mark.parametrize("seed", range(4))
def test_fewer_clusters_than_groups_leaves_none_empty(seed):
    assert set(tc.ResampledSparseKMeans(2, 30, random_state=seed).fit(triplicates()[0]).labels_) == {0, 1}
    result = tc.analyze(triplicates()[0], 2, method="sparse-kmeans", **QUICK | {"random_state": seed})
    assert result.n_clusters == len(set(result.labels)) == 2


def test_a_column_of_ages_does_not_decide_and_new_rows_need_none():
    frame, labels = expression()
    result = tc.analyze(frame.assign(age=np.random.default_rng(0).integers(20, 80, 20)), **QUICK)
    assert same(result.labels, labels)
    assert "'age'" in " ".join(result.preparation)
    assert not result.features["selected"]["age"]
    np.testing.assert_array_equal(result.model.predict(frame), result.labels)


REPEATED = expression()[0].rename(columns={"g200": "g0"})


@noisy
@pytest.mark.parametrize(
    "estimator",
    [
        tc.ConsensusClustering(2, random_state=0),
        tc.SparseKMeans(random_state=0),
        tc.ResampledSparseKMeans(2, 5, random_state=0),
        tc.MixtureSearch(2, random_state=0),
        mixture("tied_diag"),
        mixture("factor"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_features_of_one_name_are_both_kept(estimator):
    fit = clone(estimator).fit(REPEATED)
    assert fit.n_features_in_ == 400
    shuffled = REPEATED.iloc[:, [*range(201), *range(399, 200, -1)]]
    np.testing.assert_array_equal(fit.predict(shuffled), fit.predict(REPEATED))
    with pytest.raises(ValueError, match="names repeat"):
        fit.predict(REPEATED.iloc[:, 1:])


def test_the_tables_keep_features_of_one_name_apart():
    result = tc.analyze(REPEATED, **QUICK)
    assert result.features.loc["g0", "selected"].tolist() == [True, False]
    assert REPEATED.columns[result.signature_columns].tolist() == result.signature


@pytest.mark.parametrize("method", [None, "sparse-kmeans", "mixture"])
def test_the_model_takes_raw_rows_and_saves(method, tmp_path):
    x, labels = counts(fold=4)
    frame = pd.DataFrame(x).add_prefix("g").assign(empty=0.0).mask(np.eye(20, 401, dtype=bool))
    result = tc.analyze(frame, prepare="auto", method=method, **QUICK)
    tc.save(result.model, tmp_path / "m")
    assert same(result.labels, labels)
    assert len(result.model.support_) == 401
    assert result.signature_accuracy == 1
    for model in (tc.load(tmp_path / "m"), clone(result.model).fit(frame)):
        np.testing.assert_array_equal(model.predict(frame.iloc[:, ::-1]), result.labels)


def test_a_given_k_is_fitted_without_evidence_and_says_so():
    result = tc.analyze(expression(shift=0)[0], 3, **QUICK)
    assert (result.n_clusters, result.significant) == (3, False)
    assert "may be noise" in result.summary[1]
    assert result.by_k["k"].tolist() == [2, 3, 4, 5, 6]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="prepare must be one of 'auto', None"):
        tc.analyze(counts()[0], prepare="log")
    with pytest.raises(ValueError, match="for the mixture"):
        tc.analyze(counts()[0], method="consensus", covariance_type="diag")


def test_a_newcomers_slips_get_their_remedy(tmp_path):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 30))).add_prefix("s", axis=0).add_prefix("g")
    with pytest.raises(ValueError, match="read_matrix"):
        tc.analyze("counts.csv")
    with pytest.raises(ValueError, match="transpose"):
        tc.analyze(x.T, annotations=pd.Series(np.arange(12) % 2, x.index, name="batch"))
    with pytest.raises(TypeError, match="Save its `model`"):
        tc.save(tc.analyze(x, n_sim=39, random_state=0), tmp_path / "result")
