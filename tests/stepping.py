"""Batches of models that are ready for a step, and what one step asks of the pretend device."""

from dataclasses import replace
from functools import partial

import torch

from examples.new_model import PoissonMixture, make_counts
from tests.helpers import blobs, standardized
from tests.pretend_device import pretending
from torchclust.inference.data.rows import Rows
from torchclust.inference.mixture import loop
from torchclust.inference.mixture.plan import plan_for
from torchclust.inference.mixture.state import Penalties, Solver
from torchclust.inference.optim.runs import Run
from torchclust.models import Chunk, DiagonalMixture, FactorMixture

L1 = {"mean_penalty": 2.0, "covariance_penalty": 1.0}
CASES = {
    "diag": (partial(DiagonalMixture, 2, 8, **L1), standardized(blobs(gap=2)[0]), blobs()[1]),
    "factor": (partial(FactorMixture, 2, 8, 1, **L1), standardized(blobs(gap=2)[0]), blobs()[1]),
    "Poisson": (partial(PoissonMixture, 3, 30), *make_counts()),
}


@torch.no_grad()
def batch_of(name, count, device="cpu"):
    """The steps, the rows, and `count` starts in each of which a fifth of the rows have a random cluster."""
    build, x, labels = CASES[name]
    rows, generator = Rows(Chunk(torch.as_tensor(x).double().to(device))), torch.Generator().manual_seed(0)
    plan = plan_for(build().double().to(device), rows.sample)
    wrong = torch.randint(plan.model.n_components, (count, len(x)), generator=generator)
    partitions = wrong.where(torch.rand(wrong.shape, generator=generator) < 0.2, torch.as_tensor(labels)).to(device)
    neutral = plan.starts.neutral_parameters(rows, partitions)
    return plan.steps, rows, plan.starts.start(rows, partitions, neutral, Penalties.of(plan.model), 1e-3, 1)


@torch.no_grad()
def cost_of_steps(name, count, solver):
    """The launches and the host's reads in each of four steps at a fixed run. EM judges the first and the third."""
    with pretending() as watch:
        steps, rows, state = batch_of(name, count, watch.device)
        method, penalties = loop.SOLVERS[solver](steps, rows, Solver(solver)), Penalties.of(steps.model)
        assert loop.runs_blind(steps, penalties)
        now, costs = method.step(*method.first(state, penalties)), []
        now = replace(now, run=Run(1 if (name, solver) == ("Poisson", "em") else 8, now.run.probes))
        for _ in range(4):
            watch.launches.clear(), watch.waits.clear()
            now = method.step(now)
            costs.append((watch.launches.total(), dict(watch.waits)))
    return costs
