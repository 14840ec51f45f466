"""One of the processes of test_distributed.py."""

import os
import pickle
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchclust as tc
from tests.densities import COUNTS, fitted
from tests.helpers import KINDS, blobs, mixture


def results(rows, distributed):
    x, labels = blobs(90, gap=3)
    wide, shared = tc.datasets.make_bi(1.0, 2000, random_state=0).data, {"distributed": distributed, "random_state": 0}
    known, weights = np.where(np.arange(90) < 8, labels, -1)[rows], (1 + np.arange(90) % 3)[rows]
    found = {kind: mixture(kind, **shared).fit(x[rows]).means_ for kind in KINDS}
    return found | {
        "proximal": mixture(solver="proximal", **shared).fit(x[rows]).means_,
        "general": fitted(x=COUNTS[rows], n_init=1, **shared).means_,
        "labelled": mixture(**shared).fit(x[rows], sample_weight=weights, known_labels=known).means_,
        "stream": mixture(**shared).fit(torch.utils.data.DataLoader(torch.from_numpy(x[rows]), 16)).means_,
        "sigclust": tc.sigclust(wide, n_sim=1200, **shared).null_distribution,
        "scan": tc.sigclust(wide, None, "scan", 400, adjust_for=np.arange(len(wide)) % 2, **shared).null_distribution,
        "gap": tc.SparseKMeans(3, [3, 6], "gap", n_permutations=40, **shared).fit(wide).results_["gap"],
        "resamples": tc.ResampledSparseKMeans(3, 60, l1_bound=[3, 6], **shared).fit(wide).confidence_,
        "search": tc.MixtureSearch((1, 2), **shared).fit(x).best_estimator_.means_,
    }


if __name__ == "__main__":
    folder, rank, mode = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=100), 2, rank)
    if mode == "die" and rank == 1:
        dist.barrier()
        os._exit(3)
    dist.barrier()
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(results(slice(13, None) if rank else slice(13), True)))
    dist.destroy_process_group()
