import numpy as np
import pytest
import torch

from torchclust.inference.data.design import Design
from torchclust.inference.partition.gaps import measure_gap, needed_gap


def gap(x, sides):
    points = torch.from_numpy(x)
    return measure_gap(points, torch.from_numpy(sides).long(), Design.of(points))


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
