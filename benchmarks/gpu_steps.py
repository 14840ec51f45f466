"""EM on tall data, and the largest search, on a GPU. The rows are on the card before the clock starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score

import torchclust as tc

from .common import Table, timed

TALL = {(1_000_000, 100, 10): 0.0006, (200_000, 768, 256): 0.004}
"""The rows, features and clusters, and the target for one step on an H100."""

WHOLE_FIT, SEARCH = 0.03, 480
"""The targets for a fit of two steps on the first of those, and for the search."""

FEW_STEPS, MORE_STEPS = 2, 22


def tall_fits(shape: tuple[int, int, int], device: Any) -> dict[str, Callable[[], Any]]:
    """Return an estimator's whole fit, and fits in place that differ only in their numbers of steps."""
    (n_samples, n_features, n_clusters), rng = shape, np.random.default_rng(0)
    labels, centers = rng.integers(n_clusters, size=n_samples), rng.standard_normal(shape[:0:-1], np.float32) / 4
    x = torch.from_numpy(rng.standard_normal(shape[:2], np.float32) + centers[labels]).to(device)

    def in_place(n_steps: int) -> None:
        model = tc.models.DiagonalMixture(n_clusters, n_features, device=device)
        model.assign({"means": x[:n_clusters] / 4})
        tc.inference.fit_mixture(model, x, tol=-1, max_iter=n_steps)

    whole = tc.PenalizedGaussianMixture(
        n_clusters, mean_penalty=0, covariance_penalty=0, init=labels, max_iter=FEW_STEPS
    )
    return {"whole": partial(whole.fit, x), "few": partial(in_place, FEW_STEPS), "more": partial(in_place, MORE_STEPS)}


def time_steps(device: str, shapes: dict[tuple[int, int, int], float] = TALL) -> Table:
    """Yield a row per shape, and one for a whole fit. Each fit reads its result, and so waits for the device."""
    for place, (shape, target) in enumerate(shapes.items()):
        times = {
            name: timed(call, 4)[0]
            for name, call in tall_fits(shape, device).items()
            if not (place and name == "whole")
        }
        name = f"{shape[0]} x {shape[1]}, K = {shape[2]}"
        yield {
            "job": f"an EM step, {name}",
            "seconds": (times["more"] - times["few"]) / (MORE_STEPS - FEW_STEPS),
            "target": target,
        }
        if "whole" in times:
            yield {"job": f"a fit of two steps, {name}", "seconds": times["whole"], "target": WHOLE_FIT}


def time_search(device: str, n_genes: int = 3051) -> dict[str, Any]:
    """The search of Zhou, Pan and Shen (2009) on Golub's genes, with free means. The paper reports K = 3."""
    golub = tc.datasets.load_golub()
    settings = {"covariance_type": "full", "covariance_penalty": "l1", "mean_penalty": 0, "rule": "first_optimum"}
    search = tc.MixtureSearch(range(1, 8), cv=3, random_state=0, device=device, **settings)
    taken = timed(partial(search.fit, tc.MostVariable(n_genes).fit_transform(golub.data), strata=golub.target))[0]
    found = {"k": search.n_components_, "ari": adjusted_rand_score(golub.target, search.labels_)}
    return {"job": f"full, K = 1 to 7, three folds, {n_genes} genes", "seconds": taken, "target": SEARCH} | found
