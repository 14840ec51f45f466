"""Xie, Pan and Shen (2008), tables 1 to 4. Every search tries K = 1 to 3, as theirs did."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score, rand_score

import torchclust as tc
from torchclust.datasets import Dataset, make_xie, make_xie_grouped
from torchclust.penalties import GroupLasso

from .common import run

Table = Iterator[dict[str, Any]]


def summarize(make: Callable[..., Dataset], repeats: int, **settings: Any) -> dict[str, float]:
    """Count the right K and, as the paper does, average the rest over the data sets where it was found."""
    rows = []
    for seed in range(repeats):
        data = make(random_state=seed)
        fit = tc.MixtureSearch((1, 2, 3), random_state=seed, **settings).fit(data.data)
        if fit.n_components_ == len(set(data.target)):
            kept = fit.support_[data.informative].sum(), fit.support_[~data.informative].sum()
            rows.append([*kept, rand_score(data.target, fit.labels_), adjusted_rand_score(data.target, fit.labels_)])
    means = np.mean(rows, 0) if rows else [np.nan] * 4
    return {"right_k": len(rows)} | dict(zip(("real_kept", "noise_kept", "rand", "adjusted_rand"), means))


def tables_1_2(options: Namespace) -> Table:
    variants: dict[str, tuple[dict[str, Any], tuple[int, ...]]] = {
        "log": ({}, (100, 100, 48, 97)),
        "linear": ({"variance_scheme": "linear"}, (100, 100, 42, 98)),
        "tied_diag": ({"covariance_type": "tied_diag"}, (100, 87, 0, 88)),
    }
    for name, (settings, paper) in variants.items():
        for setup in (1, 2, 3, 4):
            found = summarize(partial(make_xie, setup), options.repeats, **settings)
            yield {"model": name, "setup": setup, "paper_right_k": paper[setup - 1]} | found
    for scheme, count in (("log", 40), ("linear", 38)):
        found = summarize(partial(make_xie, 3), options.repeats, variance_scheme=scheme, adaptive=True)
        yield {"model": f"adaptive {scheme}", "setup": 3, "paper_right_k": count} | found


def tables_3_4(options: Namespace) -> Table:
    paper = {5: (15, 42, 62, 71), 7: (54, 81, 90, 92), 10: (81, 94, 96, 98)}
    for block, group in ((5, 5), (7, 7), (10, 5)):
        grouped = GroupLasso(groups=np.arange(300) // group)
        variants: dict[str, dict[str, Any]] = {
            "tied_diag": {"covariance_type": "tied_diag"},
            "no groups": {},
            "grouped means": {"mean_penalty": grouped},
            "grouped both": {"mean_penalty": grouped, "covariance_penalty": grouped},
        }
        for (name, settings), count in zip(variants.items(), paper[block]):
            found = summarize(partial(make_xie_grouped, block), options.repeats, **settings)
            yield {"real_features": 3 * block, "model": name, "paper_right_k": count} | found


if __name__ == "__main__":
    run(__doc__, {"xie_tables_1_2": tables_1_2, "xie_tables_3_4": tables_3_4}, repeats=100)
