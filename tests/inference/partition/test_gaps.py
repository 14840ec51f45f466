import numpy as np
import pytest
import torch

from torchclust.inference.data.design import Design
from torchclust.inference.data.subsets import Subset
from torchclust.inference.partition.gaps import measure_gaps, needed_gap


def subset(rows, covariates=None):
    rows = torch.from_numpy(rows)
    return Subset(rows, Design.of(rows, None if covariates is None else torch.from_numpy(covariates)[rows]))


def gap(x, sides):
    return measure_gaps(torch.from_numpy(x), torch.from_numpy(sides).long(), [subset(np.arange(len(x)))])[0]


@pytest.mark.parametrize("p", [4, 200])
@pytest.mark.parametrize("adjusted", [False, True])
def test_pairs_of_unequal_sizes_measure_together_as_they_do_alone(p, adjusted):
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(5), [20, 9, 5, 2, 1])
    x = torch.from_numpy(rng.normal(size=(37, p)) + 3 * rng.normal(size=(5, p))[labels])
    covariates = np.stack([rng.normal(size=37), np.arange(37) < 10], 1) if adjusted else None
    pairs = [subset(np.flatnonzero(np.isin(labels, (a, b))), covariates) for a in range(5) for b in range(a)]
    together = measure_gaps(x, torch.from_numpy(labels), pairs)
    assert np.isfinite([each.width for each in together]).sum() == 3
    for pair, found in zip(pairs, together):
        (alone,) = measure_gaps(x, torch.from_numpy(labels), [pair])
        np.testing.assert_allclose([found.width, found.needed], [alone.width, alone.needed])
        np.testing.assert_allclose(found.positions, alone.positions, atol=1e-6)


def test_the_halves_of_a_gaussian_and_of_a_uniform_lie_as_far_apart_as_theory_says():
    rng = np.random.default_rng(0)
    normal, even = rng.normal(size=(4000, 1)), rng.uniform(-1, 1, (4000, 1))
    assert gap(normal, normal[:, 0] > 0).width == pytest.approx(2 * np.sqrt(2 / (np.pi - 2)), rel=0.03)
    assert gap(even, even[:, 0] > 0).width == pytest.approx(np.sqrt(12), rel=0.03)


def test_a_strong_trend_does_not_hide_a_gap():
    rng, sides = np.random.default_rng(0), np.arange(400) % 2
    x = rng.normal(size=(400, 5)) + 30 * rng.normal(size=(400, 1)) * [0, 1, 1, 0, 0] + 6 * np.outer(sides, np.eye(5)[0])
    found = gap(x, sides)
    assert found.width == pytest.approx(6, rel=0.1)
    assert found.positions[sides == 1].mean() - found.positions[sides == 0].mean() == pytest.approx(found.width)


def test_noise_in_many_dimensions_leaves_no_gap():
    assert gap(np.random.default_rng(0).normal(size=(30, 3000)), np.arange(30) % 2).width < 2


@pytest.mark.parametrize("n", [8, 30])
def test_even_gradients_seldom_reach_the_needed_width(n):
    def best_width(values):
        cuts = [(values[:size], values[size:]) for size in range(3, n - 2)]
        within, (low, high) = min(((len(a) * a.var() + len(b) * b.var(), (a, b)) for a, b in cuts), key=lambda e: e[0])
        return (high.mean() - low.mean()) / np.sqrt(within / (n - 2))

    widths = np.array([best_width(each) for each in np.sort(np.random.default_rng(1).random((1000, n)))])
    assert 0.015 < (widths > needed_gap(n)).mean() < 0.045
