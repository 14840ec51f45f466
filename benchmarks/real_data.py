"""Agreement with the studies' own labels on public data. No method sees those labels."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import public_data, run, timed

Table = Iterator[dict[str, Any]]


def at_true_k(options: Namespace) -> Table:
    golub = tc.datasets.load_golub()
    sets = {name: public_data(options.data, name) for name in ("khan_srbct_log", "alizadeh_lymphoma", "tcga_brca")}
    sets = {"golub": (golub.data, golub.target)} | {name: found for name, found in sets.items() if found is not None}
    for method in ("factor", "tied_diag", "diag", "sparse k-means"):
        scores = {}
        for name, (x, labels) in sets.items():
            size, sparse = labels.nunique(), method == "sparse k-means"
            model = tc.SparseKMeans(size) if sparse else tc.PenalizedGaussianMixture(size, covariance_type=method)
            fits = (model.set_params(random_state=seed).fit_predict(x) for seed in range(options.repeats))
            scores[name] = [adjusted_rand_score(labels, found) for found in fits]
        ranges = {name: f"{np.mean(own):.2f} ({min(own):.2f} to {max(own):.2f})" for name, own in scores.items()}
        yield {"method": method} | ranges | {"mean": np.mean(list(scores.values()))}


def golub_analyze(options: Namespace) -> Table:
    golub = tc.datasets.load_golub()
    for seed in range(options.repeats):
        found = tc.analyze(golub.data, random_state=seed)
        yield {
            "seed": seed,
            "k": found.n_clusters,
            "p": found.pvalue,
            "adjusted_rand": adjusted_rand_score(golub.target, found.labels),
        }


def golub_papers(options: Namespace) -> Table:
    """Xie's and Zhou's analyses, from the raw intensities."""
    if (found := public_data(options.data, "golub_train")) is None:
        return
    raw, labels = found
    jobs: dict[str, tuple[int, tc.MixtureSearch]] = {
        "Xie, K = 1 to 6": (2000, tc.MixtureSearch(range(1, 7), random_state=0)),
        "Xie, K = 4": (2000, tc.MixtureSearch(4, random_state=0)),
        "Zhou, K = 1 to 4": (300, tc.MixtureSearch(range(1, 5), covariance_type="full", random_state=0)),
    }
    for name, (width, search) in jobs.items():
        x = tc.Preparation(clip=(1, 16000), dudoit=True, top_features=width).fit_transform(raw)
        seconds = timed(partial(search.fit, x))[0]
        score = adjusted_rand_score(labels, search.labels_)
        yield {
            "analysis": name,
            "k": search.n_components_,
            "genes": search.best_estimator_.mean_support_.sum(),
            "adjusted_rand": score,
            "seconds": seconds,
        }


def brca_pairs(options: Namespace) -> pd.DataFrame:
    if (found := public_data(options.data, "tcga_brca")) is None:
        return pd.DataFrame()
    soft, rotation = (tc.sigclust_pairs(*found, method, random_state=0) for method in ("soft", "rotation"))
    return soft[["group_a", "group_b", "statistic"]].assign(soft=soft["pvalue"], rotation=rotation["pvalue"])


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (at_true_k, golub_analyze, golub_papers, brca_pairs)}, repeats=5)
