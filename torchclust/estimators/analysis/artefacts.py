"""Warnings for what makes clusters and is seldom what was sought: how much was measured, and repeated samples."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import f as f_distribution
from scipy.stats import hypergeom
from sklearn.utils.extmath import randomized_svd

from ..partition.consensus import ROWS_PER_CLUSTER
from ..preparation.auto import AutoPreparation, plain_number
from ..preparation.codes import describe_code, find_codes
from ..preparation.kinds import FEWEST_COUNTED, columns_of
from ..preparation.sheets import listed
from .samples import Samples

EXPLAINED, CHANCE = 0.5, 0.01
"""Clusters follow a quantity if they explain this share of its variance, as random groups would only so often."""

TOTAL_RATIO, SHARED_SHIFT = 1.5, 0.75
"""Totals matter if they differ by this factor, or if this share of features moves with them. A few markers do not."""

ZERO_GAP = 0.05
"""The least difference in the clusters' shares of zeros that matters."""

FEWEST_SETS, SHARE_COPIED = 5, 0.5
"""Near copies are named if they come in so many sets, and are this share of the rows. Fewer sets are likely groups."""

FEWEST_ABSENT, CONTRAST = 5, 0.8
"""Missing cells divide the samples if, in so many features, the two sides' shares of them differ by this much."""


def flaws_of_input(samples: Samples) -> Iterator[str]:
    """Tell of repeated samples, and of codes for missing cells that no preparation has dealt with."""
    raw, copied, n_sets = samples.raw, samples.copied > 0, round(samples.copied.sum())
    values, names = raw.to_numpy(), raw.index.to_flat_index()
    # Rows with few values can repeat by chance.
    repeats = np.flatnonzero(pd.Index([hash(row.tobytes()) for row in values]).duplicated())
    if copies := [row for row in repeats if len(np.unique(values[row])) >= FEWEST_COUNTED]:
        yield (
            f"Some samples are exact copies of earlier ones: {listed(names[copies])}. The tests assume independent "
            "samples, so copies can pass for clusters. Keep one of each."
        )
    elif n_sets >= FEWEST_SETS and copied.mean() >= SHARE_COPIED and raw.shape[1] >= FEWEST_COUNTED:
        first, cap = names[copied].tolist()[0], len(raw) // ROWS_PER_CLUSTER
        yield (
            f"{copied.sum()} of the {len(raw)} samples come in small sets of near copies, such as {first!r}. If those "
            "are technical replicates, average each set first: the tests assume independent samples, so copies pass "
            f"for clusters. If each set is a group, note that K is capped at {cap}, a third of the samples, unless you "
            "give n_clusters (--clusters)."
        )
    for code in find_codes(values) if samples.preparation is None else ():
        found = describe_code(code, values, raw.index, raw.columns)
        yield f"{found} If so, declare it with --missing, or replace it by NaN."


def artefacts(samples: Samples, labels: np.ndarray) -> Iterator[str]:
    """Say if the (n,) clusters follow the totals, or the shares of zeros and missing cells, of the raw rows; or if
    the missing cells show groups that the clusters do not.
    """
    for where, raw, rows, preparation in samples.parts():
        typical = ~samples.outlying[rows]
        found = _artefacts(raw if typical.all() else raw[typical], labels[rows[typical]], preparation)
        yield from (where + finding for finding in found)


def _artefacts(raw: pd.DataFrame, labels: np.ndarray, preparation: AutoPreparation | None) -> Iterator[str]:
    values = raw.to_numpy()
    if finding := _absences(np.isnan(values), labels, raw.columns):
        yield finding
    if preparation is not None:
        values = preparation._decoded(columns_of(values, preparation.support_))
    codes, names = pd.factorize(labels)
    one_unit = values.shape[1] >= FEWEST_COUNTED and (preparation is None or preparation.kind_ != "mixed units")
    if not one_unit or not 1 < len(names) < len(codes):
        return
    if preparation is None:
        remedy = "Try the automatic preparation (prepare='auto', --prepare auto)."
    else:
        remedy = "Check whether that is expected of your samples, or comes from a batch or from their quality."
    for finding in (_totals(values, codes, names), _zeros(values, codes, names)):
        if finding:
            yield f"The clusters follow {finding}. {remedy}"


