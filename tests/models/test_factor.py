import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import torchclust as tc
from tests.helpers import blobs
from torchclust.inference import fit_factor_model
from torchclust.inference.significance.spectrum import soft_threshold_for
from torchclust.models import FactorModel, theoretical_cluster_index
from torchclust.penalties import Ridge, Trace

VALUES = torch.tensor([30.0, 9, 4, 2, 1.2, 0.5, 0, 0], dtype=torch.float64)


@pytest.mark.parametrize("threshold", [0.0, 0.7, 5.0])
def test_autograd_matches_the_closed_form(threshold):
    for solver in ("auto", "proximal"):
        model = FactorModel(VALUES, 1.0, Trace(threshold))
        model.spectrum.data.zero_()
        assert fit_factor_model(model, solver=solver).converged
        torch.testing.assert_close(model.eigenvalues, (VALUES - threshold).clamp_min(1), rtol=1e-5, atol=0)


def test_limits_on_rank_and_trace():
    model = FactorModel(VALUES, 1.0)
    fit_factor_model(model, rank=2)
    np.testing.assert_allclose(model.eigenvalues.detach(), [30, 9, 1, 1, 1, 1, 1, 1])
    fit_factor_model(model, trace_budget=2.0)
    budget = {"type": "ineq", "fun": lambda w: 2 - w.sum()}
    best = minimize(
        lambda w: ((1 - w) * VALUES.numpy() - np.log(1 - w)).sum(),
        np.zeros(8),
        bounds=[(0, 0.999)] * 8,
        constraints=budget,
        tol=1e-13,
    )
    np.testing.assert_allclose(model.spectrum.detach(), best.x, atol=1e-5)


def test_the_soft_threshold_beats_a_fine_grid():
    grid = torch.linspace(0, 30, 30_000).double()[:, None]
    spectra = (VALUES - grid).clamp_min(1)
    allowed = theoretical_cluster_index(spectra[spectra.sum(1) >= VALUES.sum()])
    ours = theoretical_cluster_index((VALUES - soft_threshold_for(VALUES, 1.0)).clamp_min(1))
    assert allowed.min() - 1e-4 < ours <= allowed.min() + 1e-12


def test_density_is_a_dense_gaussian():
    x = torch.from_numpy(blobs(6, 10)[0])
    model = FactorModel.from_data(x, 0.8)
    values, vectors = np.linalg.eigh(np.cov(x.T))
    expected = multivariate_normal(x.mean(0), vectors * np.maximum(values, 0.8) @ vectors.T).logpdf(x)
    np.testing.assert_allclose(model.distribution().log_prob(x).detach(), expected)


def test_sigclust_takes_a_penalty_on_the_spectrum():
    result = tc.sigclust(blobs(30, 40)[0], penalty=Ridge(3.0), n_sim=20, noise=1.0, random_state=0)
    fitted, sample = result.null_eigenvalues[:5], result.sample_eigenvalues[:5]
    np.testing.assert_allclose(sample - fitted, 3.0 * (1 - 1 / fitted), atol=1e-4)  # Stationarity.
