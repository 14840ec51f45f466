"""Many data sets at once give what each gives alone."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.compatibility.own_families import Shifted
from tests.densities import DATA, NegativeBinomial, PoissonMixture
from tests.helpers import blobs, general_steps, noisy, standardized
from tests.inference.mixture.test_general_steps import FAMILIES, LowRank, Made
from torchclust import penalties as P
from torchclust.inference import fit_batch
from torchclust.inference.mixture import folds
from torchclust.models import DiagonalMixture, FactorMixture, PrecisionMixture, StudentMixture


class Root(P.Penalty):
    def forward(self, x):
        return self.strength * x.abs().sum() + x.square().sum()


class Looped(PoissonMixture):
    def components(self):
        assert self.log_rates.max().item() < 50
        return super().components()


SHIFTS = np.arange(8) // 2 == np.arange(60)[:, None] % 3
BLOBS = torch.stack([standardized(blobs(gap=0, seed=seed)[0] + 5 * SHIFTS) for seed in range(3)])


def resampled(x):
    generator = torch.Generator().manual_seed(0)
    return torch.from_numpy(x)[torch.randint(len(x), (3, len(x)), generator=generator)]


CASES = {
    "diag": (partial(DiagonalMixture, mean_penalty=2.0, covariance_penalty=1.0), BLOBS),
    "a penalty without a prox": (partial(DiagonalMixture, shared=True, mean_penalty=Root(2.0)), BLOBS),
    "full": (partial(PrecisionMixture, covariance_penalty=P.JointGraphical(1.0, 1.0)), BLOBS),
    "factor": (partial(FactorMixture, n_factors=1), BLOBS),
    "a user's family": (Shifted, BLOBS),
    "Poisson": (PoissonMixture, resampled(DATA[PoissonMixture])),
    "not mappable": (Looped, resampled(DATA[PoissonMixture])),
    "negative binomial": (NegativeBinomial, resampled(DATA[NegativeBinomial])),
}


def batch(model, x, **options):
    return fit_batch(model, x, generator=torch.Generator().manual_seed(0), **options)


def member(model, fits, place):
    return model.with_values({name: value[place] for name, value in fits.parameters.items()})


@general_steps
@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "em") for name in CASES), ("diag", "proximal"), ("Poisson", "proximal")]
)
def test_each_data_set_gets_the_fit_that_it_gets_alone(name, solver):
    factory, x = CASES[name]
    model = factory(3, x.shape[2]).double()
    before = {key: value.clone() for key, value in model.state_dict().items()}
    fits = batch(model, x, n_init=3, solver=solver)
    torch.testing.assert_close(model.state_dict(), before)
    assert fits.converged.all() and len(set(fits.objective.tolist())) == 3
    for place, rows in enumerate(x):
        alone, own = tc.PenalizedMixture(factory, 3, n_init=3, random_state=0).fit(rows), member(model, fits, place)
        assert adjusted_rand_score(alone.labels_, fits.labels[place]) == 1
        assert fits.objective[place].item() == pytest.approx(alone.objective_, abs=0.02)
        assert fits.objective[place].item() == pytest.approx(-own.loss(rows).item(), rel=1e-9)
        assert torch.equal(fits.labels[place], own.responsibilities(rows).argmax(1))
        assert torch.equal(fits.support[place], own.support())


@general_steps
def test_missing_cells_frozen_parameters_and_float32():
    x = BLOBS.float().clone()
    x[0, ::4, 1] = torch.nan
    frozen = DiagonalMixture(3, 8, shared=True)
    frozen.departures.requires_grad_(False).fill_(-1.0)
    for model in (DiagonalMixture(3, 8), StudentMixture(3, 8), frozen):
        fits = batch(model, x, n_init=2)
        losses = torch.stack([member(model, fits, place).loss(rows) for place, rows in enumerate(x)])
        torch.testing.assert_close(-fits.objective.float(), losses, rtol=1e-5, atol=0)
        assert all(adjusted_rand_score(np.arange(60) % 3, own) > 0.9 for own in fits.labels)
    assert (fits.parameters["departures"] == -1).all()


def test_parameters_in_submodules_and_blocks_of_data_sets(monkeypatch):
    torch.manual_seed(0)
    x, model = CASES["Poisson"][1][:2], LowRank(3, 12).double()
    together = batch(model, x, n_init=1)
    monkeypatch.setattr("torchclust.inference.mixture.batch.task_budget", lambda device: 1)
    torch.testing.assert_close(batch(model, x, n_init=1).objective, together.objective, rtol=1e-5, atol=0)
    assert together.parameters["decoder.weight"].shape == (2, 12, 2)


def test_a_data_set_without_clusters_is_flagged_and_spoils_no_other():
    x = BLOBS.clone()
    x[1] = 0
    model = DiagonalMixture(3, 8).double()
    fits = batch(model, x)
    assert fits.converged.tolist() == [True, False, True] and not fits.support[1].any()
    torch.testing.assert_close(fits.objective[::2], batch(model, BLOBS).objective[::2], rtol=1e-6, atol=0)
    assert not batch(model, BLOBS, max_iter=1).converged.any()
    assert not batch(DiagonalMixture(1, 8).double(), BLOBS).labels.any()


def test_a_density_that_shrinks_onto_repeated_values_is_flagged():
    x = BLOBS.clone()
    x[1, :, 7] = 0
    assert batch(Made(FAMILIES["Normal"], 3, 8).double(), x, n_init=1, max_iter=100).converged.tolist() == [1, 0, 1]


def spoiled(value):
    x = CASES["Poisson"][1].clone()
    x[2, 5, 1] = value
    return x


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (spoiled(1)[0], {}, r"pass x\[None\]"),
        (spoiled(1).numpy(), {}, "torch.as_tensor"),
        (spoiled(1)[:, :2], {}, "too few for 3 clusters"),
        (spoiled(torch.inf), {}, r"x\[2, 5, 1\] is inf"),
        (spoiled(-1), {}, "data set 2, row 5, column 1 holds -1"),
        (spoiled(1), {"n_init": 0}, "at least 1"),
        (spoiled(1), {"solver": "newton"}, "solver must be"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        batch(PoissonMixture(3, 12), x, **options)


@noisy
@pytest.mark.parametrize(
    ("settings", "x", "is_stacked"),
    [
        ({"covariance_type": "tied", "mean_strengths": [1.0, 4.0], "covariance_strengths": [5.0]}, blobs(61)[0], True),
        ({"model": NegativeBinomial, "strengths": {"values": [5, 20]}}, DATA[NegativeBinomial][:89], True),
        ({"mean_strengths": 3, "covariance_strengths": [1]}, np.where(np.eye(61, 8)[::-1], np.nan, blobs(61)[0]), True),
        ({"model": StudentMixture, "strengths": {"means": [1, 4]}}, blobs(61)[0], False),
    ],
)
def test_folds_in_one_batch_score_as_they_do_in_turn(settings, x, is_stacked, monkeypatch):
    search, calls = tc.MixtureSearch(2, criterion="cv", n_init=2, tol=1e-9, random_state=0, **settings), []
    fit_stacked = folds.fit_stacked
    monkeypatch.setattr(folds, "fit_stacked", lambda *arguments: calls.append(1) or fit_stacked(*arguments))
    weights = 1 + np.arange(len(x)) % 2
    together = search.fit(x, sample_weight=weights).results_
    assert bool(calls) == is_stacked
    monkeypatch.setattr(folds.Folds, "_stack", None)
    pd.testing.assert_frame_equal(search.fit(x, sample_weight=weights).results_, together, rtol=1e-4)
