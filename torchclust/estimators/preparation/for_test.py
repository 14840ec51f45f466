"""What a test of one Gaussian needs beyond the preparation, so that one population is not taken for clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from ...inference.data.design import Design
from ...inference.significance.exchangeable import SHALLOW, normal_scores, thinned
from ..validation import from_numpy, to_numpy
from .auto import AutoPreparation
from .covariates import Covariates
from .kinds import FEWEST_COUNTED, columns_of

SKEWED_KINDS = ("counts", "intensities", "proportions")
"""The kinds whose features stay skewed after their transform."""


def rows_for_test(
    raw: pd.DataFrame,
    prepared: np.ndarray,
    preparation: AutoPreparation | None,
    covariates: Covariates | None,
    generator: torch.Generator,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the (m, q) rows to test, an (n,) mask of which they are, and what was done in sentences.

    Normal scores would erase clusters that lie in a single feature, so a short table is left as it is.
    """
    kept, steps = np.ones(len(raw), dtype=bool), []
    if preparation is None:
        return prepared, kept, []
    wide = preparation.support_.sum() >= FEWEST_COUNTED
    if preparation.kind_ != "binary" and not (wide and preparation.kind_ in SKEWED_KINDS):
        return prepared, kept, []
    values = columns_of(raw.to_numpy(), preparation.support_).astype(np.float64, copy=False)
    if preparation.kind_ == "counts":
        counts = from_numpy(values - preparation._pseudocount).to(generator.device)
        drawn, kept = map(to_numpy, thinned(counts, generator))
        # One factor restores the scale. Dividing by each total again would break ties alike in every feature.
        values = np.log2(drawn * (float(counts.nanmean()) / np.nanmean(drawn)) + preparation._constant)
        steps.append("For the test alone, we thinned the counts at random to one depth: shallow samples are noisier.")
        if not kept.all():
            steps.append(
                f"We left {(~kept).sum()} of the {len(kept)} samples out of the test, such as "
                f"{raw.index[~kept].tolist()[0]!r}, for having under {SHALLOW:.0%} of the median depth. They are "
                "still clustered."
            )
    else:
        values = preparation._transformed(values)
    even = pd.DataFrame(values, copy=False)
    even = even.fillna(even.mean()).fillna(0) if even.isna().any(axis=None) else even
    x = from_numpy(even.to_numpy()).to(generator.device)
    if covariates is not None:  # Normal scores would bend a batch's shift into something that no fit removes.
        x = Design.of(x, covariates[kept].on(x.device)).residuals(x)
    scores = normal_scores(x, generator)
    if preparation._center_rows:
        scores -= scores.mean(1, keepdim=True)
    steps.append("For the test alone, we gave each feature normal scores, so that skew is not taken for clusters.")
    if preparation.kind_ == "binary":
        steps.append("Correlated binary features can still pass for clusters, which makes a narrow verdict doubtful.")
    return to_numpy(scores), kept, steps
