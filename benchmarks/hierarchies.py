"""Sparse hierarchical clustering: beside R's sparcl, at scale, and on simulations."""

from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import TIMES, Table, in_r, run, timed
from .figures import ranges, shown
from .scale import measure


def two_groups(n_samples: int, n_features: int) -> np.ndarray:
    x = np.random.default_rng(0).standard_normal((n_samples, n_features))
    x[: n_samples // 2, :50] += 2
    return x


@shown({"Data": "{data}"} | TIMES, ranges("data"))
def beside_sparcl(options: Namespace) -> Table:
    """sparcl is timed with its default of 15 steps. Weights are compared once it has run to convergence."""
    sets = {"100 x 5000": two_groups(100, 5000), "Golub": tc.datasets.load_golub().data.to_numpy()}
    for name, x in sets.items():
        for bound in (3, 7, 30):
            ours, fit = timed(partial(tc.SparseHierarchical(l1_bound=bound).fit, x), options.repeats)
            with_ours = np.vstack([fit.feature_weights_, x])
            code = f"fit <- HierarchicalSparseCluster(x[-1, ], wbound = {bound}, niter = %d, silent = TRUE)"
            (theirs, early), (_, late) = (
                in_r("sparcl", with_ours, code % steps, "max(abs(fit$ws - x[1, ]))") for steps in (15, 1000)
            )
            times = {"ours_s": ours, "peer_s": theirs, "ratio": theirs / ours, "steps": fit.n_iter_}
            yield {"data": name, "bound": bound} | times | {"difference_at_15": early, "difference": late}
    x = sets["100 x 5000"]
    ours, fit = timed(partial(tc.SparseHierarchical(random_state=0).fit, x), 2)
    bounds = ", ".join(map(str, fit.results_["l1_bound"]))
    theirs = in_r("sparcl", x, f"HierarchicalSparseCluster.permute(x, nperms = 10, wbounds = c({bounds}))")[0]
    yield {"data": "100 x 5000, tuned", "ours_s": ours, "peer_s": theirs, "ratio": theirs / ours}


def _fit(bound: float | None, x: np.ndarray) -> None:
    tc.SparseHierarchical(l1_bound=bound, random_state=0).fit(x)


def large(options: Namespace) -> Table:
    for bound in (7.0, None):
        job = f"500 x 20,000, {'tuned' if bound is None else 'one bound'}"
        yield {"job": job} | measure(partial(two_groups, 500, 20_000), partial(_fit, bound))


def simulations(options: Namespace) -> Table:
    """Three classes of 20 that differ on 50 of 1000 features, with complete linkage as in Witten and Tibshirani."""
    for shift in (1.0, 1.5, 2.0):
        found = []
        for seed in range(options.repeats):
            data = tc.datasets.make_bi(shift, 1000, random_state=seed)
            fit = tc.SparseHierarchical(3, linkage="complete", random_state=seed).fit(data.data)
            plain = AgglomerativeClustering(3, linkage="complete").fit_predict(data.data)
            scores = {
                name: adjusted_rand_score(data.target, own) for name, own in (("sparse", fit.labels_), ("plain", plain))
            }
            found.append(scores | {"kept": fit.support_.sum(), "real": fit.support_[data.informative].sum()})
        yield {"shift": shift} | dict(pd.DataFrame(found).mean())


if __name__ == "__main__":
    run(__doc__, beside_sparcl, large, simulations, repeats=10)
