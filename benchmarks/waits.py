"""The whole jobs that users wait for, beside the first release and R's ConsensusClusterPlus, timed in the same run.

The first release is taken from this repository's history. Each side runs the same lines in a fresh process. The
corpus needs its folder as --data.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchclust as tc

from .common import Table, in_r, row, run, timed
from .corpus import read_index, read_set
from .scale import three_groups

RELEASE, ROOT = "477a07f", Path(__file__).parents[1]

PATIENCE = 2
"""The release is stopped once the ratio has reached this multiple of its target."""

QUICK_STEP = 6
"""The quick mode takes one set of the corpus in so many."""

SCRIPT = """
import sys, time, warnings
import numpy as np
sys.path.insert(0, ".")
import torchclust as tc
warnings.simplefilter("ignore")
x, _ = np.load(sys.argv[1]), tc.analyze  # The package loads on first use.
print(flush=True)
start = time.perf_counter()
{call}
print(time.perf_counter() - start)
"""


@contextmanager
def _release() -> Iterator[Path | None]:
    archive = subprocess.run(["git", "archive", RELEASE, "torchclust"], cwd=ROOT, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        if archive.returncode:
            print(f"{RELEASE} is not in this clone's history, so it is not compared.")
        else:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        yield None if archive.returncode else Path(folder)


def _seconds(code: Path, x: np.ndarray, call: str, limit: float | None = None) -> float:
    """Time a call with the package in the folder `code`. Return `limit` if it takes longer."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        command = [sys.executable, "-c", SCRIPT.format(call=call), str(path)]
        with subprocess.Popen(command, cwd=code, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout is not None
            process.stdout.readline()  # The imports are done.
            try:
                process.wait(limit)
            except subprocess.TimeoutExpired as stopped:
                process.kill()
                return stopped.timeout
            return float(process.stdout.read())


def _beside_release(task: str, x: np.ndarray, call: str, target: int, quick: bool, **others: str) -> Table:
    """Yield a row for `call`, and one for each of our `others`, which get as long as the release took."""
    ours = _seconds(ROOT, x, call)
    with _release() as old:
        limit = PATIENCE * target * ours
        theirs = np.nan if old is None else _seconds(old, x, call, limit)
    more: dict[str, Any] = {"note": "the release was stopped, so the ratio is higher" if theirs == limit else ""}
    yield row(task, RELEASE, ours, theirs, "" if quick else str(target), **more)
    for name, other in others.items():
        seconds = _seconds(ROOT, x, other, allowed := float(np.fmin(theirs, limit)))
        note = "ours was stopped, so the ratio is lower" if seconds == allowed else more["note"]
        yield row(f"{task}, {name}", RELEASE, seconds, theirs, "", note=note)


def analyze(options: Namespace) -> Table:
    cases = (((60, 5000), 5), ((450, 450), 2)) if options.quick else (((200, 20_000), 5), ((2000, 2000), 10))
    for (n, p), target in cases:
        call = "tc.analyze(x, random_state=0)"
        yield from _beside_release(f"analyze, {n} x {p}", three_groups(n, p), call, target, options.quick)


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
    x = three_groups(5000 if options.quick else 50_000, 50)
    for method in ("soft", "rotation"):
        call = f"tc.sigclust(x, method={method!r}, random_state=0)"
        yield from _beside_release(f"sigclust, {method}, {len(x)} x 50", x, call, 5, options.quick)


def full(options: Namespace) -> Table:
    golub = np.asarray(tc.datasets.load_golub().data)
    x = tc.MostVariable(600).fit_transform(golub) if options.quick else golub
    fit = "tc.PenalizedGaussianMixture(3, covariance_type='full', random_state=0, {}).fit(x)"
    # The release has only L1, and does not know it by that name.
    under_l1 = fit.format("**{'covariance_penalty': 'l1'} if hasattr(tc.penalties, 'JointGraphical') else {}")
    task = f"full, K = 3, {x.shape[1]} Golub genes"
    yield from _beside_release(task, x, under_l1, 4, options.quick, fused=fit.format(""))


if __name__ == "__main__":
    run(__doc__, {f"waits_{part.__name__}": part for part in (analyze, corpus, tall_sigclust, full)}, has_quick=True)
