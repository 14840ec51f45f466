"""SciPy's LAPACK against torch's."""

import pytest
import torch

from torchclust.inference import graphical_lasso, joint_graphical_lasso
from torchclust.inference.glasso.dual import log_determinant
from torchclust.inference.kernels import invert, lapack


def covariances(count, width, dtype=torch.float64):
    x = torch.randn(count, width, 2 * width, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return (x + x.roll(1, 1)) @ (x + x.roll(1, 1)).mT / width


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inverses_and_failures_are_those_of_torch(dtype, monkeypatch):
    matrices = (covariances(4, 150, dtype) + torch.eye(150)).view(2, 2, 150, 150)
    matrices[0, 1, 70, 70] = -1
    monkeypatch.setattr(lapack, "LAPACK_WIDTH", 1)
    value, factor = log_determinant(matrices.clone(), torch.ones(2, 2).double())
    inverse = invert(factor, value.isfinite())
    assert value.tolist() == [-torch.inf, pytest.approx(float(matrices[1].logdet().sum()), rel=1e-5)]
    torch.testing.assert_close(inverse, torch.stack([torch.eye(150).expand(2, -1, -1), matrices[1].inverse()]))


@pytest.mark.parametrize("solve", [lambda s: graphical_lasso(s, 0.2), lambda s: joint_graphical_lasso(s, 0.1, 0.1)])
def test_solutions_agree_and_the_input_is_left_alone(solve, monkeypatch):
    scatter = covariances(2, 70)
    expected = solve(scatter)
    monkeypatch.setattr(lapack, "LAPACK_WIDTH", 1)
    found = solve(scatter)
    assert found.converged.all() and torch.equal(scatter, covariances(2, 70))
    torch.testing.assert_close(found.objective, expected.objective, rtol=0, atol=70 * 2e-5)
    torch.testing.assert_close(found.precision, expected.precision, rtol=0, atol=0.01)
