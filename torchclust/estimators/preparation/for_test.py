"""What a test of one Gaussian needs beyond the preparation, so that one population is not taken for clusters."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from ...inference.data.columns import mean_filled
from ...inference.data.design import Design
from ...inference.significance.exchangeable import SHALLOW, blurred_presence, normal_scores, thinned
from ..validation import from_numpy, to_numpy
from .auto import AutoPreparation
from .covariates import Covariates
from .kinds import FEWEST_COUNTED, columns_of, working_values
from .tails import with_light_tails

SKEWED_KINDS = ("counts", "sparse counts", "intensities", "proportions")
"""The kinds whose features stay skewed after their transform."""


def rows_for_test(
    raw: pd.DataFrame,
    prepared: np.ndarray,
    rows: np.ndarray,
    preparation: AutoPreparation | None,
    covariates: Covariates | None,
    generator: torch.Generator,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the (m, q) values to test, a mask of which of the `rows` they are, and what was done in sentences.

    Normal scores would erase clusters that lie in a single feature, so a short table is left as it is.
    """
    kept, steps = np.ones(len(rows), dtype=bool), []
    some = slice(None) if len(rows) == len(raw) else rows
    if preparation is None or not _stays_skewed(preparation):
        values = prepared[some]
        if (light := with_light_tails(values)) is None:
            return values, kept, []
        step = "For the test alone, we drew in each feature's heavy tails, so that they are not taken for clusters."
        return light, kept, [step]
    values = preparation._decoded(working_values(columns_of(raw.to_numpy()[some], preparation.support_)))
    if preparation.kind_ == "sparse counts":
        step = (
            "For the test alone, we compared each count's presence with what its sample's depth predicts, and added "
            "noise, so that neither depth nor a shared rare feature is taken for clusters."
        )
        return to_numpy(blurred_presence(from_numpy(values > 0).to(generator.device), generator)), kept, [step]
    if preparation.kind_ == "counts":
        unit, extra = preparation._count_unit, preparation._pseudocount
        counts = from_numpy(values if (unit, extra) == (1, 0) else (values - extra) / unit).to(generator.device)
        level, (values, kept) = _mean(to_numpy(counts)), map(to_numpy, thinned(counts, generator))
        del counts
        # One factor restores the scale. Dividing by each total again would break ties alike in every feature.
        values *= unit * level / _mean(values)
        np.log2(np.add(values, preparation._constant, out=values), out=values)
        steps.append("For the test alone, we thinned the counts at random to one depth: shallow samples are noisier.")
        if not kept.all():
            steps.append(
                f"We left {(~kept).sum()} of the {len(kept)} samples out of the test, such as "
                f"{raw.index[rows[~kept]].tolist()[0]!r}, for having under {SHALLOW:.0%} of the median depth. They are "
                "still clustered."
            )
    else:
        values = preparation._transformed(values)
    x = from_numpy(mean_filled(values)).to(generator.device)
    if covariates is not None:  # Normal scores would bend a batch's shift into something that no fit removes.
        x = Design.of(x, covariates[kept].on(x.device)).residuals(x.double())
    scores = normal_scores(x, generator)
    if preparation._center_rows:
        scores -= scores.mean(1, keepdim=True)
    steps.append("For the test alone, we gave each feature normal scores, so that skew is not taken for clusters.")
    if preparation.kind_ == "binary":
        steps.append("Correlated binary features can still pass for clusters, which makes a narrow verdict doubtful.")
    return to_numpy(scores), kept, steps


def _stays_skewed(preparation: AutoPreparation) -> bool:
    is_wide = preparation.support_.sum() >= FEWEST_COUNTED
    return preparation.kind_ == "binary" or (is_wide and preparation.kind_ in SKEWED_KINDS)


def _mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=np.float64, where=~np.isnan(values)))
