import numpy as np
import pytest
import torch

import torchclust as tc
from torchclust.inference import graphical_lasso


def scatter(n, p, seed=0):
    return torch.from_numpy(np.cov(np.random.default_rng(seed).normal(size=(p, n))))


def assert_sound(precision):
    assert torch.equal(precision, precision.mT)
    assert torch.linalg.eigvalsh(precision).min() > 0


def test_matches_r(golub, reference):
    correlations = torch.from_numpy(np.corrcoef(tc.MostVariable(100).fit_transform(golub.data).T))
    for case in reference["glasso_correlation_of_100_most_variable"]:
        usual, tight = (
            graphical_lasso(correlations, case["alpha"], case["penalize_diagonal"], tol=tol) for tol in (1e-5, 1e-10)
        )
        assert usual.objective.item() == pytest.approx(case["objective"], abs=1e-5 * 100)
        assert (tight.precision.triu(1) != 0).sum() == case["n_edges"]
        assert tight.precision.trace().item() == pytest.approx(case["trace"], rel=1e-5)


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("level", [0.05, 0.3, 0.7])
def test_optimality_conditions_in_a_batch_with_a_matrix_of_penalties(level, diagonal):
    batch = torch.stack([scatter(20, 40, seed) for seed in range(3)])
    alpha = torch.from_numpy(np.random.default_rng(0).uniform(0.5, 1, (40, 40))) * level / 1.5
    alpha = alpha + alpha.T
    result = graphical_lasso(batch, alpha, diagonal, tol=1e-11)
    alpha = alpha if diagonal else alpha.fill_diagonal_(0)
    slack, precision = torch.linalg.inv(result.precision) - batch, result.precision
    assert result.converged.all()
    assert_sound(precision)
    assert (slack.abs() <= alpha + 1e-4).all()
    assert ((slack - alpha * precision.sign())[precision != 0].abs() < 1e-4).all()


def test_a_warm_start_needs_no_steps():
    first = graphical_lasso(scatter(20, 30), 0.1, tol=1e-8)
    assert graphical_lasso(scatter(20, 30), 0.1, max_iter=0, warm_start=first).converged


def test_row_15_singular_or_stopped_early():
    x = np.random.default_rng(0).normal(size=(30, 5))
    x[1] = x[0]
    matrix = torch.from_numpy(np.cov(x))
    assert_sound(graphical_lasso(matrix, 0.01 * matrix.max()).precision)
    with pytest.warns(UserWarning, match="did not converge"):
        early = graphical_lasso(matrix, 0.01 * matrix.max(), max_iter=5)
    assert not early.converged
    assert_sound(early.precision)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_row_16_scale_keeps_the_zeros(scale):
    plain, scaled = graphical_lasso(scatter(20, 30), 0.2), graphical_lasso(scatter(20, 30) * scale, 0.2 * scale)
    assert torch.equal(plain.precision == 0, scaled.precision == 0)


def test_row_17_indefinite():
    with pytest.raises(ValueError, match="indefinite"):
        graphical_lasso(torch.tensor([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), 0.1)
