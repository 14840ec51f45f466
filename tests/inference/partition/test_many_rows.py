import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import NearestNeighbors

from tests.helpers import same
from torchclust.inference.data import reduction
from torchclust.inference.partition import neighbours
from torchclust.inference.partition.samples import covering_sample, extended
from torchclust.inference.partition.trees import Tree

X = np.random.default_rng(0).normal(size=(40, 5))


def seeded():
    return torch.Generator().manual_seed(0)


def test_wards_tree_of_leaves_with_sizes_equals_scipys_of_repeated_rows():
    leaves = np.repeat(np.arange(40), np.arange(40) % 4 + 1)
    tree, expected = Tree.by_variance(X[leaves], leaves), linkage(X[leaves], "ward")
    assert all(same(tree.cut(size), cut_tree(expected, size)[:, 0]) for size in range(2, 41))


def test_with_equal_degrees_the_tree_of_links_is_average_linkage():
    links = squareform(np.random.default_rng(0).random(780))
    graph = sparse.csr_array(links + np.diag(40 - links.sum(1)))
    tree, expected = Tree.by_links(graph, X, np.arange(40)), linkage(1 - squareform(links), "average")
    assert all(same(tree.cut(size), cut_tree(expected, size)[:, 0]) for size in range(2, 41))


@pytest.mark.parametrize(("most_exact", "recall"), [(3000, 1.0), (0, 0.95)])
def test_the_neighbours_are_those_of_scikit_learn(most_exact, recall, monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_EXACT", most_exact)
    monkeypatch.setattr(neighbours, "CELL_ROWS", 50)
    x = np.random.default_rng(0).normal(size=(3000, 5))
    distances, found = (each.numpy() for each in neighbours.nearest_rows(torch.from_numpy(x), 10, seeded()))
    expected = NearestNeighbors(n_neighbors=10).fit(x).kneighbors()[1]
    assert np.mean([len(set(ours) & set(theirs)) for ours, theirs in zip(found, expected)]) >= 10 * recall
    np.testing.assert_allclose(distances, np.linalg.norm(x[:, None] - x[found], axis=2), atol=1e-6)


@pytest.mark.parametrize(("shape", "most_exact"), [((200, 50), 100), ((50, 200), 100), ((200, 200), 100)])
def test_the_leading_components_are_those_of_scikit_learn(shape, most_exact, monkeypatch):
    monkeypatch.setattr(reduction, "MOST_EXACT", most_exact)
    x = np.random.default_rng(0).normal(size=shape) * np.r_[9, 6, 4, np.ones(shape[1] - 3)]
    scores = reduction.leading_components(torch.from_numpy(x - x.mean(0)), 3, seeded())[0]
    np.testing.assert_allclose(scores.abs(), abs(PCA(3, svd_solver="full").fit_transform(x)), atol=1e-3)


def test_a_sample_covers_the_smallest_group():
    groups = torch.tensor([0] * 900 + [1] * 97 + [2] * 3)
    rows = covering_sample(groups, 100, 5, seeded())
    assert len(rows.unique()) == 100
    assert groups[rows].bincount()[2] == 3 < groups[rows].bincount()[1] < 25


def test_a_partition_is_extended_as_by_two_linear_discriminants():
    rng, labels = np.random.default_rng(0), np.arange(600) % 3
    x = rng.normal(size=(600, 4)) + 2 * np.eye(4)[labels]
    first = LinearDiscriminantAnalysis().fit(x[:60], labels[:60]).predict(x)
    found = extended(torch.from_numpy(x), torch.arange(60), torch.from_numpy(labels[:60]), 3)
    assert (found.numpy() == LinearDiscriminantAnalysis().fit(x, first).predict(x)).mean() > 0.99
