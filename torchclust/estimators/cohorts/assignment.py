"""Assigning new rows to fitted clusters, and leaving out those that belong to none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.cohorts.typicality import LEVEL
from ..preparation.covariates import FEWEST_SAMPLES
from ..preparation.sheets import listed
from ..validation import OutOfRange
from .chain import NO_REFERENCE, Chain
from .cohort import LEAST_SEEN, Cohort, View

MANY_ROWS = 10
"""Fewer rows are adapted only if that is asked for."""

ORDINARY, ORDINARY_SHARE = 0.25, 0.5
"""Three quarters of the fitted source's rows reach this typicality. A cohort is shifted if under this share of those
that pass `LEVEL` do. A cohort that is mostly an unseen group is not: those of its rows that pass are ordinary."""

NEARLY_WHOLE = 0.9
"""A rule that cannot take missing cells labels only the rows that have this share of the markers."""

CERTAIN = 0.9
"""An adapted cohort of one cluster is assigned only if its means point to that cluster with this chance."""


@dataclass(frozen=True)
class Assignment:
    """Where new rows belong.

    Attributes:
        codes: (m,) their clusters, numbered from 0.
        confidence: (m,) the chance of that cluster, if the row is in one.
        typicality: (m,) the share of fitted rows that lie as far from their clusters.
        assigned: (m,) whether a row belongs to its cluster.
        view: What those rest on, or None for a model's own densities.
        is_shifted: Whether the rows as they are lie clearly apart from the fitted ones.
        note: What was done about that, or "".
    """

    codes: np.ndarray
    confidence: np.ndarray
    typicality: np.ndarray
    assigned: np.ndarray
    view: View | None
    is_shifted: bool = False
    note: str = ""

    @property
    def adaptation(self) -> Any:
        """How the rows were adapted, or None."""
        return None if self.view is None else self.view.adaptation

    @classmethod
    def of(
        cls, cohort: Cohort, codes: np.ndarray, confidence: np.ndarray, typicality: np.ndarray, view: View | None
    ) -> Assignment:
        """Decide which rows are assigned."""
        typicality = np.where(cohort.scant, 0, typicality)
        return cls(codes, confidence, typicality, (typicality >= LEVEL) & (view is None or not view.is_blind), view)


@full_precision
def assign(model: Any, X: Any, adapt: bool | None = None, *, adjust_for: Any = None, given: Any = None) -> pd.DataFrame:
    """Assign new samples to a model's clusters, and say which of them belong to none.

    Features are matched by name, in any case and with or without a version number, and those that are absent are left
    out. Whatever is matched, filled or adapted comes as a warning. Unless the rows are adapted, each is judged by
    itself.

    Args:
        model: A fitted estimator, a `Pipeline` that ends in one, or the result of `analyze`.
        X: (m, p) rows, as raw as those of the fit; or for a model of blocks, a dict of them.
        adapt: True first removes the cohort's own shift and scale from each feature, and False never does. None does
            so, with a note, if at least ten rows are clearly shifted and show more than one of the clusters.
        adjust_for: The rows' covariates, if the model was adjusted. Adapted rows can do without, or be of new batches.
        given: The rows' inputs, for a mixture that takes some.

    Returns:
        A row per sample: its nearest `cluster`; the `confidence` in that cluster over the others; its `typicality`,
        which is the share of fitted samples that lie as far from their own clusters; and whether it is `assigned`,
        which takes a typicality of 0.02. `attrs["adapted"]` says whether the rows were adapted.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Three classes of 20 differ in 50 features.
        >>> model = tc.SparseKMeans(3, l1_bound=6, random_state=0).fit(x[::2])
        >>> x[1] += 5
        >>> tc.assign(model, x[1::2])["assigned"].tolist()[:3]
        [False, True, True]
    """
    cohort = checked_cohort(model, X, adapt, adjust_for, given)
    return table_of(cohort, noted(cohort, placed(cohort, adapt)))


def checked_cohort(model: Any, X: Any, adapt: Any, adjust_for: Any, given: Any) -> Cohort:
    """Check the arguments of `assign`."""
    if not (adapt is None or isinstance(adapt, (bool, np.bool_))):
        raise ValueError(f"adapt must be True, False or None; got {adapt!r}.")
    chain = Chain.of(model)
    if chain.reference is None:
        raise ValueError(f"{NO_REFERENCE} Its predict still labels every row.")
    if not chain.reference.unchosen.any():
        warn(
            "An earlier release saved this model, with its fitted rows on only their best markers. So typicality is "
            "rough, and ordinary rows can seem shifted. For the full check, fit it again, or run analyze again.",
            stacklevel=4,
        )
    if given is not None and not hasattr(chain.clustering, "module_"):
        raise ValueError("given is for a mixture whose model takes inputs. Leave it out.")
    return Cohort.of(chain, X, adjust_for, given)


def noted(cohort: Cohort, found: Assignment) -> Assignment:
    """Warn of what was done to the rows, and of what they lack."""
    if found.note:
        warn(found.note, stacklevel=4)
    if found.view is not None:
        found.view.warn_of_lost_markers()
    if cohort.scant.any():
        warn(
            f"{cohort.scant.sum()} rows have under {LEAST_SEEN:.0%} of their cells, and are not assigned. If some "
            "features were not measured at all, drop those columns.",
            stacklevel=4,
        )
    return found


def table_of(cohort: Cohort, found: Assignment) -> pd.DataFrame:
    """Return the table of `assign`."""
    columns = {"cluster": cohort.chain.names[found.codes], "confidence": found.confidence}
    columns |= {"typicality": found.typicality, "assigned": found.assigned}
    table = pd.DataFrame(columns, cohort.frame.index.to_flat_index()).rename_axis("sample")
    table.attrs["adapted"] = found.adaptation is not None
    return table


def placed(cohort: Cohort, adapt: bool | None) -> Assignment:
    """Judge the rows as they are, or adapted."""
    count = int((~cohort.scant).sum())
    if cohort.reference.had_inputs or cohort.given is not None:
        if adapt:
            raise ValueError("Rows with inputs cannot be adapted. Give their scale as an input, and leave adapt out.")
        return as_they_are(cohort)
    if adapt:
        if count >= FEWEST_SAMPLES and (own := _adapted(cohort)) is not None:
            return own
        note = f"Adapting needs {FEWEST_SAMPLES} rows that differ, so each of these {count} was judged as it is."
        return replace(as_they_are(cohort), note=note)
    may_adapt, found = adapt is None and count >= MANY_ROWS, None
    try:
        found = as_they_are(cohort)
    except OutOfRange:
        if not may_adapt or cohort.on_their_own is None:
            raise
    if found is not None and not (may_adapt and found.is_shifted):
        return found
    if (own := _adapted(cohort)) is None:
        assert found is not None
        return found
    if own.adaptation.certainty is None:
        start = "The rows lie clearly apart from the fitted ones, as those of another scale or platform do"
        note = f"{start}, so we removed their own shift and scale from each feature. adapt=False (--no-adapt) does not."
        return replace(own, is_shifted=True, note=f"{note} {own.note}".strip())
    note = (
        "The rows lie clearly apart from the fitted ones, and show no more than one of the clusters. They may be a new "
        "group, so they were not adapted. If you know that only their scale differs, pass adapt=True (--adapt)."
    )
    found = found or Assignment.of(cohort, own.codes, own.confidence, np.zeros(len(own.codes)), None)
    codes = np.where(found.assigned, found.codes, own.codes)
    confidence = np.where(found.assigned, found.confidence, own.confidence)
    return replace(found, codes=codes, confidence=confidence, is_shifted=True, note=note)


@np.errstate(over="ignore", invalid="ignore")
def _adapted(cohort: Cohort) -> Assignment | None:
    if (view := cohort.on_their_own) is None or view.adaptation is None:
        return None
    shares, certainty, note = view.yardstick.shares(view.z), view.adaptation.certainty, ""
    codes, confidence = shares.argmax(1), shares.max(1)
    if certainty is not None:
        codes[:], confidence[:] = view.adaptation.shares.argmax(), certainty
        name = cohort.chain.names.tolist()[codes[0]]
        note = f"The rows show no more than one of the clusters, and their means point to cluster {name!r}"
        note += "." if certainty >= CERTAIN else f" with a chance of only {certainty:.0%}. So none is assigned."
    typicality, usurped = view.adaptation.judged(view.yardstick, codes)
    if len(usurped):
        note = (
            f"The {np.isin(codes, usurped).sum()} rows nearest to cluster {listed(cohort.chain.names[usurped])} do "
            "not show its markers, so they are not assigned. They may be a group that the fit did not have."
        )
    found = Assignment.of(cohort, codes, confidence, typicality, view)
    is_certain = certainty is None or certainty >= CERTAIN
    return replace(found, assigned=found.assigned & is_certain, note=note * (shares.shape[1] > 1))


@np.errstate(over="ignore", invalid="ignore")  # A row whose squares overflow has a typicality of 0.
def as_they_are(cohort: Cohort) -> Assignment:
    """Label the rows by the model's own rule, wherever that can take them."""
    reference, size = cohort.reference, len(cohort.frame)
    view = cohort.as_they_are
    shares = np.tile(reference.shares, (size, 1)) if view is None else view.yardstick.shares(view.z)
    codes, (rows, gaps), clustering = shares.argmax(1), cohort.clustered, cohort.chain.clustering
    if hasattr(clustering, "module_"):
        shares = clustering.predict_proba(rows, **({} if cohort.given is None else {"given": cohort.given}))
        codes = shares.argmax(1)
    elif hasattr(clustering, "_predict"):
        codes = np.where(_nearly_whole(cohort, gaps) | (view is None), clustering._predict(filled(cohort)), codes)
    typicality = np.ones(size) if view is None else view.yardstick.typicality(view.z, codes)
    if reference.densities is not None:  # They allow for the inputs, but not for which cells are missing.
        own = reference.typicality_by_density(
            clustering._densities_and_inputs(clustering._open(rows, cohort.given)), codes
        )
        typicality = np.where(gaps.any(1), np.maximum(typicality, own), own)
        typicality *= view is None or ~view.yardstick.are_flat(view.z)
    found = Assignment.of(cohort, codes, shares[np.arange(size), codes], typicality, view)
    return replace(found, is_shifted=_are_shifted(typicality[~cohort.scant]))


def _are_shifted(typicality: np.ndarray) -> bool:
    has_ordinary = (typicality > ORDINARY).sum() >= max(ORDINARY_SHARE * (typicality >= LEVEL).sum(), 2)
    return len(typicality) > 0 and not has_ordinary and bool(np.median(typicality) < ORDINARY / 2)


def filled(cohort: Cohort) -> pd.DataFrame:
    """Return the rows for a rule with centers, with each missing cell at the middle of those."""
    rows, middle = cohort.clustered[0], cohort.chain.clustering.cluster_centers_.mean(0)
    if not (missing := rows.isna().to_numpy()).any():
        return rows
    return pd.DataFrame(np.where(missing, middle, rows), rows.index, rows.columns)


def _nearly_whole(cohort: Cohort, gaps: np.ndarray) -> np.ndarray:
    weights = cohort.chain.clustering.feature_weights_
    return gaps[:, weights > 0] @ weights[weights > 0] <= (1 - NEARLY_WHOLE) * weights.sum()
