"""What a GPU would be asked, counted on the pretend device: waits in a step of EM, and the launches of whole jobs."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from unittest import mock

import pandas as pd
import torch

from benchmarks.common import Table, run
from benchmarks.figures import shown
from benchmarks.gpu_steps import FEW_STEPS, MORE_STEPS, TALL, tall_fits
from benchmarks.jobs import JOBS
from tests.helpers import module
from tests.pretend_device import launches_and_waits, pretending, waits_per_em_step
from torchclust import penalties as P
from torchclust.inference import runtime
from torchclust.models import BaseMixture, StudentMixture

STRENGTH = 0.5
"""Weak enough that no parameter is erased."""


def _student() -> BaseMixture:
    model = StudentMixture(2, 8, mean_penalty=STRENGTH).double()
    model.assign({"means": torch.randn(2, 8, generator=torch.Generator().manual_seed(0))})
    return model


def _by_count(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby("waits", as_index=False)["model"].agg("; ".join)


@shown({"Model and penalty": "{model}", "Waits per EM step": "{waits}"}, _by_count)
def waits(options: Namespace) -> Table:
    """Yield a row per model and penalty, at 60 x 8 with two clusters. A penalty alone is on the means of `diag`."""
    both = {"mean_penalty": STRENGTH, "covariance_penalty": STRENGTH}
    cases = {f"{kind}, L1": (kind, both) for kind in ("diag", "factor", "tied", "full")}
    cases |= {f"{kind}, no penalty": (kind, {}) for kind in ("factor", "tied", "full")}
    on_means = [P.ElasticNet, P.MCP, P.SCAD, P.PairwiseFusion, P.LInfinity, P.GraphLaplacian, P.TotalVariation]
    for penalty in (*on_means, P.SortedL1, partial(P.GroupLasso, groups=[0] * 4 + [1] * 4)):
        cases[type(penalty(STRENGTH)).__name__] = "diag", {"mean_penalty": penalty(STRENGTH)}
    cases["MCP on the variances"] = "diag", {"covariance_penalty": P.MCP(STRENGTH)}
    cases["full, JointGraphical"] = "full", both | {"covariance_penalty": P.JointGraphical(STRENGTH, STRENGTH)}
    builders: dict[str, Callable[[], BaseMixture]] = {
        name: partial(module, kind, 2, 8, **settings) for name, (kind, settings) in cases.items()
    }
    for name, build in (builders | {"StudentMixture": _student}).items():
        yield {"model": name, "waits": waits_per_em_step(build)}


@shown({"Job": "{job}", "Launches": "{launches}", "Host waits": "{waits}"})
def launches(options: Namespace) -> Table:
    """Yield a row per job. An operation of torch counts as one launch, and so does each of our kernels."""
    for name, job in JOBS.items():
        n_launches, n_waits = launches_and_waits(job)
        yield {"job": name, "launches": n_launches, "at_most": job.launches, "waits": n_waits}


def tall_launches(options: Namespace) -> Table:
    """The same for EM on many rows, with the chunks that a card of 80 GB would take."""
    for shape in TALL:
        with (
            mock.patch.object(runtime, "CPU_TEMPORARY", 80 * 2**30 // runtime.GPU_BYTES_PER_ELEMENT),
            pretending() as watch,
        ):
            counts = {}
            for name, call in tall_fits(shape, watch.device).items():
                watch.launches.clear(), call()
                counts[name] = watch.launches.total()
        yield {
            "shape": shape,
            "step": (counts["more"] - counts["few"]) / (MORE_STEPS - FEW_STEPS),
            "fit": counts["whole"],
        }


if __name__ == "__main__":
    run(__doc__, waits, launches, tall_launches)
