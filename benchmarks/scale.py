"""Time and peak private memory of large jobs, and their growth with n and p. Each job has its own process (Linux)."""

import contextlib
import io
import multiprocessing
import tempfile
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchclust as tc

from .common import Table, run
from .figures import shown
from .jobs import groups


def _private_megabytes() -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["RssAnon"].split()[0]) / 1e3


def _measure(make: Callable[[], Any], job: Callable[[Any], Any], warm_up: bool) -> dict[str, float]:
    warnings.simplefilter("ignore")
    if warm_up:
        job(clustered(40, 30))
    before, done = _private_megabytes(), threading.Event()
    x, peak = make(), [before]

    def watch() -> None:
        while not done.wait(0.005):
            peak[0] = max(peak[0], _private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    found = job(x)
    done.set()
    figures = {"seconds": time.perf_counter() - start, "peak_mb": peak[0], "added_mb": peak[0] - before}
    return figures | (found if isinstance(found, dict) else {})


def measure(make: Callable[[], Any], job: Callable[[Any], Any], warm_up: bool = False) -> dict[str, float]:
    """Run a job in a fresh process. `peak_mb` counts everything, and `added_mb` only the data and the job."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, job, warm_up).result()


def clustered(n_samples: int, n_features: int) -> np.ndarray:
    """Two clusters that differ on a tenth of the features."""
    x = np.random.default_rng(0).standard_normal((n_samples, n_features))
    x[::2, : max(n_features // 10, 1)] += 2
    return x


def _image() -> np.ndarray:
    x = np.random.default_rng(0).standard_normal((64, 343_147))
    x[:8, :30_000] += 1.5
    return x


def _golub() -> Any:
    return tc.datasets.load_golub().data


def _hidden() -> np.ndarray:
    return tc.datasets.make_hidden_clusters(100, 10_000, random_state=0).data


def _mixture(kind: str, size: int = 2, **settings: Any) -> Callable[[Any], Any]:
    return tc.PenalizedGaussianMixture(size, covariance_type=kind, random_state=0, **settings).fit


@shown({"Job": "{job}", "Seconds": "{seconds}", "MB": "{peak_mb}"})
def large_jobs(options: Namespace) -> Table:
    imaging = tc.ResampledSparseKMeans(2, 50, random_state=0, progress=True).fit
    yield {"job": "50 tuned resamples, 64 x 343,147"} | measure(_image, imaging)
    yield {"job": "full, K = 3, all 3051 Golub genes"} | measure(_golub, _mixture("full", 3))
    yield {"job": "factor, K = 3, 100 x 10,000"} | measure(_hidden, _mixture("factor", 3))
    for shape in ((50_000, 50), (50, 50_000)):
        job = partial(tc.sigclust, random_state=0)
        yield {"job": f"sigclust, {shape[0]} x {shape[1]}"} | measure(partial(clustered, *shape), job)
    yield from _tall_analyses()
    yield from _streams()


def _watched_analysis(x: np.ndarray) -> dict[str, float]:
    moments = [time.perf_counter()]

    class Screen(io.StringIO):
        def write(self, text: str) -> int:
            moments.append(time.perf_counter())
            return len(text)

    with contextlib.redirect_stderr(Screen()):
        result = tc.analyze(x, random_state=0, progress=True)
    return {"k": result.n_clusters, "longest_pause": np.diff([*moments, time.perf_counter()]).max()}


def _tall_analyses() -> Table:
    """`longest_pause` is the most seconds for which no progress bar moved."""
    for n in (2000, 20_000):
        yield {"job": f"analyze, {n} x 2000"} | measure(partial(groups, n, 2000), _watched_analysis)


def tall_tree(options: Namespace) -> Table:
    job = partial(tc.sigclust_tree, random_state=0)
    yield {"job": "sigclust_tree, 3000 x 5"} | measure(partial(clustered, 3000, 5), job)


def _streams() -> Table:
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((5, 100), np.float32)
    for millions in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rows.npy")
            rows = np.lib.format.open_memmap(path, "w+", np.float32, (millions * 10**6, 100))
            for start in range(0, len(rows), 10**5):
                rows[start : start + 10**5] = centers[rng.integers(5, size=10**5)] + rng.standard_normal(
                    (10**5, 100), np.float32
                )
            rows.flush()
            found = measure(partial(np.load, path, mmap_mode="r"), _mixture("diag", 5))
            yield {"job": f"diag, K = 5, streaming {millions} million x 100"} | found


def growth(options: Namespace) -> Table:
    """Factors by which time and added memory grow at ten times the usual n, and at ten times the usual p."""
    jobs = {kind: (_mixture(kind), 100, 1000) for kind in ("tied_diag", "diag", "factor")}
    jobs |= {kind: (_mixture(kind, covariance_penalty="l1"), 100, 100) for kind in ("tied", "full")}
    jobs["sparse k-means"] = tc.SparseKMeans(random_state=0).fit, 100, 1000
    jobs |= {m: (partial(tc.sigclust, method=m, n_sim=200, random_state=0), 100, 1000) for m in ("soft", "rotation")}
    for name, (job, n, p) in jobs.items():
        usual, tall, wide = (
            measure(partial(clustered, *shape), job, True) for shape in ((n, p), (10 * n, p), (n, 10 * p))
        )
        times = {
            "seconds": usual["seconds"],
            "time_10n": tall["seconds"] / usual["seconds"],
            "time_10p": wide["seconds"] / usual["seconds"],
        }
        yield (
            {"method": name, "usual": f"{n} x {p}"}
            | times
            | {"mb": usual["added_mb"], "mb_10n": tall["added_mb"], "mb_10p": wide["added_mb"]}
        )


if __name__ == "__main__":
    run(__doc__, large_jobs, tall_tree, growth)