def _absences(missing: np.ndarray, labels: np.ndarray, names: pd.Index) -> str | None:
    """Split the rows by the leading component of an (n, p) mask, and tell of the features that one side lacks."""
    counts = missing.sum(0)
    partial = np.flatnonzero((counts >= ROWS_PER_CLUSTER) & (counts <= len(missing) - ROWS_PER_CLUSTER))
    if len(partial) < FEWEST_ABSENT:
        return None
    missing, counts = missing[:, partial], counts[partial]
    side = randomized_svd(missing - (counts / len(missing)).astype(np.float32), 1, random_state=0)[0][:, 0] > 0
    inside, sizes = missing[side].sum(0), (side.sum(), (~side).sum())
    law = hypergeom(len(side), counts, sizes[0])
    rare = np.minimum(law.cdf(inside), law.sf(inside - 1)) < CHANCE
    absent = rare & (abs(inside / sizes[0] - (counts - inside) / sizes[1]) >= CONTRAST)
    shown = pd.Series(side).groupby(labels).transform("mean").round() == side
    if absent.sum() < max(FEWEST_ABSENT, CHANCE * len(partial)) or (~shown).sum() < min(sizes) / 2:
        return None
    first = names[partial[absent]].tolist()[0]
    return (
        f"The missing cells divide the samples, {sizes[0]} against {sizes[1]}, and the clusters do not show it: "
        f"{absent.sum()} features, such as {first!r}, are missing on one side and measured on the "
        'other. If missing means "not detected", put zeros in those cells; if it comes from a batch, drop the features.'
    )


def _totals(values: np.ndarray, codes: np.ndarray, names: np.ndarray) -> str | None:
    seen = ~np.isnan(values)
    totals = values.sum(1, np.float64, where=seen) * values.shape[1] / np.maximum(seen.sum(1), 1)
    amounts = np.nanmin(values) >= 0 and totals.min() > 0
    if not _follows(np.log(totals) if amounts else totals, codes):
        return None
    means = _means(totals, codes)
    low, high = means.argmin(), means.argmax()
    shifts = pd.DataFrame(values[codes == high]).mean() - pd.DataFrame(values[codes == low]).mean()
    shared = (shifts > 0).sum() >= SHARED_SHIFT * (shifts.abs() > 0).sum()
    if not shared and not (amounts and means[high] >= TOTAL_RATIO * means[low]):
        return None
    return (
        f"the sample totals, which average {plain_number(means[low])} in cluster {names[low]} and "
        f"{plain_number(means[high])} in cluster {names[high]}, so they may reflect depth or loading"
    )


def _zeros(values: np.ndarray, codes: np.ndarray, names: np.ndarray) -> str | None:
    missing = np.isnan(values)
    shares = ((values == 0) | missing).mean(1)
    means = _means(shares, codes)
    if np.ptp(means) < ZERO_GAP or not _follows(shares, codes):
        return None
    return (
        f"the share of zeros{' and missing cells' * bool(missing.any())}, which is {means.min():.0%} in cluster "
        f"{names[means.argmin()]} and {means.max():.0%} in cluster {names[means.argmax()]}, so they may reflect how "
        "much was detected"
    )


def _means(quantity: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes, quantity) / np.bincount(codes)


def _follows(quantity: np.ndarray, codes: np.ndarray) -> bool:
    means = _means(quantity, codes)
    within, between = ((quantity - means[codes]) ** 2).sum(), ((means[codes] - quantity.mean()) ** 2).sum()
    freedom = len(means) - 1, len(codes) - len(means)
    beyond_chance = between / freedom[0] > f_distribution.isf(CHANCE, *freedom) * within / freedom[1]
    real = np.ptp(quantity) > 1e-4 * (abs(quantity).max() + 1)  # Normalized totals differ only by rounding.
    return bool(real and beyond_chance and between > EXPLAINED * (between + within))
