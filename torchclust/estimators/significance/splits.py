"""SigClust for one split, and for every pair of given groups."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from ...inference import significance as core
from ...inference.runtime import progress_bar
from ...inference.significance.multiplicity import holm_adjusted
from ...penalties import Penalty
from ..validation import (
    Table,
    as_generator,
    as_table,
    check_choice,
    check_integer,
    check_number,
    encode_labels,
    from_numpy,
    per_row,
    to_numpy,
)

FEWEST_DRAWS = 19
"""With fewer draws than this, the least p-value is above 0.05."""

UNEQUAL = 9
"""The cluster index has little power when one group is this many times the other."""

MOST_GROUPS = 50
"""Labels with more values than this, and than half the rows, are names or measurements."""


@dataclass(frozen=True)
class SigClustResult:
    """A test of one split against one Gaussian.

    Attributes:
        pvalue: (1 + #(null <= observed)) / (1 + draws). It cannot fall below `smallest_pvalue`.
        pvalue_normal: The p-value from a normal curve fitted to the null; a rough guide in the far tail.
        z_score: The statistic's distance from the null's mean, in its standard deviations. Clusters make it negative.
        statistic: The cluster index: the within-cluster over the total sum of squares.
        method: The null that was used.
        noise_variance: The noise floor, or NaN where the method uses none.
        labels: (n,) the split, as 0 and 1.
        null_distribution: The simulated cluster indices.
        sample_eigenvalues: (p,) descending.
        null_eigenvalues: (p,) those of the null Gaussian; their mean, if a sample of spectra was given.
    """

    pvalue: float
    pvalue_normal: float
    z_score: float
    statistic: float
    method: str
    noise_variance: float
    labels: np.ndarray = field(repr=False)
    null_distribution: np.ndarray = field(repr=False)
    sample_eigenvalues: np.ndarray = field(repr=False)
    null_eigenvalues: np.ndarray = field(repr=False)

    @property
    def smallest_pvalue(self) -> float:
        """The least p-value that this many draws can give."""
        return 1 / (1 + len(self.null_distribution))


def check_null_options(method: str, n_sim: int, noise: Any, n_init: int | None = None) -> None:
    """Check the arguments that all the tests share."""
    check_choice("method", method, core.METHODS)
    check_integer("n_sim", n_sim, 2)
    if n_init is not None:
        check_integer("n_init", n_init, 1)
    if isinstance(noise, str):
        check_choice("noise", noise, ("robust", "mad"))
    else:
        check_number("noise", noise, 0)


def open_for_test(X: Any, device: Any) -> Table:
    """Check data for a test."""
    table = as_table(X, device)
    if len(table.values) < 3:
        raise ValueError(f"A split of {len(table.values)} samples cannot be tested. SigClust needs at least 3.")
    return table


def sigclust(
    X: Any,
    labels: Any = None,
    method: str = "soft",
    n_sim: int = 1000,
    noise: str | float = "robust",
    eigenvalues: Any = None,
    *,
    penalty: Penalty | None = None,
    n_init: int | None = None,
    distributed: bool = False,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> SigClustResult:
    """Test whether a split in two is stronger than one Gaussian would give (Huang et al. 2015).

    Do not pass features that were selected for these clusters: that finds clusters in noise.

    Args:
        X: (n, p) rows.
        labels: Two groups, in any coding. By default the best 2-means split is tested.
        method: `"rotation"` is exact under any Gaussian. `"soft"`, `"hard"` and `"sample"` estimate the
            null's eigenvalues; `"soft"` and `"sample"` are conservative, and `"hard"` can reject too often.
        n_sim: The number of null data sets.
        noise: The noise variance of `"soft"` and `"hard"`: `"robust"`, `"mad"` (the paper's) or a number.
        eigenvalues: The null's (p,) eigenvalues, in place of an estimate; or (draws, p) from a posterior.
        penalty: A `Penalty` on the factor model's spectrum, in place of soft thresholding.
        n_init: The 2-means starts, for the data and each null data set alike. By default 20 for few rows,
            falling to 2 from 90 rows on.
        distributed: Whether to divide the draws among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.
    """
    check_null_options(method, n_sim, noise, n_init)
    if penalty is not None and (not isinstance(penalty, Penalty) or method != "soft" or eigenvalues is not None):
        raise ValueError("penalty must be a Penalty, and replaces the soft estimate. Leave method and eigenvalues out.")
    if eigenvalues is not None and method == "rotation":
        raise ValueError("method='rotation' keeps the sample eigenvalues. Leave out eigenvalues, or the method.")
    table = open_for_test(X, device)
    x, generator = table.values.double(), as_generator(random_state, table.values.device, distributed)
    sides = None if labels is None else _two_groups(labels, table)
    model = core.null_model(x, method, noise, None if eigenvalues is None else _spectra(eigenvalues, x), penalty)
    sides = core.observed_split(x, generator, n_init) if sides is None else sides
    if n_sim < FEWEST_DRAWS:
        warnings.warn(f"With n_sim={n_sim} the p-value cannot reach 0.05. Raise n_sim.", stacklevel=2)
    indices = core.simulate_indices(
        model.null, core.two_means_splitter(n_init), n_sim, generator, progress, distributed
    )
    statistic = float(core.cluster_index(x, sides))
    z_score = core.z_score(statistic, indices)
    return SigClustResult(
        core.monte_carlo_pvalue(statistic, indices),
        float(max(ndtr(z_score), np.finfo(float).tiny)),
        z_score,
        statistic,
        "given" if eigenvalues is not None else method if penalty is None else "penalized",
        model.noise_variance,
        *map(to_numpy, (sides, indices, model.sample_eigenvalues, torch.atleast_2d(model.eigenvalues).mean(0))),
    )


def _groups(labels: Any, table: Table) -> tuple[np.ndarray, np.ndarray]:
    codes, names = encode_labels(per_row(labels, "labels", table.index, len(table.values)))
    if (codes < 0).any():
        raise ValueError(f"{(codes < 0).sum()} samples have no label. Drop those rows, or label them.")
    if len(names) < 2:
        raise ValueError(
            "labels has only one group, so there is no split to test. Leave it out to test the best split."
        )
    return codes, names


def _two_groups(labels: Any, table: Table) -> Tensor:
    codes, names = _groups(labels, table)
    if len(names) > 2:
        raise ValueError(f"labels has {len(names)} groups, and sigclust tests two. Use sigclust_pairs.")
    small, large = sorted(np.bincount(codes))
    if large >= UNEQUAL * small:
        warnings.warn(
            f"The groups have {small} and {large} samples. The cluster index has little power for such unequal "
            "sizes, so a large p-value says little.",
            stacklevel=3,
        )
    return from_numpy((codes != codes[0]).astype(np.int64)).to(table.values.device)


def _spectra(eigenvalues: Any, x: Tensor) -> Tensor:
    values = (
        eigenvalues.detach() if isinstance(eigenvalues, Tensor) else from_numpy(np.array(eigenvalues, float, ndmin=1))
    )
    values = values.to(x)
    if values.ndim not in (1, 2) or values.shape[-1] != x.shape[1]:
        raise ValueError(
            f"eigenvalues must have one entry for each of the {x.shape[1]} features, got {tuple(values.shape)}."
        )
    if not values.isfinite().all() or (values < -1e-9 * values.amax()).any() or not (values.amax(-1) > 0).all():
        raise ValueError("eigenvalues must be finite, not negative, and not all zero.")
    return values.clamp_min(0).sort(-1, descending=True).values


def sigclust_pairs(
    X: Any,
    labels: Any,
    method: str = "soft",
    n_sim: int = 1000,
    noise: str | float = "robust",
    *,
    alpha: float = 0.05,
    n_init: int | None = None,
    distributed: bool = False,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test every pair of given groups, each on its own rows. The other arguments are those of `sigclust`.

    `n_sim` is raised until Holm's strictest cutoff, `alpha` over the number of pairs, is within reach.

    Returns:
        A row per pair: `group_a`, `group_b`, `n_a`, `n_b`, `statistic`, `z_score`, `pvalue`,
        `pvalue_holm`, `significant`, `n_sim`, and a `note` that says why a pair was not tested.
    """
    check_null_options(method, n_sim, noise, n_init)
    table = open_for_test(X, device)
    codes, names = _groups(labels, table)
    if len(names) > max(MOST_GROUPS, len(codes) // 2) or len(names) == len(codes):
        raise ValueError(
            f"labels has {len(names)} groups among {len(codes)} samples. Pass classes, not names or measurements."
        )
    pairs, sizes = list(itertools.combinations(range(len(names)), 2)), np.bincount(codes)
    draws = core.draws_for(check_number("alpha", alpha, 0, 1) / len(pairs), n_sim)
    generator, records = as_generator(random_state, table.values.device, distributed), []
    options: dict[str, Any] = {
        "n_init": n_init,
        "distributed": distributed,
        "random_state": generator,
        "progress": False,
    }
    with progress_bar(len(pairs), "Pairs", progress) as bar:
        for first, second in pairs:
            rows = np.flatnonzero((codes == first) | (codes == second))
            record = {"group_a": names[first], "group_b": names[second], "n_a": sizes[first], "n_b": sizes[second]}
            try:
                result = sigclust(table.values[rows], codes[rows], method, draws, noise, **options)
                figures, note = (result.statistic, result.z_score, result.pvalue, draws), ""
            except ValueError as error:
                figures, note = (np.nan, np.nan, np.nan, 0), str(error)
            records.append(record | dict(zip(("statistic", "z_score", "pvalue", "n_sim"), figures)) | {"note": note})
            bar.update()
    results = pd.DataFrame(records)
    untested = results["note"][results["pvalue"].isna()]
    if len(untested) == len(results):
        raise ValueError(untested.iloc[0])
    if len(untested):
        warnings.warn(f"{len(untested)} pairs could not be tested; the note column says why.", stacklevel=2)
    results.insert(7, "pvalue_holm", holm_adjusted(results["pvalue"].to_numpy()))
    results.insert(8, "significant", results["pvalue_holm"] <= alpha)
    return results
