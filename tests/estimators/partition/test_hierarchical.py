import numpy as np
import pandas as pd
import pytest
import torch
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.exceptions import ConvergenceWarning

import torchclust as tc
from tests.helpers import blobs, same
from torchclust.inference.partition.pair_weights import DISSIMILARITIES

X, LABELS = blobs(30, 40, gap=6, shared=0)


def test_matches_sparcl(golub, peers):
    expected = peers["sparcl_1.0.4_hierarchical_at_bound_3"]
    first = tc.SparseHierarchical(3, 3).fit(golub.data)
    absolute = tc.SparseHierarchical(3, 3, dissimilarity="absolute").fit(golub.data)
    for name, fit in {"squared": first, "complementary": first.complementary(golub.data), "absolute": absolute}.items():
        assert np.flatnonzero(fit.support_).tolist() == expected[name]["columns"]
        np.testing.assert_allclose(fit.feature_weights_[fit.support_], expected[name]["weights"], atol=1e-3)
    assert first.labels_.tolist() == expected["average_linkage_cut_in_3"]


@pytest.mark.parametrize("name", DISSIMILARITIES)
@pytest.mark.parametrize("shape", [(12, 5), (6, 700)])
def test_products_are_those_of_the_matrix_of_pairs(name, shape):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=shape), rng.random((2, shape[1]))
    x, weights[0, 3:] = x - x.mean(0), 0
    D = np.column_stack([pdist(column[:, None]) for column in x.T]) ** (2 if name == "squared" else 1)
    pairs = DISSIMILARITIES[name](torch.from_numpy(x))
    np.testing.assert_allclose(pairs.products(torch.from_numpy(weights)), weights @ D.T @ D)
    np.testing.assert_allclose(pairs.dissimilarities(torch.from_numpy(weights[0])), D @ weights[0])


@pytest.mark.parametrize("linkage", ["average", "complete", "single", "ward", "centroid"])
def test_the_tree_is_scipys_on_the_weighted_rows(linkage):
    fit = tc.SparseHierarchical(2, 1.6, linkage).fit(X)
    squares = pdist(X * fit.feature_weights_**0.5, "sqeuclidean")
    expected = hierarchy.linkage(squares**0.5 if linkage in ("ward", "centroid") else squares, linkage)
    np.testing.assert_allclose(fit.linkage_matrix_, expected)
    assert fit.objective_ == pytest.approx(np.linalg.norm(squares))
    assert same(fit.labels_, LABELS)
    assert [len(set(fit.labels_at(k))) for k in range(1, 31)] == list(range(1, 31))


def test_tuning_keeps_the_real_features_and_equals_a_fit_at_its_bound():
    fit = tc.SparseHierarchical(random_state=0).fit(X)
    assert set(np.argsort(-fit.feature_weights_)[:3]) == {0, 1, 2}
    assert fit.results_["gap"].idxmax() == fit.results_["selected"].idxmax()
    np.testing.assert_array_equal(fit.feature_weights_, tc.SparseHierarchical(2, fit.l1_bound_).fit(X).feature_weights_)
    assert tc.SparseHierarchical(one_standard_error=True, random_state=0).fit(X).l1_bound_ <= fit.l1_bound_


def test_noise_and_an_early_stop_are_flagged():
    with pytest.warns(UserWarning, match="no better than copies") as flags:
        for noise in np.random.default_rng(0).normal(size=(10, 20, 30)):
            tc.SparseHierarchical(n_bounds=4, random_state=0).fit(noise)
    assert len(flags) >= 9
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not tc.SparseHierarchical(2, 2, max_iter=1).fit(X).converged_


def test_complements_find_crossed_groupings_in_turn_and_survive_saving(tmp_path):
    groupings = [np.arange(48) // size % 2 for size in (1, 2, 4)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 60))).add_prefix("g")
    for index, (own, gap) in enumerate(zip(groupings, (8, 6, 4.5))):
        frame.iloc[:, 5 * index : 5 * index + 5] += gap * own[:, None]
    first = tc.SparseHierarchical(2, 2).fit(frame)
    tc.save(first.complementary(frame.iloc[:, ::-1]), tmp_path / "second")
    second = tc.load(tmp_path / "second")
    third = second.complementary(frame, l1_bound=None, random_state=0)
    assert all(same(fit.labels_, own) for fit, own in zip((first, second, third), groupings))
    assert hierarchy.is_valid_linkage(third.linkage_matrix_)
    with pytest.raises(ValueError, match="Pass the 48"):
        first.complementary(frame[:20])
    with pytest.raises(ValueError, match="Euclidean"):
        first.complementary(frame, linkage="ward")
    with pytest.raises(ValueError, match="no complement"):
        tc.SparseHierarchical(2, 1).fit(frame[["g0"]]).complementary(frame[["g0"]])


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-12, np.float32), (3e3, np.float32), (1e12, np.float32), (1e60, float)]
)
def test_units_offsets_and_constant_columns_change_nothing(scale, dtype):
    plain = tc.SparseHierarchical(2, 1.6).fit(X)
    fit = tc.SparseHierarchical(2, 1.6).fit((np.column_stack([X + 100, np.ones(30)]) * scale).astype(dtype))
    np.testing.assert_allclose(fit.feature_weights_, np.append(plain.feature_weights_, 0), atol=1e-3)
    np.testing.assert_allclose(fit.linkage_matrix_[-1, 2] / scale**2, plain.linkage_matrix_[-1, 2], rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({"l1_bound": 0.5}, X, "l1_bound"),
        ({"linkage": "mean"}, X, "linkage"),
        ({"linkage": "ward", "dissimilarity": "absolute"}, X, "Euclidean"),
        ({"n_clusters": 3}, X[[0, 1, 0, 1]], "distinct"),
        ({}, np.where(X > 7, np.nan, X), "NaN"),
    ],
)
def test_bad_input(settings, x, message):
    with pytest.raises(ValueError, match=message):
        tc.SparseHierarchical(**settings).fit(x)
