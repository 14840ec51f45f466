"""Agreement with the studies' own labels on public data. No method sees those labels."""

from argparse import Namespace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import Table, public_data, run
from .figures import shown


@shown(
    {
        "Method": "{method}",
        "Golub": "{golub:.2f}",
        "Khan": "{khan_srbct_log:.2f}",
        "Lymphoma": "{alizadeh_lymphoma:.2f}",
        "Breast": "{tcga_brca:.2f}",
        "Widest range by seed": "{widest_range:.2f}",
    }
)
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
        means = {name: np.mean(own) for name, own in scores.items()}
        yield {"method": method} | means | {"widest_range": max(map(np.ptp, scores.values()))}


def brca_pairs(options: Namespace) -> pd.DataFrame:
    if (found := public_data(options.data, "tcga_brca")) is None:
        return pd.DataFrame()
    soft, rotation = (tc.sigclust_pairs(*found, method, random_state=0) for method in ("soft", "rotation"))
    return soft[["group_a", "group_b", "statistic"]].assign(soft=soft["pvalue"], rotation=rotation["pvalue"])


if __name__ == "__main__":
    run(__doc__, at_true_k, brca_pairs, repeats=5)
