"""Whether a model's clusters recur in another cohort."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..._precision import full_precision
from ...inference.cohorts.centroids import Centroids
from ...inference.cohorts.recurrence import FEWEST_ROWS, recurrence_pvalues
from ...inference.significance import draws_for
from ..preparation.covariates import FEWEST_SAMPLES
from ..preparation.sheets import listed
from ..validation import as_generator, check_alpha, check_integer, from_numpy, to_numpy
from .assignment import Assignment, checked_cohort, noted, placed
from .cohort import Cohort, View

MOST_ROWS = 2000
"""The test takes a random sample of at most so many rows."""

N_MARKERS = 50
"""The strongest markers of a cluster, whose effect sizes are compared between the cohorts."""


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
    So a cohort that holds a single cluster replicates none.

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
        `fitted_share`; the `agreement`, a correlation of its markers' effect sizes in the two cohorts; a `pvalue`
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
    sizes = np.bincount(found.codes[found.assigned], minlength=len(names))
    pvalues, markers = np.ones(len(names)), pd.DataFrame(columns=["cluster", "feature", "fitted", "new"])
    if found.view is not None and np.count_nonzero(sizes >= FEWEST_ROWS) > 1:
        # A cluster is not vouched for by the rows of another group that merely lie nearest to it.
        holds = (sizes >= FEWEST_ROWS) & (2 * sizes >= np.bincount(found.codes[~cohort.scant], minlength=len(names)))
        pvalues[holds] = _pvalues(found.view, np.flatnonzero(~cohort.scant), n_sim, generator)[holds]
        markers = _markers(cohort, found, found.view, np.flatnonzero(sizes >= FEWEST_ROWS))
    agreement = {name: _cosine(own["fitted"], own["new"]) for name, own in markers.groupby("cluster", sort=False)}
    table = pd.DataFrame(
        {
            "cluster": names,
            "size": sizes,
            "share": sizes / max(sizes.sum(), 1),
            "fitted_share": cohort.reference.shares,
            "agreement": [agreement.get(name, np.nan) for name in names.tolist()],
            "pvalue": pvalues,
            "replicates": pvalues <= alpha,
        }
    )
    table.attrs = {"markers": markers.to_dict("list"), "adapted": found.adaptation is not None, "note": found.note}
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
    if reference.densities is not None:
        raise ValueError("The clusters of a model with inputs need not differ in their means, which is what is tested.")
    if np.count_nonzero(reference.shares) < 2:
        raise ValueError("The model has one cluster, so there is nothing to replicate. Fit it with two or more.")
    if len(cohort.frame) < FEWEST_SAMPLES:
        raise ValueError(f"{len(cohort.frame)} samples are too few for a test. Give at least {FEWEST_SAMPLES}.")
    if len(cohort.frame) == reference.n_fitted and cohort.repeats_the_fit(reference.places):
        raise ValueError("These are the samples that the clusters were found in, so they prove nothing. Give others.")


def _pvalues(view: View, rows: np.ndarray, n_sim: int, generator: torch.Generator) -> np.ndarray:
    """Rows that were left out are tested too: dropping those that lie between two clusters would carve a gap."""
    rule, pvalues = view.yardstick.rule, np.ones(len(view.yardstick.rule.present))
    z = view.z[:, rule.markers] if view.adaptation is None else view.adaptation.at_fitted_shares
    rows = rows[to_numpy(torch.randperm(len(rows), generator=generator, device="cpu")[:MOST_ROWS])]
    frame = pd.DataFrame(z[np.sort(rows)])
    points = frame.fillna(frame.mean()).fillna(0).to_numpy() @ rule.basis
    centers = rule.centers[rule.present][:, rule.markers] @ rule.basis
    found = recurrence_pvalues(from_numpy(points), from_numpy(centers), view.adaptation is not None, n_sim, generator)
    pvalues[rule.present] = to_numpy(found)
    return pvalues


def _markers(cohort: Cohort, found: Assignment, view: View, present: np.ndarray) -> pd.DataFrame:
    """Return a row per cluster and marker, with its effect size in each cohort against the other present clusters."""
    rule, kept = view.yardstick.rule, found.assigned & np.isin(found.codes, present)
    known = np.isin(rule.labels, present)
    fitted = _effects((rule.residuals + rule.centers[rule.labels])[known], rule.labels[known], present)
    new, tables = _effects(view.z[kept], found.codes[kept], present), []
    for place, name in enumerate(cohort.chain.names[present].tolist()):
        best = np.argsort(-abs(fitted[place]), kind="stable")[: min(N_MARKERS, len(rule.markers))]
        features = cohort.frame.columns[view.features[best]].map(str)
        effects = {"fitted": fitted[place, best], "new": new[place, best]}
        tables.append(pd.DataFrame({"cluster": name, "feature": features, **effects}))
    return pd.concat(tables, ignore_index=True)


def _effects(z: np.ndarray, codes: np.ndarray, present: np.ndarray) -> np.ndarray:
    effects, varies = np.zeros((len(present), z.shape[1])), np.fmax.reduce(z) > np.fmin.reduce(z)
    effects[:, varies] = Centroids.of(z[:, varies], np.searchsorted(present, codes), len(present)).effects
    return effects


def _cosine(first: pd.Series, second: pd.Series) -> float:
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))
