"""Users' models and batches of data sets, beside plain PyTorch and our closed forms, timed in the same run."""

import copy
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.models import BaseMixture

from . import own_models, plain_fits
from .common import TIMES, Table, row, run, timed
from .figures import shown

SHAPES = {
    "Poisson": (2000, 1000),
    "Student": (2000, 1000),
    "NegativeBinomial": (1000, 500),
    "Gumbel": (500, 300),
    "Laplace": (500, 300),
}

LOOPED_SETS = 100
"""A loop is timed on so many of the data sets, and its time is scaled up."""


def _our_em(model: BaseMixture, x: torch.Tensor) -> float:
    tc.inference.fit_mixture(model, x, tol=1e-7)
    return -model.loss(x).item()


def _from_start(fit: Callable[[BaseMixture, torch.Tensor], float], start: BaseMixture, x: torch.Tensor) -> float:
    return fit(copy.deepcopy(start), x)


@shown({"Model": "{task}"} | TIMES | {"Gain": "{gain}", "Seconds of a default fit": "{default_s}"})
def beside_adam(options: Namespace) -> Table:
    """Both sides fit K = 4 from one start, which is not timed. `gain` is our objective less Adam's."""
    for name, shape in SHAPES.items():
        x = own_models.rows_for(name, *((200, 100) if options.quick else shape))
        estimator = partial(tc.PenalizedMixture, getattr(own_models, name), 4, random_state=0)
        start, rows = estimator(n_init=1, max_iter=1).fit(x).module_, torch.from_numpy(x)
        (ours, found), (theirs, expected) = (
            timed(partial(_from_start, fit, start, rows), 2) for fit in (_our_em, plain_fits.adam)
        )
        more = {"gain": found - expected, "default_s": timed(partial(estimator().fit, x))[0]}
        yield row(f"{name}, {len(x)} x {x.shape[1]}", "Adam", ours, theirs, "", **more)


@shown({"Data": "{task}", "Seconds as a new model": "{ours_s}", "With closed forms": "{peer_s}"})
def beside_closed_forms(options: Namespace) -> Table:
    xie = np.asarray(tc.datasets.make_xie(2, random_state=0).data)
    cases = [((xie - xie.mean(0)) / xie.std(0), 2), (own_models.rows_for("Diagonal", 500, 300), 4)]
    for x, size in cases + ([] if options.quick else [(own_models.rows_for("Diagonal", 2000, 1000), 4)]):
        estimators = tc.PenalizedMixture(own_models.Diagonal, size), tc.PenalizedGaussianMixture(size)
        (ours, own), (theirs, closed) = (
            timed(partial(each.set_params(random_state=0).fit, x), 3) for each in estimators
        )
        task = f"{len(x)} x {x.shape[1]}"
        yield row(task, "our closed forms", ours, theirs, "0.33", gain=own.objective_ - closed.objective_)


@shown({"Model": "{task}"} | TIMES | {"Same labels": "{same:.0%}"})
def batches(options: Namespace) -> Table:
    """Data sets of 100 x 50 with three clusters. `same` is the share whose labels are those of the loop."""
    rng, count = np.random.default_rng(0), 40 if options.quick else 500
    shifts = np.arange(50) // 5 == np.arange(100)[:, None] % 3
    x = rng.normal(size=(count, 100, 50)) + 1.5 * shifts
    cases = {
        "diag": (
            (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True),
            tc.models.DiagonalMixture(3, 50, mean_penalty=8.0, covariance_penalty=6.0),
            partial(tc.PenalizedGaussianMixture, 3, mean_penalty=8.0, covariance_penalty=6.0),
        ),
        "Poisson": (
            rng.poisson(np.exp(1 + 0.9 * shifts), x.shape).astype(float),
            own_models.Poisson(3, 50),
            partial(tc.PenalizedMixture, own_models.Poisson, 3),
        ),
    }
    for name, (sets, model, estimator) in cases.items():
        arguments = model.double(), torch.from_numpy(sets)
        ours, fits = timed(partial(tc.inference.fit_batch, *arguments, generator=torch.Generator().manual_seed(0)), 3)
        singles = [estimator(tol=1e-7, random_state=0) for _ in sets[:LOOPED_SETS]]
        looped = sum(timed(partial(single.fit, rows))[0] for single, rows in zip(singles, sets))
        same = np.mean([adjusted_rand_score(fit.labels_, labels) == 1 for fit, labels in zip(singles, fits.labels)])
        yield row(name, "our loop", ours, looped * count / len(singles), "10", same=same)


if __name__ == "__main__":
    run(__doc__, beside_adam, beside_closed_forms, batches, has_quick=True)
