"""The quicker E-steps, against the models' own."""

from functools import partial

import numpy as np
import pytest
import torch

import torchclust as tc
from torchclust.inference.data.rows import Rows
from torchclust.inference.kernels import array_steps
from torchclust.inference.mixture.families import DiagonalFamily
from torchclust.inference.mixture.families.whitened import WhitenedSteps
from torchclust.inference.mixture.fitting import fit_each
from torchclust.inference.mixture.loop import solve
from torchclust.inference.mixture.plan import plan_for
from torchclust.inference.mixture.state import Solver, state_of
from torchclust.models import Chunk, DiagonalMixture, PrecisionMixture

MODELS = {
    "diag": DiagonalMixture,
    "tied_diag": partial(DiagonalMixture, shared=True),
    "linear": partial(DiagonalMixture, variance_scheme="linear"),
    "full": PrecisionMixture,
}


def rows_of(n, p, dtype=torch.float64):
    x = torch.randn(n, p, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return x + (torch.arange(n) % 3)[:, None]


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
@pytest.mark.parametrize(("n", "p", "weighted"), [(8192, 1, False), (9001, 53, True)])
def test_numpy_gives_the_statistics_of_torch(kind, dtype, tolerance, n, p, weighted):
    plan, generator = plan_for(MODELS[kind](3, p, dtype=dtype)), torch.Generator().manual_seed(1)
    weights = (torch.arange(n) % 4).to(dtype) / 2 if weighted else None
    rows = Rows(Chunk(rows_of(p, n, dtype).T, weights))  # Its memory is in the order of the columns.
    parameters = {
        name: value.detach() + torch.rand(2, *value.shape, generator=generator, dtype=dtype) / (2 * p)
        for name, value in plan.model.current().items()
    }
    assert "in NumPy" in plan.describe("em", rows)
    found, expected = plan.steps.e_step(rows, parameters, 500), plan.model.accumulator(parameters)(rows.data)
    torch.testing.assert_close(vars(found), vars(expected), rtol=tolerance, atol=tolerance * 10)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_a_fit_is_the_same_on_either_path(kind, monkeypatch):
    x, model = rows_of(9000, 4), tc.PenalizedGaussianMixture(3, covariance_type=kind, n_init=2, random_state=0)
    means, steps = model.fit(x).means_, model.n_iter_
    assert "in NumPy" in model.plan_
    monkeypatch.setenv("TORCHCLUST_KERNELS", "reference")
    np.testing.assert_allclose(model.fit(x).means_, means, atol=1e-8)
    assert model.n_iter_ == steps and "NumPy" not in model.plan_


def test_missing_cells_labels_and_subclasses_keep_their_own_e_step(monkeypatch):
    class OwnModel(DiagonalMixture):
        pass

    class OwnFamily(DiagonalFamily):
        pass

    monkeypatch.setattr(array_steps.ArrayStep, "__call__", lambda *_: 1 / 0)
    x, model = rows_of(9000, 2), DiagonalMixture(3, 2).double()
    steps, batch = plan_for(model).steps, state_of(model).parameters
    with pytest.raises(ZeroDivisionError):
        steps.e_step(Rows(Chunk(x)), batch, 500)
    chunks = Chunk.of(x.masked_fill(x > 4, torch.nan)), Chunk(x, labels=torch.arange(9000) % 3 - 1), Chunk(x), Chunk(x)
    for own, chunk in zip((steps, steps, plan_for(OwnModel(3, 2).double()).steps, OwnFamily(model)), chunks):
        assert own.e_step(Rows(chunk), batch, 500).counts.sum().item() == pytest.approx(9000)


@pytest.mark.parametrize("rank", [2, 6])
def test_whitened_fits_are_those_of_the_tied_model(rank):
    x = rows_of(90, 6)
    z = torch.linalg.svd(x - x.mean(0), full_matrices=False).U * 90**0.5
    starts = torch.randint(3, (4, 90), generator=torch.Generator().manual_seed(0))
    solver, rows = Solver(tol=-1, max_iter=8), Rows.as_own_sample(Chunk(z))
    tied = plan_for(PrecisionMixture(3, rank, shared=True, dtype=z.dtype))
    expected = fit_each(tied, Chunk(z[:, :rank]), starts, solver)
    steps = WhitenedSteps(PrecisionMixture(3, 6, shared=True, dtype=z.dtype))
    found = solve(steps, rows, steps.start_on(rows, starts, (torch.arange(6) < rank).expand(4, -1)), solver)
    torch.testing.assert_close(found.parameters["means"][..., :rank], expected.parameters["means"], rtol=0, atol=0.01)
    torch.testing.assert_close(found.objective.diff(), expected.objective.diff(), rtol=0, atol=0.02)
