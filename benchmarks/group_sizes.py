"""`analyze` with no options on small groups, many groups and many rows.

`large` compares with scanpy. It takes the Python that the variable SCANPY_PYTHON names, or else this one.
"""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import Table, absent, on_all_cores, run
from .figures import shown

CASES = {
    "10 rows of 500": ([490, 10], [0, 4]),
    "3 rows of 150": ([147, 3], [0, 4]),
    "10 rows of 5010": ([5000, 10], [0, 4]),
    "three groups in 2900 rows, and one of 10": ([1000, 1000, 900, 10], [2, 2, 2, 4]),
    "30 groups of 5": ([5] * 30, [3] * 30),
}
"""The groups' sizes, and how far each is raised on 20 features of its own, in standard deviations."""

SCRIPT = """
import sys, time, warnings
import numpy as np, scipy.sparse
from sklearn.metrics import adjusted_rand_score
warnings.simplefilter("ignore")
x = np.load("x.npy") if sys.argv[1] == "dense" else scipy.sparse.load_npz("x.npz")
{imports}
start = time.perf_counter()
{call}
seconds, peak = time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(seconds, int(peak) / 2**20, len(set(labels)), adjusted_rand_score(np.load("y.npy"), labels))
"""

OURS = {"imports": "from torchclust import analyze", "call": "labels = analyze(x, random_state=0).labels"}
SCANPY = {
    "imports": "import scanpy as sc",
    "call": "a = sc.AnnData(x); sc.pp.pca(a); sc.pp.neighbors(a); sc.tl.leiden(a, flavor='igraph', n_iterations=2); "
    "labels = a.obs['leiden']",
}


def _is_found(case: tuple[list[int], list[int], int]) -> bool:
    sizes, shifts, seed = case
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = np.random.default_rng(seed).normal(8, 1, (len(labels), max(300, 20 * len(sizes))))
    x[:, : 20 * len(sizes)] += np.diag(shifts).repeat(20, 1)[labels]
    return adjusted_rand_score(labels, tc.analyze(x, random_state=seed).labels) == 1


@shown({"Groups": "{groups}", "Right": "{every_row_right} of {data_sets}"})
def exact_groups(options: Namespace) -> Table:
    for name, case in CASES.items():
        found = on_all_cores(_is_found, [(*case, seed) for seed in range(options.repeats)])
        yield {"groups": name, "data_sets": len(found), "every_row_right": sum(found)}


def _embeddings(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    labels, centers = rng.integers(50, size=100_000), 0.35 * rng.standard_normal((50, 768), np.float32)
    return rng.standard_normal((100_000, 768), np.float32) + centers[labels], labels


def _cells(rng: np.random.Generator) -> tuple[sparse.csr_array, np.ndarray]:
    """Eight types of cell, with about 1700 counts each. A twentieth of the genes is five times as high in each type."""
    labels, rates = rng.integers(8, size=50_000), rng.lognormal(0, 1.8, 20_000)
    rates = rates * np.where(rng.random((8, 20_000)) < 0.05, 5, 1)
    rates /= rates.sum(1, keepdims=True)
    blocks = (rng.poisson(rates[own] * rng.lognormal(7.3, 0.5, (len(own), 1))) for own in np.split(labels, 50))
    return sparse.vstack([sparse.csr_array(each.astype(np.float32)) for each in blocks]), labels


@shown({"Rows": "{rows}", "Method": "{method}", "Seconds": "{seconds}", "GB": "{gigabytes}", "ARI": "{ari:.2f}"})
def large(options: Namespace) -> Table:
    peer = os.environ.get("SCANPY_PYTHON", sys.executable)
    has_peer = not subprocess.run([peer, "-c", SCANPY["imports"]], capture_output=True).returncode
    if not has_peer:
        absent("scanpy is not installed")
    for kind, make in (("dense", _embeddings), ("sparse", _cells)):
        with tempfile.TemporaryDirectory() as folder:
            x, labels = make(np.random.default_rng(0))
            np.save(Path(folder, "y"), labels)
            if kind == "dense":
                np.save(Path(folder, "x"), x)
            else:
                sparse.save_npz(Path(folder, "x"), x, compressed=False)
            runs = {"analyze": (sys.executable, OURS)} | (
                {"scanpy": (peer, SCANPY)} if has_peer and kind == "dense" else {}
            )
            for name, (python, code) in runs.items():
                output = subprocess.check_output([python, "-c", SCRIPT.format(**code), kind], cwd=folder, text=True)
                figures = dict(zip(("seconds", "gigabytes", "k", "ari"), map(float, output.split()[-4:])))
                yield {"rows": f"{kind}, {x.shape[0]} x {x.shape[1]}", "method": name, **figures}


if __name__ == "__main__":
    run(__doc__, exact_groups, large, repeats=20)
