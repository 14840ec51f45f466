"""Xie, Pan and Shen (2008), tables 1 to 4, whose searches try K = 1 to 3; and their set-up 2 with outliers."""

import itertools
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score, rand_score

import torchclust as tc
from torchclust.datasets import Dataset, make_xie, make_xie_grouped
from torchclust.models import StudentMixture
from torchclust.penalties import GroupLasso

from .common import Table, on_all_cores, run
from .figures import across, shown

OUTLIER_REPEATS = 30


def summarize(make: Callable[..., Dataset], repeats: int, **settings: Any) -> dict[str, float]:
    """Count the right K and, as the paper does, average the rest over the data sets where it was found."""

    def scores(seed: int) -> list[float]:
        data = make(random_state=seed)
        fit = tc.MixtureSearch((1, 2, 3), random_state=seed, **settings).fit(data.data)
        if fit.n_components_ != len(set(data.target)):
            return []
        kept = fit.support_[data.informative].sum(), fit.support_[~data.informative].sum()
        return [*kept, rand_score(data.target, fit.labels_), adjusted_rand_score(data.target, fit.labels_)]

    rows = [row for row in on_all_cores(scores, range(repeats)) if row]
    means = np.mean(rows, 0) if rows else [np.nan] * 4
    return {"right_k": len(rows)} | dict(zip(("real_kept", "noise_kept", "rand", "adjusted_rand"), means))


@shown(
    {"Model": "{model}"}
    | {
        name: f"{{right_k_{setup}:.0f}} ({{paper_right_k_{setup}:.0f}})"
        for setup, name in enumerate(("One class", "Means differ", "Spreads differ", "Both"), 1)
    },
    lambda table: across("model", "setup")(table).dropna(subset="right_k_1"),
)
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


@shown(
    {
        "Noise": "{noise}",
        "`StudentMixture`": "{adjusted_rand_shared:.2f}",
        "With `shared=False`": "{adjusted_rand_own:.2f}",
        "`diag`": "{adjusted_rand_diag:.2f}",
    },
    across("noise", "model"),
)
def outliers(options: Namespace) -> Table:
    """Set-up 2 at K = 2, with noise added to 5 of its 100 rows. Only the other rows are scored."""
    noises: dict[str, Callable[[np.random.Generator], Any]] = {
        "none": lambda rng: 0,
        "N(0, 10^2)": lambda rng: rng.normal(0, 10, (5, 300)),
        "10 in every cell": lambda rng: 10,
        "5 times Cauchy": lambda rng: 5 * rng.standard_cauchy((5, 300)),
    }
    estimators = {
        "shared": tc.PenalizedMixture(StudentMixture),
        "own": tc.PenalizedMixture(partial(StudentMixture, shared=False)),
        "diag": tc.PenalizedGaussianMixture(),
    }
    for (noise, draw), (name, estimator) in itertools.product(noises.items(), estimators.items()):
        rows = []
        for seed in range(min(options.repeats, OUTLIER_REPEATS)):
            data, rng = make_xie(2, random_state=seed), np.random.default_rng([seed, 1])
            x, clean = np.array(data.data), rng.permutation(100) >= 5
            x[~clean] += draw(rng)
            fit = estimator.set_params(random_state=seed).fit(x)
            kept = fit.support_[data.informative].sum(), fit.support_[~data.informative].sum()
            rows.append([adjusted_rand_score(data.target[clean], fit.labels_[clean]), *kept])
        means = dict(zip(("adjusted_rand", "real_kept", "noise_kept"), np.mean(rows, 0)))
        yield {"noise": noise, "model": name, "above_0.9": sum(row[0] > 0.9 for row in rows)} | means


if __name__ == "__main__":
    run(__doc__, tables_1_2, tables_3_4, outliers, repeats=100)
