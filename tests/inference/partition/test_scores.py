import networkx
import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score, silhouette_score

from torchclust.inference.partition.levels import cosine_silhouettes, modularity
from torchclust.inference.partition.markers import describe
from torchclust.inference.partition.matching import adjusted_rand, majority

RNG = np.random.default_rng(0)
X, LABELS = torch.from_numpy(RNG.normal(size=(30, 6))), torch.tensor([0] * 15 + [1] * 14 + [2])


def test_the_indices_equal_scikit_learns():
    rows, other = torch.nn.functional.normalize(X), torch.from_numpy(RNG.integers(3, size=30))
    assert float(cosine_silhouettes(rows, LABELS, 3).mean()) == pytest.approx(
        silhouette_score(X, LABELS, metric="cosine")
    )
    assert float(adjusted_rand(LABELS, other, 3)) == pytest.approx(adjusted_rand_score(LABELS, other))


def test_the_modularity_equals_that_of_networkx():
    graph = networkx.karate_club_graph()
    labels = np.arange(34) % 3
    expected = networkx.community.modularity(graph, [np.flatnonzero(labels == each) for each in range(3)])
    assert modularity(networkx.to_scipy_sparse_array(graph).tocoo(), labels) == pytest.approx(expected)


def test_noise_in_many_dimensions_gives_no_signature():
    x, labels = torch.from_numpy(np.random.default_rng(1).normal(size=(60, 3000))), torch.arange(60) % 2
    assert describe(x - x.mean(0), labels, 2, torch.Generator().manual_seed(0)).accuracy < 0.75


def test_a_cluster_that_wins_no_row_is_not_left_empty():
    votes = torch.tensor([[0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0]])
    assert majority(votes, torch.full((3,), 1 / 3), votes[0], 2)[0].tolist() == [0, 0, 0, 1]
