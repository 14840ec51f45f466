"""Whether a model's clusters recur in another cohort."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist, pdist

from ..._precision import full_precision
from ...inference.cohorts.agreement import FEWEST_ROWS, Agreement
from ...inference.cohorts.recurrence import recurrence_pvalues
from ...inference.data.columns import mean_filled
from ...inference.significance import draws_for
from ..preparation.covariates import FEWEST_SAMPLES
from ..preparation.sheets import listed
from ..validation import as_generator, check_alpha, check_integer, from_numpy, to_numpy
from .assignment import checked_cohort, noted, placed
from .cohort import Cohort, View

MOST_ROWS = 2000
"""The test takes a random sample of at most so many rows."""

OWN_SHARE, OWN_PLACE = 0.1, 0.25
"""An unseen group would blur the cluster next to it. So the rows that are left out get a center of their own, if they
are this share of all, and lie this far from every center, in units of the distance between the closest two."""


@full_precision
def replicate(
    model: Any,
    X: Any,
    adapt: bool | None = None,
    *,
    adjust_for: Any = None,
    alpha: float = 0.05,
    n_sim: int = 1000,
    random_state: Any = None,
) -> pd.DataFrame:
    """Test whether each of a model's clusters recurs in a cohort that played no part in the fit.

    Any cohort can be divided among the clusters. A cluster recurs only if its samples stand apart from those of its
    nearest neighbour, along the fitted markers, more clearly than in one Gaussian with the cohort's own covariance.
    So a cohort that holds a single cluster replicates none. Its samples must also show its markers, with an agreement
    of at least 0.75, or else its p-value is 1.

    Args:
        model: As for `assign`.
        X: As for `assign`.
        adapt: As for `assign`.
        adjust_for: As for `assign`.
        alpha: The chance of claiming any cluster in one Gaussian.
        n_sim: The least number of draws.
        random_state: A seed or a generator.

    Returns:
        A row per `cluster`: its `size`, the samples that are assigned to it; its `share` of those, and its
        `fitted_share`; the `agreement`, the cosine between its markers' effect sizes in the two cohorts; a `pvalue`
        that allows for testing every cluster; and whether it `replicates`. `attrs["markers"]` lists those effect
        sizes, and `write_report` takes the table.

    Examples:
        >>> import torchclust as tc
        >>> first, second = (tc.datasets.make_bi(1.5, 200, random_state=seed).data for seed in (0, 1))
        >>> model = tc.SparseKMeans(3, l1_bound=6, random_state=0).fit(first)
        >>> tc.replicate(model, 10 + 2 * second, adapt=True, random_state=0)["replicates"].tolist()
        [True, True, True]
    """
    n_sim = draws_for(check_alpha("alpha", alpha, check_integer("n_sim", n_sim, 2)), n_sim)
    generator = as_generator(random_state, torch.device("cpu"))
    cohort = checked_cohort(model, X, adapt, adjust_for, None)
    _check(cohort)
    found, names = noted(cohort, placed(cohort, adapt)), cohort.chain.names
    view = found.view
    sizes = np.bincount(found.codes[found.assigned], minlength=len(names))
    pvalues, cosines = np.ones(len(names)), np.full(len(names), np.nan)
    markers: dict[str, list[Any]] = {"cluster": [], "feature": [], "fitted": [], "new": []}
    if view is not None:
        agreement = Agreement.of(view.yardstick.rule, view.z[found.assigned], found.codes[found.assigned])
        cosines[agreement.clusters] = agreement.cosines
        # A cluster is not vouched for by the rows of another group that merely lie nearest to it.
        if len(tested := agreement.agreeing):
            pvalues[tested] = _pvalues(view, found.assigned, np.flatnonzero(~cohort.scant), n_sim, generator)[tested]
        markers = {
            "cluster": names[agreement.clusters].repeat(agreement.features.shape[1]).tolist(),
            "feature": cohort.frame.columns[view.features[agreement.features.ravel()]].map(str).tolist(),
            "fitted": agreement.fitted.ravel().tolist(),
            "new": agreement.new.ravel().tolist(),
        }
    table = pd.DataFrame(
        {
            "cluster": names,
            "size": sizes,
            "share": sizes / max(sizes.sum(), 1),
            "fitted_share": cohort.reference.shares,
            "agreement": cosines,
            "pvalue": pvalues,
            "replicates": pvalues <= alpha,
        }
    )
    table.attrs = {"markers": markers, "adapted": found.adaptation is not None, "note": found.note}
    table.attrs |= {"n_samples": len(found.codes), "alpha": alpha, "n_sim": n_sim}
    return table


def replication_headline(table: pd.DataFrame) -> str:
    """Return the result of `replicate` in one sentence."""
    count, others = table["replicates"].sum(), table["cluster"][~table["replicates"]]
    if count == 0:
        return f"There is no evidence that any of the {len(table)} clusters recurs in the new cohort."
    if count == len(table):
        return f"{'Both' if count == 2 else f'All {count}'} clusters recur in the new cohort."
    found = f"{count} of the {len(table)} clusters {'recurs' if count == 1 else 'recur'} in the new cohort"
    return f"{found}, and there is no evidence for cluster{'s' * (len(others) > 1)} {listed(others)}."


def _check(cohort: Cohort) -> None:
    reference = cohort.reference
    if reference.had_inputs:
        raise ValueError("The clusters of a model with inputs need not differ in their means, which is what is tested.")
    if np.count_nonzero(reference.shares) < 2:
        raise ValueError("The model has one cluster, so there is nothing to replicate. Fit it with two or more.")
    if len(cohort.frame) < FEWEST_SAMPLES:
        raise ValueError(f"{len(cohort.frame)} samples are too few for a test. Give at least {FEWEST_SAMPLES}.")
    if len(cohort.frame) == reference.n_fitted and cohort.equals_fitted(slice(None), reference.places):
        raise ValueError("These are the samples that the clusters were found in, so they prove nothing. Give others.")


def _pvalues(view: View, assigned: np.ndarray, rows: np.ndarray, n_sim: int, generator: torch.Generator) -> np.ndarray:
    """Rows that were left out are tested too: dropping those that lie between two clusters would carve a gap."""
    rule, pvalues = view.yardstick.rule, np.ones(len(view.yardstick.rule.present))
    z = view.z[:, rule.markers] if view.adaptation is None else view.adaptation.at_fitted_shares
    rows = np.sort(rows[to_numpy(torch.randperm(len(rows), generator=generator, device="cpu")[:MOST_ROWS])])
    points = mean_filled(z[rows]) @ rule.basis
    centers = rule.centers[rule.present][:, rule.markers] @ rule.basis
    if len(others := points[~assigned[rows]]) >= max(FEWEST_ROWS, OWN_SHARE * len(rows)):
        middle = np.median(others, 0, keepdims=True)
        if cdist(middle, centers).min() > OWN_PLACE * pdist(centers).min():
            centers = np.vstack([centers, middle])
    found = recurrence_pvalues(from_numpy(points), from_numpy(centers), view.adaptation is not None, n_sim, generator)
    pvalues[rule.present] = to_numpy(found)[: rule.present.sum()]
    return pvalues
