"""The whole jobs that users wait for, beside earlier releases and R's ConsensusClusterPlus, timed in the same run.

The releases are taken from this repository's history. Each side runs the same lines in a fresh process. The corpus
needs its folder as --data.
"""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import torchclust as tc

from .common import Table, in_r, row, run, timed
from .corpus import read_index, read_set
from .jobs import JOBS, groups
from .releases import FIRST, ROOT, SECOND, release, seconds

PATIENCE = 2
"""The release is stopped once the ratio has reached this multiple of its target."""

QUICK_STEP = 6
"""The quick mode takes one set of the corpus in so many."""


def _beside_release(task: str, x: np.ndarray, call: str, target: int, quick: bool) -> dict[str, Any]:
    ours = seconds(ROOT, x, call)[0]
    with release(FIRST) as old:
        limit = PATIENCE * target * ours
        theirs = seconds(old, x, call, limit)[0]
    note = "the release was stopped, so the ratio is higher" if theirs == limit else ""
    return row(task, FIRST, ours, theirs, "" if quick else str(target), note=note)


def jobs(options: Namespace) -> Table:
    """The jobs that `make gpu-check` times, on a CPU. Short ones are warm."""
    with release(SECOND) as old:
        for name, job in list(JOBS.items())[: 5 if options.quick else None]:
            x, runs = job.rows(), 4 if job.seconds <= 0.6 and "own." not in job.call else 1
            yield row(name, SECOND, *(min(seconds(code, x, job.call, runs=runs)) for code in (ROOT, old)), "0.9")


def corpus_beside_release(options: Namespace) -> Table:
    """Every set gets a new process, so loading and proving the kernels counts each time."""
    if options.data is None:
        return
    names, call = read_index(options.data).index[:: QUICK_STEP if options.quick else 1], "tc.analyze(x, random_state=0)"
    with release(SECOND) as old:
        each = [[seconds(code, read_set(options.data, name)[0], call)[0] for code in (ROOT, old)] for name in names]
    ours, theirs = np.transpose(each)
    note = f"from {min(theirs / ours):.1f} to {max(theirs / ours):.1f} by set"
    yield row(f"analyze, {len(names)} sets", SECOND, ours.sum(), theirs.sum(), "" if options.quick else "2", note=note)


def corpus(options: Namespace) -> Table:
    if options.data is None:
        print("The corpus is skipped: give its folder with --data.")
        return
    names, ours, theirs = read_index(options.data).index[:: QUICK_STEP if options.quick else 1], [], []
    for name in names:
        raw = read_set(options.data, name)[0]
        ours.append(timed(partial(tc.analyze, raw, random_state=0))[0])
        largest = min(16, len(raw) // 3)
        code = f"ConsensusClusterPlus(t(x), {largest}, reps = 100, clusterAlg = 'pam', distance = 'pearson', seed = 1)"
        theirs.append(in_r("ConsensusClusterPlus", tc.AutoPreparation().fit_transform(raw), f"pdf(NULL); {code}")[0])
    note = f"we are faster on {np.less(ours, theirs).sum()} sets"
    target = "" if options.quick else "1"
    yield row(f"analyze, {len(names)} sets", "R ConsensusClusterPlus", sum(ours), sum(theirs), target, note=note)


def tall_sigclust(options: Namespace) -> Table:
    x = groups(5000 if options.quick else 50_000, 50)
    for method in ("soft", "rotation"):
        call = f"tc.sigclust(x, method={method!r}, random_state=0)"
        yield _beside_release(f"sigclust, {method}, {len(x)} x 50", x, call, 5, options.quick)


def full(options: Namespace) -> Table:
    golub = np.asarray(tc.datasets.load_golub().data)
    x = tc.MostVariable(600).fit_transform(golub) if options.quick else golub
    fit = "tc.PenalizedGaussianMixture(3, covariance_type='full', random_state=0, {}).fit(x)"
    # The release has only L1, and does not know it by that name.
    under_l1 = fit.format("**{'covariance_penalty': 'l1'} if hasattr(tc.penalties, 'JointGraphical') else {}")
    task = f"full, K = 3, {x.shape[1]} Golub genes"
    yield (plain := _beside_release(task, x, under_l1, 4, options.quick))
    yield row(f"{task}, fused", "ours under L1", seconds(ROOT, x, fit.format(""))[0], plain["ours_s"], "0.5")


if __name__ == "__main__":
    parts = (jobs, corpus_beside_release, corpus, tall_sigclust, full)
    run(__doc__, {f"waits_{part.__name__}": part for part in parts}, has_quick=True)
