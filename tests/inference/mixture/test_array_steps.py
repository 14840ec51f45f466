"""The quicker E-steps, against the models' own."""

import numpy as np
import pytest
import torch

import torchclust as tc
from torchclust.inference.data.rows import Rows
from torchclust.inference.mixture.closed_form import ClosedFormFamily
from torchclust.inference.mixture.families import DiagonalFamily, PrecisionFamily, array_steps
from torchclust.inference.mixture.families.whitened import WhitenedFamily
from torchclust.inference.mixture.fitting import Solver, fit_each, resume
from torchclust.models import Chunk, DiagonalMixture, PrecisionMixture

FAMILIES = {
    "diag": lambda p, dtype: DiagonalFamily(DiagonalMixture(3, p, dtype=dtype)),
    "tied_diag": lambda p, dtype: DiagonalFamily(DiagonalMixture(3, p, shared=True, dtype=dtype)),
    "linear": lambda p, dtype: DiagonalFamily(DiagonalMixture(3, p, variance_scheme="linear", dtype=dtype)),
    "full": lambda p, dtype: PrecisionFamily(PrecisionMixture(3, p, dtype=dtype)),
}


def rows_of(n, p, dtype=torch.float64):
    x = torch.randn(n, p, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return x + (torch.arange(n) % 3)[:, None]


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
@pytest.mark.parametrize(("n", "p", "weighted"), [(8192, 1, False), (9001, 53, True)])
def test_numpy_gives_the_statistics_of_torch(kind, dtype, tolerance, n, p, weighted):
    family, generator = FAMILIES[kind](p, dtype), torch.Generator().manual_seed(1)
    weights = (torch.arange(n) % 4).to(dtype) / 2 if weighted else None
    rows = Rows(Chunk(rows_of(p, n, dtype).T, weights))  # Its memory is in the order of the columns.
    parameters = {
        name: value.detach() + torch.rand(2, *value.shape, generator=generator, dtype=dtype) / (2 * p)
        for name, value in family.model.current().items()
    }
    assert family._takes_array_step(rows)
    found, expected = family.e_step(rows, parameters, 500), ClosedFormFamily.e_step(family, rows, parameters, 500)
    torch.testing.assert_close(vars(found), vars(expected), rtol=tolerance, atol=tolerance * 10)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_a_fit_is_the_same_on_either_path(kind, monkeypatch):
    x, model = rows_of(9000, 4), tc.PenalizedGaussianMixture(3, covariance_type=kind, n_init=2, random_state=0)
    means, steps = model.fit(x).means_, model.n_iter_
    monkeypatch.setattr(array_steps, "FEWEST_ROWS", 10**9)
    np.testing.assert_allclose(model.fit(x).means_, means, atol=1e-8)
    assert model.n_iter_ == steps


def test_missing_cells_labels_and_subclasses_keep_their_own_e_step():
    class OwnModel(DiagonalMixture):
        pass

    class OwnFamily(DiagonalFamily):
        pass

    x, family = rows_of(9000, 2), FAMILIES["diag"](2, torch.float64)
    assert not family._takes_array_step(Rows(Chunk.of(x.masked_fill(x > 4, torch.nan))))
    assert not family._takes_array_step(Rows(Chunk(x, labels=torch.arange(9000) % 3 - 1)))
    for other in (DiagonalFamily(OwnModel(3, 2)), OwnFamily(family.model)):
        assert not other._takes_array_step(Rows(Chunk(x)))


@pytest.mark.parametrize("rank", [2, 6])
def test_whitened_fits_are_those_of_the_tied_model(rank):
    x = rows_of(90, 6)
    z = torch.linalg.svd(x - x.mean(0), full_matrices=False).U * 90**0.5
    starts = torch.randint(3, (4, 90), generator=torch.Generator().manual_seed(0))
    solver, rows = Solver(tol=-1, max_iter=8), Rows.as_own_sample(Chunk(z))
    tied = PrecisionFamily(PrecisionMixture(3, rank, shared=True, dtype=z.dtype))
    expected = fit_each(tied, Chunk(z[:, :rank]), starts, solver)
    family = WhitenedFamily(PrecisionMixture(3, 6, shared=True, dtype=z.dtype))
    found = resume(family, rows, family.start_on(rows, starts, (torch.arange(6) < rank).expand(4, -1)), solver)
    torch.testing.assert_close(found.parameters["means"][..., :rank], expected.parameters["means"], rtol=0, atol=0.01)
    torch.testing.assert_close(found.objective.diff(), expected.objective.diff(), rtol=0, atol=0.02)
