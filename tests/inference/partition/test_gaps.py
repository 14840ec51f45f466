import numpy as np
import pytest
import torch

from torchclust.inference.data.design import Design, components
from torchclust.inference.partition.gaps import measure_gaps, needed_gap


def gaps(x, labels, covariates=None):
    x, labels = torch.from_numpy(x), torch.from_numpy(labels).long()
    design = Design.of(x, None if covariates is None else torch.from_numpy(covariates))
    scores = torch.mul(*components(design.residuals(x)))
    return measure_gaps(scores, labels, int(labels.max()) + 1, design), scores.numpy()


def gap(x, sides):
    return float(gaps(x, sides)[0].widths[0, 1])


@pytest.mark.parametrize("p", [4, 200])
@pytest.mark.parametrize("adjusted", [False, True])
def test_the_mean_margins_equal_those_of_fitting_again_without_each_row(p, adjusted):
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(4), [20, 9, 5, 2])
    covariates = np.stack([rng.normal(size=36), np.arange(36) % 2], 1) if adjusted else None
    found, x = gaps(rng.normal(size=(36, p)) + 3 * rng.normal(size=(4, p))[labels], labels, covariates)
    terms = np.eye(4)[labels] if covariates is None else np.c_[np.eye(4)[labels], covariates]
    ridge, margins = np.quantile((x**2).sum(0), 0.5, method="lower"), np.zeros((36, 4))
    for row, own in enumerate(labels):
        rest = np.arange(36) != row
        fitted = np.linalg.lstsq(terms[rest], x[rest])[0]
        errors = x - terms @ fitted
        inverse = np.linalg.inv(errors[rest].T @ errors[rest] + ridge * np.eye(x.shape[1]))
        for other in set(range(4)) - {own}:
            apart = fitted[own] - fitted[other]
            margins[row, other] = (errors[row] + apart / 2) @ inverse @ apart / np.sqrt(apart @ inverse @ apart)
    means = np.stack([margins[labels == each].mean(0) for each in range(4)])
    measured = found.widths.isfinite().numpy()
    assert measured.sum() == 6
    np.testing.assert_allclose((found.widths * found.spreads)[measured], (means + means.T)[measured], rtol=1e-6)


def test_in_one_dimension_a_gap_is_the_usual_effect_size():
    x, sides = np.array([[0.0], [1], [3], [20], [21], [23]]), np.arange(6) // 3
    assert gap(x, sides) == pytest.approx((x[3:].mean() - x[:3].mean()) / x[:3].std(ddof=1), rel=0.01)


def test_adjusting_for_a_batch_leaves_the_gap_as_it_is_without_one():
    rng, sides, batch = np.random.default_rng(0), np.arange(300) % 2, np.arange(300.0)[:, None] // 6 % 2
    x = rng.normal(size=(300, 3)) + 6 * np.outer(sides, [1, 0, 0])
    assert float(gaps(x + 9 * batch, sides, batch)[0].widths[0, 1]) == pytest.approx(gap(x, sides), rel=0.02)


def test_the_halves_of_a_gaussian_and_of_a_uniform_lie_as_far_apart_as_theory_says():
    rng = np.random.default_rng(0)
    normal, even = rng.normal(size=(4000, 1)), rng.uniform(-1, 1, (4000, 1))
    assert gap(normal, normal[:, 0] > 0) == pytest.approx(2 * np.sqrt(2 / (np.pi - 2)), rel=0.03)
    assert gap(even, even[:, 0] > 0) == pytest.approx(np.sqrt(12), rel=0.03)


def test_a_strong_trend_does_not_hide_a_gap():
    rng, sides = np.random.default_rng(0), np.arange(400) % 2
    x = rng.normal(size=(400, 5)) + 30 * rng.normal(size=(400, 1)) * [0, 1, 1, 0, 0] + 6 * np.outer(sides, np.eye(5)[0])
    assert gap(x, sides) == pytest.approx(6, rel=0.1)


def test_noise_in_many_dimensions_leaves_no_gap():
    assert gap(np.random.default_rng(0).normal(size=(30, 3000)), np.arange(30) % 2) < 2


@pytest.mark.parametrize("n", [8, 30])
def test_even_gradients_seldom_reach_the_needed_width(n):
    def best_width(values):
        cuts = [(values[:size], values[size:]) for size in range(3, n - 2)]
        within, (low, high) = min(((len(a) * a.var() + len(b) * b.var(), (a, b)) for a, b in cuts), key=lambda e: e[0])
        return (high.mean() - low.mean()) / np.sqrt(within / (n - 2))

    widths = np.array([best_width(each) for each in np.sort(np.random.default_rng(1).random((1000, n)))])
    assert 0.015 < (widths > needed_gap(n)).mean() < 0.045
