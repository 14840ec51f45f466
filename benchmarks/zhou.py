"""Zhou, Pan and Shen (2009): their simulations, with K = 1 to 3 and both strengths chosen on a tuning set."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import run
from .figures import across, shown

KINDS = ("tied_diag", "diag", "tied", "full")

SETUPS = {
    "diagonal, one class": (("identity", "identity"), 0.0),
    "diagonal": (("identity", "identity"), 1.5),
    "diagonal, variance 2": (("identity", "double"), 1.5),
    "AR(1), one class": (("ar1", "ar1"), 0.0),
    "compound": (("compound", "compound"), 1.5),
    "AR(1)": (("ar1", "ar1"), 1.5),
    "compound and AR(1)": (("compound", "ar1"), 1.5),
    # Not in the paper. Its shift lies along the correlated direction, where one Gaussian predicts about as well.
    "compound, shift 3": (("compound", "compound"), 3.0),
    "AR(1), shift 3": (("ar1", "ar1"), 3.0),
}
# With little noise a weak penalty suffices, and the correlations survive it.
NARROW = {"compound, shift 3, p = 15": SETUPS["compound, shift 3"], "AR(1), shift 3, p = 15": SETUPS["AR(1), shift 3"]}


@shown({"Covariance": "{setup}"} | {f"`{kind}`": f"{{right_k_{kind}:.0%}}" for kind in KINDS}, across("setup", "model"))
def simulations(options: Namespace) -> Iterator[dict[str, Any]]:
    for name, setup in (SETUPS | NARROW).items():
        make = partial(tc.datasets.make_zhou, *setup, n_features=15 if name in NARROW else 100)
        for kind in KINDS:
            found = []
            for seed in range(options.repeats):
                data, tuning, test = (make(random_state=3 * seed + i) for i in range(3))
                search = tc.MixtureSearch((1, 2, 3), covariance_type=kind, random_state=seed)
                search.fit(data.data, tuning_set=tuning.data)
                found.append(
                    {
                        "right_k": search.n_components_ == len(set(data.target)),
                        "mean_k": search.n_components_,
                        "adjusted_rand": adjusted_rand_score(data.target, search.labels_),
                        "test_log_likelihood": search.score(test.data),
                    }
                )
            yield {"setup": name, "model": kind} | dict(pd.DataFrame(found).mean())


def other_sizes(options: Namespace) -> Iterator[dict[str, Any]]:
    """The default search with `full`, by three folds, on the set-ups whose K it should find."""
    for n_samples, n_features in ((80, 100), (60, 40)):
        right = {}
        for name in list(SETUPS)[:4]:
            make = partial(tc.datasets.make_zhou, *SETUPS[name], n_samples=n_samples, n_features=n_features)
            search = partial(tc.MixtureSearch, (1, 2, 3), covariance_type="full")
            sets = [make(random_state=1000 + seed) for seed in range(options.repeats)]
            found = (search(random_state=0).fit(each.data).n_components_ == len(set(each.target)) for each in sets)
            right[name] = sum(found)
        yield {"size": f"{n_samples} x {n_features}"} | right


def held_back_class(options: Namespace) -> Iterator[dict[str, Any]]:
    """Golub's 300 most variable genes, with half of two subtypes labelled and none of the third."""
    golub = tc.datasets.load_golub()
    x = tc.MostVariable(300).fit_transform(golub.data)
    for hidden in golub.target.unique():
        known = golub.target.where((golub.target != hidden) & (np.arange(38) % 2 == 0))
        for kind in ("diag", "tied", "full", "factor"):
            new = (
                tc.PenalizedGaussianMixture(3, covariance_type=kind, random_state=0).fit(x, known_labels=known).labels_
                == "new_1"
            )
            members = (golub.target == hidden).to_numpy()
            yield {
                "held_back": hidden,
                "model": kind,
                "size": members.sum(),
                "found": new[members].sum(),
                "others": new[~members].sum(),
            }


if __name__ == "__main__":
    run(__doc__, simulations, other_sizes, held_back_class, repeats=10)
