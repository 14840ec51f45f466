"""Users' models and batches of data sets, beside an earlier release and our closed forms, timed in the same run."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from . import own_models
from .common import Table, row, run, timed
from .releases import ROOT, SECOND, release, seconds

CASES = {
    "Poisson": ((2000, 1000), "20"),
    "Student": ((2000, 1000), "5"),
    "NegativeBinomial": ((1000, 500), "5"),
    "Gumbel": ((500, 300), "5"),
    "Laplace": ((500, 300), "5"),
}

LOOPED_SETS = 100
"""A loop is timed on so many of the data sets, and its time is scaled up."""


def beside_release(options: Namespace) -> Table:
    """Default fits with K = 4, each in a fresh process. `gain` is our objective less the release's."""
    with release(SECOND) as old:
        for name, (shape, target) in CASES.items():
            x = own_models.rows_for(name, *((200, 100) if options.quick else shape))
            call = f"print(tc.PenalizedMixture(own.{name}, 4, random_state=0).fit(x).objective_)"
            (objective, ours), (*earlier, theirs) = (seconds(code, x, call) for code in (ROOT, old))
            gain = objective - earlier[0] if earlier else np.nan
            yield row(f"{name}, {len(x)} x {x.shape[1]}", SECOND, ours, theirs, target * (not options.quick), gain=gain)


def beside_closed_forms(options: Namespace) -> Table:
    xie = np.asarray(tc.datasets.make_xie(2, random_state=0).data)
    cases = [((xie - xie.mean(0)) / xie.std(0), 2), (own_models.rows_for("Diagonal", 500, 300), 4)]
    for x, size in cases + ([] if options.quick else [(own_models.rows_for("Diagonal", 2000, 1000), 4)]):
        estimators = tc.PenalizedMixture(own_models.Diagonal, size), tc.PenalizedGaussianMixture(size)
        (ours, own), (theirs, closed) = (
            timed(partial(each.set_params(random_state=0).fit, x), 3) for each in estimators
        )
        task = f"diag as a new model, {len(x)} x {x.shape[1]}"
        yield row(task, "our closed forms", ours, theirs, "0.33", gain=own.objective_ - closed.objective_)


def batches(options: Namespace) -> Table:
    """Data sets of 100 x 50 with three clusters. `same` is the share whose labels are those of today's loop."""
    rng, count = np.random.default_rng(0), 40 if options.quick else 500
    shifts = np.arange(50) // 5 == np.arange(100)[:, None] % 3
    x = rng.normal(size=(count, 100, 50)) + 1.5 * shifts
    cases = {
        "diag": (
            (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True),
            tc.models.DiagonalMixture(3, 50, mean_penalty=8.0, covariance_penalty=6.0),
            "tc.PenalizedGaussianMixture(3, mean_penalty=8.0, covariance_penalty=6.0, tol=1e-7, random_state=0)",
        ),
        "Poisson": (
            rng.poisson(np.exp(1 + 0.9 * shifts), x.shape).astype(float),
            own_models.Poisson(3, 50),
            "tc.PenalizedMixture(own.Poisson, 3, tol=1e-7, random_state=0)",
        ),
    }
    for name, (sets, model, estimator) in cases.items():
        arguments = model.double(), torch.from_numpy(sets)
        ours, fits = timed(partial(tc.inference.fit_batch, *arguments, generator=torch.Generator().manual_seed(0)), 3)
        loop, few = f"[{estimator}.fit(each) for each in x]", sets[:LOOPED_SETS]
        today, alone = timed(partial(eval, loop, {"tc": tc, "own": own_models, "x": few}))
        same = np.mean([adjusted_rand_score(fit.labels_, labels) == 1 for fit, labels in zip(alone, fits.labels)])
        task, few = f"fit_batch, {name}, {count} sets", few[: LOOPED_SETS if name == "diag" else 10]
        yield row(task, "our loop", ours, today * count / len(alone), "", same=same)
        with release(SECOND) as old:
            yield row(task, f"a loop in {SECOND}", ours, seconds(old, few, loop)[0] * count / len(few), "10")


if __name__ == "__main__":
    parts = beside_release, beside_closed_forms, batches
    run(__doc__, {f"models_{part.__name__}": part for part in parts}, has_quick=True)
