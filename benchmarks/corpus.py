"""`analyze` with no options on folders of labelled sets, beside the peers' scores in each folder's index.tsv.

A set is a NAME.npz, with samples in the rows of `x` and the study's labels in `y`. --data names one folder of them, or
a folder above several. Every seed but the first also shuffles the rows. Each set runs in a process of its own, so that
its peak memory is its own. `k_unknown` keeps the labels and scores at every K, for `benchmarks.k_rules`.
"""

import itertools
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

from .common import RESULTS, run, timed
from .figures import shown

TIE = 0.02
"""Two adjusted Rand indices this close count as neither a win nor a loss."""

PEERS = {"ari_leiden": "Leiden", "ari_consensusclusterplus": "ConsensusClusterPlus", "ari_kmeans_true_k": "k-means"}
"""The columns of an index that hold the peers' scores."""

LEVELS = RESULTS / "levels"
"""Where each analysis' levels are kept."""


def read_index(folder: Path | None) -> pd.DataFrame:
    """Return a row per set that has an `x`: its `folder`, and the peers' scores in columns that start with `ari_`.

    An index lies beside its sets, or one folder above them.
    """
    found = []
    for path in [] if folder is None else sorted(folder.rglob("*.npz")):
        index = next((each / "index.tsv" for each in path.parents[:2] if (each / "index.tsv").exists()), None)
        scores = {} if index is None else pd.read_csv(index, sep="\t", index_col="name").filter(regex="^ari_").T
        if path.stem in scores and scores[path.stem].notna().any():
            found.append({"name": path.stem, "folder": path.parent, **scores[path.stem]})
    if not found:
        raise SystemExit("Give the corpus, a folder with index.tsv and a NAME.npz for each set, with --data.")
    return pd.DataFrame(found).set_index("name")


def read_set(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and labels of a set in a folder, or below it."""
    with np.load(next(folder.rglob(f"{name}.npz"))) as stored:
        return stored["x"], stored["y"]


def agreement(partitions: list[np.ndarray]) -> float:
    """Return the mean adjusted Rand index of every two partitions."""
    return float(np.mean([adjusted_rand_score(*pair) for pair in itertools.combinations(partitions, 2)] or [np.nan]))


def _measure(folder: Path, name: str, given: bool, repeats: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    x, labels = read_set(folder, name)
    true_k, found, records = len(np.unique(labels)), [], []
    for seed in range(repeats):
        order = np.random.default_rng(seed).permutation(len(x)) if seed else np.arange(len(x))
        rows = x[order]
        seconds, result = timed(
            lambda rows=rows, seed=seed: tc.analyze(rows, true_k if given else None, random_state=seed)
        )
        found.append(result.labels[order.argsort()])
        records.append(
            {
                "ari": adjusted_rand_score(labels, found[-1]),
                "unsettled": "unsettled" in " ".join(result.summary),
                "signature": len(result.signature),
                "reproduced": result.signature_accuracy,
                "seconds": seconds,
            }
        )
        if not given:
            levels = result.levels.iloc[order.argsort()]
            pd.to_pickle((labels, levels, result.by_k, result.significant), LEVELS / f"{folder.name}.{name}.{seed}.pkl")
    return {
        "folder": folder.name,
        "set": name,
        "true_k": true_k,
        "k": "/".join(str(len(np.unique(each))) for each in found),
        "agreement": agreement(found),
        **pd.DataFrame(records).mean(),
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def _table(options: Namespace, given: bool) -> Iterator[dict[str, Any]]:
    index = read_index(options.data)
    peers = [name for name in PEERS if name in index and name.endswith("true_k") == given]
    LEVELS.mkdir(exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, each in index.iterrows():
            yield pool.apply(_measure, (each["folder"], name, given, options.repeats)) | each[peers].to_dict()


def _beside_peers(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for folder, sets in table.groupby("folder"):
        for peer, scores in sets.filter(PEERS).dropna(axis=1).items():
            margins = sets["ari"] - scores
            own = {"folder": folder, "sets": len(sets), "ari": sets["ari"].mean()}
            against = {"wins": (margins > TIE).sum(), "losses": (margins < -TIE).sum()}
            rows.append(own | {"peer": PEERS[peer], "peer_ari": scores.mean()} | against)
    return pd.DataFrame(rows)


_SCORES = {
    "Sets": "{folder}, {sets}",
    "Our ARI": "{ari:.3f}",
    "Peer": "{peer}",
    "Its ARI": "{peer_ari:.3f}",
    "We win, lose": "{wins}, {losses}",
}


@shown(_SCORES, _beside_peers)
def k_unknown(options: Namespace) -> Iterator[dict[str, Any]]:
    return _table(options, given=False)


@shown(_SCORES, _beside_peers)
def k_given(options: Namespace) -> Iterator[dict[str, Any]]:
    return _table(options, given=True)


if __name__ == "__main__":
    run(__doc__, k_unknown, k_given, repeats=3)
