"""SigClust for every pair of given groups."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference import significance as core
from ...inference.processes import check_same_rows
from ...inference.runtime import progress_bar
from ...inference.significance.multiplicity import holm_adjusted
from ..preparation.covariates import covariates_of
from ..validation import as_generator, check_alpha
from .splits import check_null_options, check_size, groups_of, open_for_test, run_test

MOST_GROUPS = 50
"""Labels with more values than this, and than half the rows, are names or measurements."""


@full_precision
def sigclust_pairs(
    X: Any,
    labels: Any,
    method: str = "soft",
    n_sim: int = 1000,
    noise: str | float = "robust",
    *,
    alpha: float = 0.05,
    adjust_for: Any = None,
    n_init: int | None = None,
    distributed: bool = False,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test every pair of the groups that (n,) labels make of (n, p) rows, each pair on its own rows. The other
    arguments are those of `sigclust`.

    `n_sim` is raised until Holm's strictest cutoff, `alpha` over the number of pairs, is within reach.
    Covariates are fitted afresh in each pair.

    Returns:
        A row per pair: `group_a`, `group_b`, `n_a`, `n_b`, `statistic`, `z_score`, `pvalue`,
        `pvalue_holm`, `significant`, `n_sim`, and a `note` that says why a pair was not tested.
    """
    check_null_options(method, n_sim, noise, n_init, adjust_for)
    table = open_for_test(X, device)
    codes, names = groups_of(labels, table)
    covariates = covariates_of(adjust_for, table)
    if len(names) > max(MOST_GROUPS, len(codes) // 2) or len(names) == len(codes):
        raise ValueError(
            f"labels has {len(names)} groups among {len(codes)} samples. Pass classes, not names or measurements."
        )
    draws = core.draws_for(check_alpha("alpha", alpha, n_sim) / math.comb(len(names), 2), n_sim)
    check_same_rows(table.values, distributed)
    generators = {method: as_generator(random_state, table.values.device, distributed)}
    options: dict[str, Any] = {"noise": noise, "n_init": n_init, "distributed": distributed}
    results = compare_pairs(table.values, codes, names, covariates, generators, draws, progress, **options)[method]
    untested = results["note"][results["pvalue"].isna()]
    if len(untested) == len(results):
        raise ValueError(untested.iloc[0])
    if len(untested):
        warn(f"{len(untested)} pairs could not be tested; the note column says why.", stacklevel=3)
    results.insert(7, "pvalue_holm", holm_adjusted(results["pvalue"].to_numpy()))
    results.insert(8, "significant", results["pvalue_holm"] <= alpha)
    return results


def compare_pairs(
    x: Tensor,
    codes: np.ndarray,
    names: np.ndarray,
    covariates: Tensor | None,
    generators: dict[str, torch.Generator],
    n_sim: int,
    progress: bool | None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """Return a row per pair of groups, for each method in `generators`. The methods share a pair's decomposition.

    `options` go to `run_test`.
    """
    pairs, sizes = list(itertools.combinations(range(len(names)), 2)), np.bincount(codes)
    records = {method: list[dict[str, Any]]() for method in generators}
    with progress_bar(len(pairs) * len(generators), "Pairs", progress) as bar:
        for first, second in pairs:
            rows, data = np.flatnonzero((codes == first) | (codes == second)), None
            pair = {"group_a": names[first], "group_b": names[second], "n_a": sizes[first], "n_b": sizes[second]}
            for method, generator in generators.items():
                try:
                    own = as_generator(generator, generator.device, options.get("distributed", False))
                    check_size(len(rows))
                    data = data or core.Decomposition.of(x[rows], None if covariates is None else covariates[rows])
                    result = run_test(data, codes[rows], method, n_sim, own, progress=False, **options)
                    figures = result.statistic, result.z_score, result.pvalue, n_sim, ""
                except ValueError as error:
                    figures = np.nan, np.nan, np.nan, 0, str(error)
                records[method].append(pair | dict(zip(("statistic", "z_score", "pvalue", "n_sim", "note"), figures)))
                bar.update()
    return {method: pd.DataFrame(each) for method, each in records.items()}
