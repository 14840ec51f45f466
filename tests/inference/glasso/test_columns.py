"""The sweeps over columns, against the ascent that they spare."""

import pytest
import torch

from torchclust.inference import graphical_lasso, joint_graphical_lasso
from torchclust.inference.glasso import dual

WIDTH = 70


def covariances(count, n_rows=15):
    """Few rows under one factor, with variances that differ between the classes and the features."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, n_rows, WIDTH, generator=generator) + torch.randn(count, n_rows, 1, generator=generator)
    x = (x * torch.randn(count, 1, WIDTH, generator=generator).mul(0.3).exp()).double()
    return x.mT @ x / n_rows


def uneven_alphas():
    alphas = torch.full((WIDTH, WIDTH), 0.3).double()
    alphas[:3, :3], alphas[10:20, 30:40], alphas[30:40, 10:20] = 0, 1e6, 1e6
    return alphas


PROBLEMS = {
    "single": lambda **options: graphical_lasso(covariances(2), 0.3, **options),
    "a free diagonal": lambda **options: graphical_lasso(covariances(1), 0.4, False, **options),
    "free and forbidden entries": lambda **options: graphical_lasso(covariances(1), uneven_alphas(), **options),
    "fused": lambda **options: joint_graphical_lasso(covariances(2), 0.3, 0.05, **options),
    "five, weighted": lambda **options: joint_graphical_lasso(
        covariances(5), 0.8, 0.1, weights=[1, 2, 3, 4, 5], **options
    ),
    "no fusion": lambda **options: joint_graphical_lasso(covariances(3), 0.4, 0.0, **options),
}


@pytest.fixture
def inverses(monkeypatch):
    calls, invert = [], dual.invert
    monkeypatch.setattr(dual, "invert", lambda *arguments: calls.append(1) or invert(*arguments))
    return calls


@pytest.mark.parametrize("name", PROBLEMS)
def test_sweeps_reach_the_ascents_solution_with_hardly_a_factorization(name, inverses, monkeypatch):
    found, n_inverses = PROBLEMS[name](), len(inverses)
    monkeypatch.setenv("TORCHCLUST_KERNELS", "reference")
    expected = PROBLEMS[name](tol=1e-9)
    assert found.converged.all() and n_inverses <= 9 < len(inverses) / 4
    torch.testing.assert_close(found.objective, expected.objective, rtol=0, atol=3 * WIDTH * 1e-5)
    torch.testing.assert_close(found.precision, expected.precision, rtol=0, atol=0.02)
    assert ((found.precision == 0) == (expected.precision == 0)).double().mean() > 0.99


def test_a_dense_solution_is_left_to_the_ascent(inverses):
    found = graphical_lasso(covariances(1, 300), 0.002)
    assert found.converged.all() and len(inverses) > 4 and (found.precision != 0).double().mean() > 0.8
