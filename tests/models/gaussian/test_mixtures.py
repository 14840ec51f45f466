import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from tests.helpers import dense_covariances, every_kind, module
from torchclust.models import Chunk, DiagonalMixture


def rows(n=7, p=4):
    return torch.from_numpy(np.random.default_rng(1).normal(size=(n, p)))


def by_scipy(model, x, columns=slice(None)):
    parts = zip(model.weights.tolist(), model.means.detach().numpy(), dense_covariances(model))
    return logsumexp(
        [np.log(w) + multivariate_normal(m[columns], c[columns][:, columns]).logpdf(x) for w, m, c in parts], 0
    )


@every_kind
@pytest.mark.parametrize("p", [4, 77])
def test_density_matches_scipy(kind, p):
    model, x = module(kind, 3, p), rows(p=p)
    np.testing.assert_allclose(model.log_prob(x).detach(), by_scipy(model, x.numpy()))


def test_missing_cells_are_integrated_out():
    model, x = module("diag"), rows()
    x[:, 1] = torch.nan
    np.testing.assert_allclose(model.log_prob(x).detach(), by_scipy(model, x[:, [0, 2, 3]].numpy(), [0, 2, 3]))


@every_kind
def test_modules_are_pure_and_ordinary(kind):
    model, x = module(kind, mean_penalty=2.0, covariance_penalty=0.5), rows().requires_grad_()
    before, names = copy.deepcopy(model.state_dict()), set(vars(model))
    loss = model.loss(x)
    loss.backward()
    sizes = model.means.abs().sum(), getattr(model, model.covariance_parameter).abs().sum()
    torch.testing.assert_close(loss, 2 * sizes[0] + 0.5 * sizes[1] - model.log_prob(x).sum())
    assert all(value.grad.abs().sum() > 0 for value in [x, *model.parameters()])
    assert torch.autograd.gradcheck(model.log_prob, x)
    assert set(vars(model)) == names
    torch.testing.assert_close(model.state_dict(), before)
    torch.testing.assert_close(pickle.loads(pickle.dumps(model)).loss(x), loss)
    torch.testing.assert_close(model.float().loss(x.float()), loss.float())


@every_kind
def test_statistics_add_up(kind):
    model, x = module(kind, p=60), rows(20, 60)
    with torch.no_grad():
        step = model.accumulator(model.current())
        whole, parts = step(Chunk(x)), step(Chunk(x[:7])) + step(Chunk(x[7:]))
        torch.testing.assert_close(vars(parts), vars(whole))
        if kind == "full":
            torch.testing.assert_close(
                whole.moments["products"], torch.einsum("nk,ni,nj->kij", model.responsibilities(x), x, x)
            )


@every_kind
def test_samples_have_the_models_moments(kind):
    model = module(kind)
    x, labels = model.sample(40_000, torch.Generator().manual_seed(0))
    for k, covariance in enumerate(dense_covariances(model)):
        np.testing.assert_allclose(x[labels == k].T.cov(), covariance, atol=0.08)
        np.testing.assert_allclose(x[labels == k].mean(0), model.means[k].detach(), atol=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_row_25_far_clusters_do_not_underflow(dtype):
    model = DiagonalMixture(2, 500, dtype=dtype)
    model.assign({"means": torch.tensor([[0.0], [1.0]]), "departures": torch.tensor(0.01).log()})
    for log_prob in (model.log_prob, model.distribution().log_prob):
        x = torch.zeros(500, dtype=dtype, requires_grad=True)
        value = log_prob(x)
        assert value.item() == pytest.approx(691.13, abs=0.02)
        assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(value, [x, *model.parameters()]))
