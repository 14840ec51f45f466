"""The analyses of Golub's raw intensities by Xie, Pan and Shen (2008) and by Zhou, Pan and Shen (2009).

Both clip to [1, 16000], filter, keep the most variable genes, standardize them once, and start from random k-means.
Neither gives its grid or its number of starts.
"""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import StratifiedKFold

import torchclust as tc

from .common import Table, public_data, run, timed
from .corpus import read_index, read_set
from .figures import ranges, shown

PROTOCOL = {"standardize": False, "init": "kmeans"}
XIE_GRID = [(on_means, on_variances) for on_means in (0, 1, 2, 4, 8) for on_variances in (1, 2, 4)]
ZHOU_STRENGTHS = [4, 2.8, 2, 1.4, 1]


def prepared(options: Namespace, n_genes: int) -> tuple[pd.DataFrame, pd.Series]:
    if (found := public_data(options.data, "golub_train")) is None:
        raise SystemExit(1)
    x = tc.Preparation(clip=(1, 16000), dudoit=True, top_features=n_genes).fit_transform(found[0])
    return (x - x.mean()) / x.std(), found[1]


def described(fit: Any, subtypes: pd.Series) -> dict[str, Any]:
    sizes = sorted(np.unique(fit.labels_, return_counts=True)[1].tolist())
    return {"objective": round(fit.objective_), "ari": adjusted_rand_score(subtypes, fit.labels_), "sizes": sizes}


def xie_search(options: Namespace) -> Table:
    """At each K, the candidate with the least BIC, as the paper defines it."""
    x, subtypes = prepared(options, 2000)
    for exchange in (False, True):
        for size in range(2, 7):
            model = partial(tc.PenalizedGaussianMixture, size, exchange=exchange, random_state=0, **PROTOCOL)
            fits = [model(mean_penalty=a, covariance_penalty=b).fit(x) for a, b in XIE_GRID]
            best = min(fits, key=lambda fit: (not fit.converged_, fit.bic(x)))
            found = {"bic": round(best.bic(x)), "genes": best.support_.sum(), "converged": best.converged_}
            yield {"exchange": exchange, "k": size} | described(best, subtypes) | found


@shown(
    {"Start": "{start}", "Objective": "{objective}", "ARI": "{ari:.2f}"},
    lambda table: ranges("start")(table[table["seconds"].isna()]),
)
def xie_optima(options: Namespace) -> Table:
    """K = 4 at both strengths 2, from different starts; and the default search at that K."""
    x, subtypes = prepared(options, 2000)
    model = partial(tc.PenalizedGaussianMixture, 4, mean_penalty=2, covariance_penalty=2, standardize=False)
    b_cell = (subtypes == "ALL-B").to_numpy()
    halves = (KMeans(2, init="random", n_init=1, random_state=seed).fit_predict(x[b_cell]) for seed in range(20))
    known = [subtypes.mask(b_cell, pd.Series(half, x.index[b_cell]).astype(str)) for half in halves]
    fits = [
        ("the subtypes, with ALL-B split", [model(init=labels) for labels in known]),
        ("100 kmeans starts", [model(init="kmeans", n_init=100, random_state=0)]),
    ]
    for seed, (init, n_init) in itertools.product(
        range(options.repeats), (("kmeans", 10), ("kmeans", 50), ("auto", 10))
    ):
        fits.append(
            (f"exchange, {n_init} {init} starts", [model(init=init, n_init=n_init, exchange=True, random_state=seed)])
        )
    for name, models in fits:
        best = max((each.fit(x) for each in models), key=lambda fit: (fit.converged_, fit.objective_))
        yield {"start": name} | described(best, subtypes)
    for exchange in (False, True):
        seconds, search = timed(partial(tc.MixtureSearch(4, exchange=exchange, random_state=0).fit, x))
        name = f"MixtureSearch(4, exchange={exchange})"
        yield {"start": name} | described(search.best_estimator_, subtypes) | {"seconds": seconds}


def exchange_on_the_corpus(options: Namespace) -> pd.DataFrame:
    """`diag` at the true K, on the 300 most variable prepared features of the sets with n <= 130 and K <= 6."""
    rows = []
    for name in read_index(folder := options.data / "corpus").index:
        x, labels = read_set(folder, name)
        if len(x) <= 130 and (size := len(set(labels))) <= 6:
            x = tc.MostVariable(300).fit_transform(tc.AutoPreparation().fit_transform(x))
            for strength, exchange in ((None, False), (None, True), (1, False), (1, True)):
                settings = {"mean_penalty": strength, "covariance_penalty": strength, "exchange": exchange}
                found = tc.PenalizedGaussianMixture(size, random_state=0, **settings).fit_predict(x)
                rows.append(
                    {"strengths": str(strength), "exchange": exchange, "ari": adjusted_rand_score(labels, found)}
                )
    return pd.DataFrame(rows).groupby(["strengths", "exchange"], as_index=False)["ari"].agg(["mean", "size"])


def zhou_search(options: Namespace) -> Table:
    """Three folds, stratified by subtype, and the first local maximum. The paper's means kept all 300 genes."""
    x, subtypes = prepared(options, 300)
    settings = {"covariance_type": "full", "mean_penalty": 0, "covariance_strengths": ZHOU_STRENGTHS} | PROTOCOL
    for seed in range(options.repeats):
        search = tc.MixtureSearch(range(1, 5), rule="first_optimum", random_state=seed, **settings).fit(
            x, strata=subtypes
        )
        scores = search.results_[~search.results_["collapsed"]].groupby("n_components")["held_out"].max()
        found = {"seed": seed, "k": search.n_components_, "ari": adjusted_rand_score(subtypes, search.labels_)}
        yield found | dict(scores.add_prefix("held_out_"))


def zhou_known_classes(options: Namespace) -> Table:
    """The same criterion when every fit starts from the diagnoses, so that no optimizer is to blame."""
    x, subtypes = prepared(options, 300)
    groupings = {1: subtypes == "", 2: subtypes == "AML", 3: subtypes}
    model = partial(tc.PenalizedGaussianMixture, covariance_type="full", standardize=False, tol=2e-4)

    def held_out(size: int, on_means: float, strength: float, seed: int) -> float:
        total = 0.0
        for train, test in StratifiedKFold(3, shuffle=True, random_state=seed).split(x, subtypes):
            fit = model(size, mean_penalty=on_means, covariance_penalty=strength, init=groupings[size].iloc[train])
            total += fit.fit(x.iloc[train]).score_samples(x.iloc[test]).sum()
        return total / len(x)

    for seed in range(options.repeats):
        best = {k: max(held_out(k, a, b, seed) for a in (0, 1) for b in ZHOU_STRENGTHS[1:]) for k in groupings}
        yield {"seed": seed} | {f"held_out_{size}": score for size, score in best.items()}


def zhou_optima(options: Namespace) -> Table:
    """K = 3, with the paper's penalty at the strength that the folds prefer, and with our default."""
    x, subtypes = prepared(options, 300)
    model = partial(tc.PenalizedGaussianMixture, 3, covariance_type="full", standardize=False, random_state=0)
    for name, penalties in {"L1": {"mean_penalty": 0, "covariance_penalty": 1.4}, "default": {}}.items():
        for start in ("subtypes", "kmeans" if penalties else "auto"):
            init = subtypes if start == "subtypes" else start
            yield {"penalty": name, "start": start} | described(model(init=init, **penalties).fit(x), subtypes)


if __name__ == "__main__":
    run(
        __doc__, xie_search, xie_optima, exchange_on_the_corpus, zhou_search, zhou_known_classes, zhou_optima, repeats=3
    )
