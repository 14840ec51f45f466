"""Tables that would give clusters, or hide them, for a reason other than the samples' groups."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import torchclust as tc
from tests.helpers import counts, expression, same

QUICK = {"n_sim": 99, "n_resamples": 2, "random_state": 0}


@pytest.mark.parametrize("code", [-999, 9999])
def test_a_code_for_missing_cells_is_named_and_hides_no_group(code, tmp_path):
    frame, labels = expression()
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.005, code)
    with pytest.warns(UserWarning, match=f"cells hold {code}, .* --missing"):
        result = tc.analyze(frame, **QUICK)
    tc.save(result.model, tmp_path / "model")
    assert same(result.labels, labels) and same(tc.load(tmp_path / "model").predict(frame), labels)
    with pytest.warns(UserWarning, match=f"cells hold {code}, .* --missing"):
        tc.analyze(frame, 1, prepare=None, **QUICK)


def test_a_groups_constant_markers_are_no_code():
    x = expression(shift=0)[0].to_numpy().copy()
    x[:4, :30] = 100
    assert tc.AutoPreparation(kind="logged").fit_transform(x)[:4, :30].min() > 50


def test_one_negative_cell_does_not_turn_depth_into_clusters():
    x = counts()[0]
    x[3, 7] = -1
    with pytest.warns(UserWarning, match="1 cell holds -1, first at sample 3 and feature 7"):
        assert tc.analyze(x, **QUICK).verdict == "none"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rescaled_counts_are_still_counts(dtype):
    x = counts()[0]
    result = tc.analyze((x / 1000).astype(dtype), **QUICK)
    assert (result.verdict, result.model.preparation_.kind_) == ("none", "counts")
    np.testing.assert_allclose(result.model.prepare(x / 1000), tc.AutoPreparation().fit_transform(x), atol=1e-4)


def test_rounded_values_are_no_rescaled_counts():
    rng = np.random.default_rng(0)
    raw = rng.lognormal(3, 1.5, 400) * rng.lognormal(0, 0.4, (20, 400))
    assert [tc.AutoPreparation().fit(x.round(2)).kind_ for x in (raw, np.log1p(raw))] == ["intensities", "logged"]


def test_features_that_one_group_lacks_are_named_and_scattered_gaps_are_not():
    x = expression(shift=0)[0]
    assert tc.analyze(x.mask(np.random.default_rng(0).random(x.shape) < 0.3), **QUICK).verdict == "none"
    x.iloc[::2, :60] = np.nan
    with pytest.warns(UserWarning, match="missing cells divide the samples, 10 against 10.* 60 features"):
        tc.analyze(x, **QUICK)


@pytest.mark.parametrize(("n_sets", "size"), [(5, 2), (15, 2), (6, 3)])
def test_technical_replicates_are_named(n_sets, size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_sets, 400)).repeat(size, 0) + rng.normal(0, 0.2, (n_sets * size, 400))
    with pytest.warns(UserWarning, match=f"near copies.* K is capped at {n_sets * size // 3}"):
        tc.analyze(x, **QUICK)


@pytest.mark.parametrize(
    "call", [tc.analyze, tc.sigclust, tc.sigclust_tree, tc.ConsensusClustering().fit, tc.SparseKMeans(2).fit]
)
def test_a_table_of_distances_is_refused(call):
    with pytest.raises(ValueError, match="distances between samples.* Pass the measurements"):
        call(squareform(pdist(np.random.default_rng(0).normal(size=(30, 5)))))


@pytest.mark.filterwarnings("ignore:The clusters follow")
@pytest.mark.parametrize("prepare", ["auto", None])
def test_samples_without_a_mutation_are_no_outliers(prepare):
    x = (np.random.default_rng(0).random((60, 200)) < 0.05).astype(float)
    x[::6] = 0
    assert tc.analyze(x, prepare=prepare, **QUICK).outliers == []


def test_a_level_out_of_reach_is_refused_with_the_draws_that_it_needs():
    for call in (tc.analyze, tc.sigclust_tree):
        with pytest.raises(ValueError, match="5,000,000,000 draws"):
            call(expression()[0], alpha=1e-9)
