"""One of the processes of test_distributed.py."""

import faulthandler
import os
import sys
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

import torchclust as tc
from tests.densities import COUNTS, OFFSET, UNEVEN, DepthMixture, fitted
from tests.helpers import KINDS, blobs, mixture, module, standardized
from torchclust.inference import MinibatchLoss, runtime
from torchclust.models import NegativeBinomialMixture

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
PATIENCE = 90
"""The seconds after which a process is killed, so that a hang fails its test."""


def with_inputs(factory, rows, shared):
    x = UNEVEN.copy()
    x[20:25, :6] = np.nan  # Only one process has missing cells.
    return tc.PenalizedMixture(factory, 3, n_init=1, **shared).fit(x[rows], given={"offset": OFFSET[rows]}).means_


def results(rows, distributed):
    x, labels = blobs(90, gap=3)
    wide, shared = tc.datasets.make_bi(1.0, 2000, random_state=0).data, {"distributed": distributed, "random_state": 0}
    known, weights = np.where(np.arange(90) < 8, labels, -1)[rows], (1 + np.arange(90) % 3)[rows]
    found = {kind: mixture(kind, n_init=3, **shared).fit(x[rows]).means_ for kind in KINDS}
    return found | {
        "proximal": mixture(solver="proximal", **shared).fit(x[rows]).means_,
        "general": fitted(x=COUNTS[rows], n_init=1, **shared).means_,
        "inputs": with_inputs(DepthMixture, rows, shared),
        "blocks": with_inputs(
            tc.models.blocks(a=(DepthMixture, range(6)), b=(NegativeBinomialMixture, range(6, 12))), rows, shared
        ),
        "labelled": mixture(**shared).fit(x[rows], sample_weight=weights, known_labels=known).means_,
        "stream": mixture(**shared).fit(torch.utils.data.DataLoader(torch.from_numpy(x[rows]), 16)).means_,
        "sigclust": tc.sigclust(wide, n_sim=1200, **shared).null_distribution,
        "scan": tc.sigclust(wide, None, "scan", 400, adjust_for=np.arange(len(wide)) % 2, **shared).null_distribution,
        "gap": tc.SparseKMeans(3, [3, 6], "gap", n_permutations=40, **shared).fit(wide).results_["gap"],
        "resamples": tc.ResampledSparseKMeans(3, 60, l1_bound=[3, 6], **shared).fit(wide).confidence_,
        "search": tc.MixtureSearch((1, 2), **shared).fit(x).best_estimator_.means_,
    }


def divided(distributed):
    """The result of each call that divides its tasks, and how many of them this process ran."""
    (x, labels), shared = blobs(40, 30), {"distributed": distributed, "random_state": 0}
    calls = {
        "soft": lambda: tc.sigclust(x, n_sim=40, **shared).null_distribution,
        "wide": lambda: tc.sigclust(np.tile(x, 10), noise=1.0, n_sim=40, **shared).null_distribution,
        "rotation": lambda: tc.sigclust(x, None, "rotation", 40, **shared).null_distribution,
        "scan": lambda: tc.sigclust(x, None, "scan", 40, **shared).null_distribution,
        "pairs": lambda: tc.sigclust_pairs(x, labels, n_sim=40, **shared)["z_score"],
        "tree": lambda: tc.sigclust_tree(x, n_sim=40, min_size=30, **shared).table["z_score"],
        "gap": lambda: tc.SparseKMeans(2, [2, 4], "gap", n_permutations=6, **shared).fit(x).results_["gap"],
        "resamples": lambda: tc.ResampledSparseKMeans(2, 10, **shared).fit(x).feature_weights_,
        "search": lambda: tc.MixtureSearch((2, 3), **shared).fit(x).results_["bic"],
    }
    found = {}
    for name, call in calls.items():
        with mock.patch.object(runtime._Silent, "update") as update:
            found[name] = np.asarray(call()), update.call_count
    return found


def trained(rank, world):
    """The means after minibatch steps under `DistributedDataParallel`, with each batch shared among the processes."""
    x = standardized(blobs(80, gap=2)[0])
    loss = MinibatchLoss(module("diag", 2, 8, mean_penalty=5.0), len(x))
    optimizer = loss.make_optimizer(lr=0.05)
    wrapped = torch.nn.parallel.DistributedDataParallel(loss) if world > 1 else loss
    batches = [batch[rank::world] for batch in x.split(20)]
    for _ in range(5):
        loss.anchor(batches, distributed=world > 1)
        for batch in batches:
            optimizer.zero_grad()
            wrapped(batch).backward()
            optimizer.step()
    return loss.model.means.detach().numpy()


def refusal(rank):
    try:
        tc.sigclust(blobs(seed=rank)[0], n_sim=20, distributed=True)
    except ValueError as error:
        return str(error)


def run(rank):
    found = {"sharded": results(slice(13, None) if rank else slice(13), True), "trained": trained(rank, 2)}
    # Rank 0 has a card that holds everything, and rank 1 a tiny one.
    runtime.CPU_TEMPORARY, runtime.CPU_CACHE = (2**12, 2**10) if rank else (2**30, 2**28)
    return found | {"divided": divided(True), "refusal": refusal(rank)}


def take_part(folder, rank, dies):
    """Join the group that meets in `folder`, and return this process's results."""
    os.environ.update(LOOPBACK)
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    dist.barrier()
    if dies:
        os._exit(3)
    found = run(rank)
    dist.destroy_process_group()
    return found
