"""An analysis of several blocks: the rows that are tested, and what each block contributed."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from ...inference.data.design import Design
from ...inference.data.joint import shared_pvalue
from ...inference.data.reduction import leading_components
from ..preparation.blocks import MOST_TESTED, N_COMPONENTS, BlockPreparation, told_once
from ..preparation.covariates import Covariates
from ..preparation.sheets import listed
from ..validation import from_numpy, to_numpy

COLUMNS = ["block", "n_samples", "n_features", "kind", "weight", "explained", "share", "contributes"]

BEYOND_CHANCE = 0.05
"""A block contributes if the clusters differ in it more than all but this share of random groups do."""


def measured_together(raw: pd.DataFrame, preparation: BlockPreparation) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return masks of the rows and the columns that are tested, and a sentence if those are not all.

    They are the most pairs of a row and a block among which no row lacks a block.

    Rows whose block was filled in have less noise, and a test would take them for a cluster.
    """
    has = preparation._presence(raw)
    patterns = [each for each in np.unique(has, axis=0) if preparation.weights_[each].any()]
    blocks = max(patterns, key=lambda each: has[:, each].all(1).sum() * each.sum())
    rows, names = np.all(has[:, blocks], axis=1), np.array(list(preparation.blocks_))[blocks]
    step = f"For the test alone, we took the {rows.sum()} samples that have all of the blocks {listed(names)}."
    return rows, blocks.repeat([span.stop - span.start for _, span in preparation._spans()]), [step] * (not has.all())


def joined_for_test(
    raw: pd.DataFrame,
    rows: np.ndarray,
    preparation: BlockPreparation,
    covariates: Covariates | None,
    generator: torch.Generator,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return what `rows_for_test` does, for blocks.

    The test rotates whole rows, so its null keeps the correlations between the blocks. It stays exact because a
    block's weight is only its variance. For that reason it also takes the blocks that the clustering leaves out.
    """
    parts, steps, columns = [], {}, measured_together(raw, preparation)[1]
    for name, span in preparation._spans():
        if columns[span.start]:
            parts.append(preparation._block_for_test(name, raw.iloc[rows, span], covariates, generator))
            steps[name] = parts[-1][2]
    kept, blocks = np.logical_and.reduce([own for _, own, _ in parts]), []
    for values, own, _ in parts:
        x = from_numpy(values[kept[own]]).double()
        x = Design.of(x, None if covariates is None else covariates[kept].on("cpu")).residuals(x)
        blocks.append(to_numpy(x / x.norm().clamp_min(1e-300)))
    return np.hstack(blocks), kept, told_once(steps)


def block_table(
    raw: pd.DataFrame, data: pd.DataFrame, preparation: BlockPreparation, labels: np.ndarray, typical: np.ndarray
) -> pd.DataFrame:
    """Return a row per block, from the rows as given and as clustered, their (n,) clusters and an (n,) mask of some."""
    has, generator, rng, records = preparation._presence(raw), preparation._generator(), np.random.default_rng(0), []
    for place, (name, span) in enumerate(preparation._spans()):
        own, rows, explained, excess, pvalue = preparation.blocks_[name], has[:, place] & typical, np.nan, 0.0, 1.0
        codes = pd.factorize(labels[rows])[0]
        if preparation.weights_[place] and 0 < codes.max(initial=0) < len(codes) - 1:
            x = data.iloc[rows, span].to_numpy()
            x, members = x - x.mean(0), (codes[:, None] == np.arange(codes.max() + 1)) / np.bincount(codes) ** 0.5
            explained = np.square(members.T @ x).sum() / np.square(x).sum()
            excess = max(explained - codes.max() / (len(codes) - 1), 0)
            some = np.sort(rng.permutation(len(x))[:MOST_TESTED])
            scores = leading_components(from_numpy(x[some] - x[some].mean(0)), N_COMPONENTS, generator)[0]
            pvalue = shared_pvalue(members[some], to_numpy(scores), rng)
        sizes, kind = (has[:, place].sum(), span.stop - span.start), "as given" if own is None else own.kind_
        records.append((name, *sizes, kind, preparation.weights_[place], explained, excess, pvalue <= BEYOND_CHANCE))
    table = pd.DataFrame(records, columns=COLUMNS)
    table["share"] = (table["share"] * table["contributes"]).pipe(lambda shares: shares / (shares.sum() or 1))
    return table


def lacking(raw: pd.DataFrame, preparation: BlockPreparation) -> dict[str, np.ndarray]:
    """Return an annotation for each block that some samples lack, so that it shows if the clusters follow that."""
    columns = zip(preparation.blocks_, preparation._presence(raw).T)
    return {f"has {name}": np.where(has, "yes", "no") for name, has in columns if not has.all()}
