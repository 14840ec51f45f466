"""What each rule of the default analysis is worth: the corpus with the rule, and with its plainer alternative.

A rule wins a set if the mean adjusted Rand index over the seeds falls by more than `TIE` without it.
"""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from torchclust.inference.partition.consensus import MOST_FITTED

from .common import on_all_cores, run
from .corpus import TIE, read_index, read_set
from .figures import across, shown

PARTITION = "torchclust.inference.partition"


def _scores(x: np.ndarray, labels: np.ndarray, seed: int) -> dict[str, float]:
    fit = partial(tc.ConsensusClustering, max_clusters=None, n_resamples=1, random_state=seed)
    model, true_k = fit().fit(x), len(np.unique(labels))
    given = model.labels_at(true_k) if true_k <= min(MOST_FITTED, len(x) // 3) else fit(true_k).fit(x).labels_
    return {"unknown": adjusted_rand_score(labels, model.labels_), "given": adjusted_rand_score(labels, given)}


def _comparisons(x: np.ndarray, labels: np.ndarray, seed: int) -> Iterator[tuple[str, str, float, float]]:
    prepared = tc.AutoPreparation().fit_transform(x)
    ours, without = _scores(prepared, labels, seed), {"the preparation": _scores(x, labels, seed)}
    with patch("torchclust.estimators.preparation.auto.WIDE", np.inf):
        without["centering each sample"] = _scores(tc.AutoPreparation().fit_transform(x), labels, seed)
    with patch(f"{PARTITION}.consensus.FACTOR_SHARE", 0.0):
        without["the factor mixtures' votes"] = _scores(prepared, labels, seed)
    with patch(f"{PARTITION}.views._columns", lambda centered, counts: [centered]):
        without["the sets of most variable features"] = _scores(prepared, labels, seed)
    for rule, scores in without.items():
        yield from ((rule, k, ours[k], scores[k]) for k in ("unknown", "given"))
    root = tc.analyze(x, 1, n_resamples=1, random_state=seed).tests.iloc[0]
    found = [ours["unknown"] * (root[name] <= root["cutoff"]) for name in ("pvalue_scan", "pvalue_rotation")]
    yield "the scan test, not the rotation test", "unknown", *found


@shown(
    {
        "Rule": "{rule}",
        "Gain in ARI": "{gain_unknown:.2f}",
        "Sets won, lost": "{wins_unknown:.0f}, {losses_unknown:.0f}",
        "Gain with K given": "{gain_given:.2f}",
    },
    across("rule", "k"),
)
def worth(options: Namespace) -> pd.DataFrame:
    def compare(name: str) -> list[tuple[Any, ...]]:
        x, labels = read_set(options.data, name)
        print(".", name, flush=True)
        return [(name, *row) for seed in range(options.repeats) for row in _comparisons(x, labels, seed)]

    rows = [row for part in on_all_cores(compare, read_index(options.data).index) for row in part]
    table = pd.DataFrame(rows, columns=["set", "rule", "k", "with", "without"])
    by_set = table.groupby(["rule", "k", "set"], sort=False).mean()
    gain = by_set["with"] - by_set["without"]
    by_set = by_set.assign(gain=gain, wins=gain > TIE, losses=gain < -TIE).groupby(["rule", "k"], sort=False)
    return by_set.agg({"with": "mean", "gain": "mean", "wins": "sum", "losses": "sum"}).reset_index()


if __name__ == "__main__":
    run(__doc__, worth)
