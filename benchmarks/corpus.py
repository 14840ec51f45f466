"""`analyze` with no options on a folder of labelled sets, beside the peers' scores in its index.tsv.

The folder holds NAME.npz, with samples in the rows of `x` and the study's labels in `y`. Each set runs in a
process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import run, timed

TIE = 0.02
"""Two adjusted Rand indices this close count as neither a win nor a loss."""


def read_index(folder: Path | None) -> pd.DataFrame:
    """Return a row per set, with the peers' scores in the columns that start with `ari_`."""
    if folder is None or not (folder / "index.tsv").exists():
        raise SystemExit("Give the corpus, a folder with index.tsv and a NAME.npz for each set, with --data.")
    return pd.read_csv(folder / "index.tsv", sep="\t", index_col="name").filter(regex="^ari_")


def read_set(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a set's values and labels."""
    with np.load(folder / f"{name}.npz") as stored:
        return stored["x"], stored["y"]


def _measure(folder: Path, name: str, given: bool, repeats: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    x, labels = read_set(folder, name)
    true_k = len(np.unique(labels))
    runs = [
        timed(lambda seed=seed: tc.analyze(x, true_k if given else None, random_state=seed)) for seed in range(repeats)
    ]
    results = [result for _, result in runs]
    return {
        "set": name,
        "true_k": true_k,
        "k": "/".join(str(result.n_clusters) for result in results),
        "ari": np.mean([adjusted_rand_score(labels, result.labels) for result in results]),
        "signature": np.median([len(result.signature) for result in results]),
        "reproduced": np.median([result.signature_accuracy for result in results]),
        "seconds": max(seconds for seconds, _ in runs),
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def _table(options: Namespace, given: bool) -> Iterator[dict[str, Any]]:
    peers, rows = read_index(options.data), []
    peers = peers.loc[:, peers.columns.str.endswith("true_k") == given]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, scores in peers.iterrows():
            rows.append(pool.apply(_measure, (options.data, name, given, options.repeats)) | scores.to_dict())
            yield rows[-1]
    table = pd.DataFrame(rows)
    yield {"set": "mean"} | table[["ari", "seconds", *peers]].mean().to_dict()
    yield {"set": "median"} | table[["signature", "reproduced", "seconds"]].median().to_dict()
    yield {"set": "most"} | table[["seconds", "gigabytes"]].max().to_dict()
    margins = table[list(peers)].rsub(table["ari"], axis=0)
    yield {"set": "we win"} | (margins > TIE).sum().to_dict()
    yield {"set": "we lose"} | (margins < -TIE).sum().to_dict()


def k_unknown(options: Namespace) -> Iterator[dict[str, Any]]:
    return _table(options, given=False)


def k_given(options: Namespace) -> Iterator[dict[str, Any]]:
    return _table(options, given=True)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (k_unknown, k_given)}, repeats=3)
