import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score, silhouette_score

from torchclust.inference.partition.consensus import cosine_silhouette
from torchclust.inference.partition.markers import describe
from torchclust.inference.partition.matching import adjusted_rand, majority
from torchclust.inference.partition.separation import separations

RNG = np.random.default_rng(0)
X, LABELS = torch.from_numpy(RNG.normal(size=(30, 6))), torch.tensor([0] * 15 + [1] * 14 + [2])


def test_the_indices_equal_scikit_learns():
    rows, other = torch.nn.functional.normalize(X), torch.from_numpy(RNG.integers(3, size=30))
    assert float(cosine_silhouette(rows, LABELS, 3)) == pytest.approx(silhouette_score(X, LABELS, metric="cosine"))
    assert float(adjusted_rand(LABELS, other, 3)) == pytest.approx(adjusted_rand_score(LABELS, other))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (RNG.normal(size=4000), 2 * (2 / (np.pi - 2)) ** 0.5),
        (RNG.uniform(-1, 1, 4000), 12**0.5),
        (RNG.normal(size=4000) + RNG.choice([-4, 4], 4000), 8),
    ],
)
def test_the_separation_of_two_halves_is_as_in_theory(values, expected):
    points = torch.from_numpy(values)
    assert float(separations(points[:, None], (points > 0).long(), 2)[0, 1]) == pytest.approx(expected, rel=0.03)


def test_noise_in_many_dimensions_neither_separates_nor_gives_a_signature():
    x, labels = torch.from_numpy(np.random.default_rng(1).normal(size=(60, 3000))), torch.arange(60) % 2
    assert float(separations(x, labels, 2)[0, 1]) < 1.5
    assert describe(x - x.mean(0), labels, 2, torch.Generator().manual_seed(0)).accuracy < 0.75


def test_a_cluster_that_wins_no_row_is_not_left_empty():
    votes = torch.tensor([[0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0]])
    assert majority(votes, torch.full((3,), 1 / 3), votes[0], 2)[0].tolist() == [0, 0, 0, 1]
