"""Preparing and weighting each of several blocks by itself."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ...inference.data.columns import mean_filled, varying
from ...inference.data.joint import filled_by_factors, joint_factors, shared_pvalue
from ...inference.data.reduction import leading_components
from ...inference.runtime import draw_seeds
from ...inference.significance import Decomposition
from ...inference.significance.scan import scan_test
from ..blocks import blocks_in, joined
from ..containers import is_anndata
from ..validation import as_generator, as_table, from_numpy, to_numpy
from .auto import AutoPreparation, on_own_scale
from .covariates import FEWEST_SAMPLES
from .for_test import rows_for_test
from .manual import FeatureTransformer
from .sheets import listed

N_COMPONENTS, N_FACTORS = 30, 20
"""The leading components that stand for a block, and the most joint factors from which a lacking block is filled."""

STRUCTURE, BENEFIT = 0.01, 0.1
"""The level at which a block shows structure. One whose features are correlated is no pure noise, so its own clusters
get the benefit of the doubt, at the second level."""

_NOISE, _CORRELATED, _GROUPED = range(3)

MOST_TESTED, N_DRAWS = 500, 499
"""The rows and the draws of those tests."""


class BlockPreparation(FeatureTransformer):
    """Prepares each block of a joined table by itself, and gives every block the same total variance.

    A block that has no structure in common with the others and no clusters of its own is left out, if another has
    more structure. A row that lacks a block has it predicted from those that it has, since a mean would make a
    cluster of all such rows.

    Args:
        widths: The number of features in each block, by name and in the order of the columns. By default there is one.
        automatic: Whether each block gets an `AutoPreparation`.
        random_state: A seed or a generator.

    Attributes:
        blocks_: Each block's fitted preparation, or None, by name.
        weights_: (blocks,) the factor of each block, which is 0 for one that is left out.
        steps_: What was found and done, in sentences.
        support_: (p,) the features that are kept.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_bi(1.5, 200, random_state=0).data  # Only the first 50 features hold the classes.
        >>> preparation = BlockPreparation({"first": 100, "last": 100}, random_state=0).fit(x)
        >>> preparation.transform(x).shape
        (60, 100)
    """

    blocks_: dict[str, AutoPreparation | None]
    steps_: list[str]

    def __init__(self, widths: dict[str, int] | None = None, automatic: bool = True, random_state: Any = None) -> None:
        self.widths = widths
        self.automatic = automatic
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the (n, p) joined rows of `X`, which are NaN where they lack a block. `y` is ignored."""
        table = as_table(X, "cpu", allow_nan=True, min_rows=2)
        raw, generator = pd.DataFrame(to_numpy(table.values), table.index, table.columns), self._generator()
        if not isinstance(self.widths, (dict, type(None))) or sum(self._widths(raw.shape[1]).values()) != raw.shape[1]:
            raise ValueError(
                f"widths must be a dict whose values add up to the {raw.shape[1]} features; got {self.widths!r}."
            )
        self.blocks_, steps, self.support_ = {}, {}, np.zeros(raw.shape[1], dtype=bool)
        self._means, has, scores, directions, norms = np.zeros(raw.shape[1]), self._presence(raw), [], [], []
        if not has.any(1).all():
            raise ValueError(f"The sample {raw.index.tolist()[has.any(1).argmin()]!r} has no value at all. Drop it.")
        for place, (name, span) in enumerate(self._spans()):
            values, steps[name] = self._fit_block(name, span, raw.iloc[has[:, place], span])
            norms.append(np.linalg.norm(values) / len(values) ** 0.5)
            own, squares = map(to_numpy, leading_components(from_numpy(values), N_COMPONENTS, generator))
            own, squares = own[:, squares > 1e-10 * squares[0]], squares[squares > 1e-10 * squares[0]]
            directions.append(values.T @ own / squares)
            scores.append(np.full((len(raw), own.shape[1]), np.nan))
            scores[-1][has[:, place]] = own / norms[-1]
        used = self._with_structure(raw, has, scores, generator)
        self.weights_ = used / np.array(norms)
        self.support_ &= np.repeat(used, [span.stop - span.start for _, span in self._spans()])
        chosen = np.flatnonzero(used)
        factors = joint_factors(np.hstack([scores[each] for each in chosen]), min(N_FACTORS, max(len(raw) // 4, 1)))
        self._loadings = block_diag(*(directions[each] for each in chosen)) @ factors
        self.steps_ = told_once(steps)
        self._tell(has, used)
        self._remember_features(table.columns, raw.shape[1])
        return self

    def _generator(self) -> torch.Generator:
        return as_generator(self.random_state, torch.device("cpu"))

    def _widths(self, n_features: int) -> dict[str, int]:
        return self.widths or {"all": n_features}

    def _spans(self) -> Iterator[tuple[str, slice]]:
        start = 0
        for name, width in self._widths(len(self.support_)).items():
            yield name, slice(start, start := start + width)

    def _presence(self, raw: pd.DataFrame) -> np.ndarray:
        """Return (n, blocks) whether a row has any value in a block."""
        seen = raw.notna().to_numpy()
        return np.stack([seen[:, span].any(1) for _, span in self._spans()], 1)

    def _fit_block(self, name: str, span: slice, raw: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """Learn from the rows that have a block. Return them prepared and centered, and what was done to them."""
        try:
            if len(raw) < 3:
                raise ValueError(f"Only {len(raw)} samples have it. Leave it out.")
            self.blocks_[name] = own = AutoPreparation().fit(raw) if self.automatic else None
            self.support_[span] = kept = varying(raw.to_numpy()) if own is None else own.support_
            if not kept.any():
                raise ValueError("Every feature is constant. Leave it out.")
        except ValueError as error:
            raise ValueError(f"In the block {name!r}: {error}") from None
        values = raw.to_numpy()[:, kept] if own is None else own.transform(raw).to_numpy()
        self._means[span][kept] = means = np.nanmean(values, 0, np.float64)
        steps = [] if own is None else own.steps_
        if np.isnan(values).any():
            steps = [f"We filled {np.isnan(values).sum()} missing cells with their feature's mean."]
        return np.nan_to_num(values - means), steps

    def _with_structure(
        self, raw: pd.DataFrame, has: np.ndarray, scores: list[np.ndarray], generator: torch.Generator
    ) -> np.ndarray:
        """Return (blocks,) whether to use each: those with the highest grade of structure."""
        grades, rng = np.full(len(scores), _GROUPED), np.random.default_rng(draw_seeds(generator, 1)[0])
        for place, (name, span) in enumerate(self._spans() if len(scores) > 1 else ()):
            rows = np.sort(rng.permutation(np.flatnonzero(has[:, place]))[:MOST_TESTED])
            others = np.nan_to_num(np.hstack(scores[:place] + scores[place + 1 :])[rows])
            if len(rows) >= FEWEST_SAMPLES and shared_pvalue(scores[place][rows], others, rng) > STRUCTURE:
                values = self._block_for_test(name, raw.iloc[rows, span], None, generator)[0]
                grades[place] = _own_grade(from_numpy(values - values.mean(0)).double(), generator, rng)
        used = grades == grades.max()
        return used | has[~has[:, used].any(1)].any(0)  # A block is kept for the sake of a row that has no other.

    def _block_for_test(
        self, name: str, raw: pd.DataFrame, covariates: Any, generator: torch.Generator
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Return what `rows_for_test` makes of rows that all have a block."""
        own = self.blocks_[name]
        prepared = mean_filled(raw.to_numpy()) if own is None else own.transform(raw).to_numpy()
        return rows_for_test(raw, prepared, np.arange(len(raw)), own, covariates, generator)

    def _tell(self, has: np.ndarray, used: np.ndarray) -> None:
        self.steps_ += ["We gave each block the same total variance."] * int(used.sum() > 1)
        for name, lacking, is_used in zip(self.blocks_, (~has).sum(0), used):
            if not is_used:
                self.steps_.append(
                    f"We left the block {name!r} out of the clustering: it shows no clusters of its own, and nothing "
                    "in common with the other blocks."
                )
            elif lacking:
                self.steps_.append(
                    f"{lacking} of the {len(has)} samples lack the block {name!r}. We predicted it from their other "
                    "blocks."
                )

    def _as_one_frame(self, X: Any) -> Any:
        """Return a dict of blocks as one frame, and anything else as it is."""
        if (blocks := blocks_in(X)) is None:
            return X
        frame, widths = joined(blocks)
        for name, span in self._spans():
            width, is_unnamed = span.stop - span.start, name in blocks and not hasattr(blocks[name], "columns")
            was_unnamed = self._feature_names()[span.stop - 1] == f"{name}:{width - 1}"
            if is_unnamed and was_unnamed and not is_anndata(blocks[name]) and widths[name] != width:
                raise ValueError(
                    f"The block {name!r} has {widths[name]} unnamed features, and had {width} in the fit. Pass the "
                    "same features, with the samples in rows."
                )
        return frame

    def _matched(self, X: Any, needed: np.ndarray | None = None) -> tuple[Any, np.ndarray]:
        return super()._matched(self._as_one_frame(X), needed)

    def _used_spans(self) -> Iterator[tuple[AutoPreparation | None, float, slice]]:
        """Yield each block in use with its weight, and its place among the kept features."""
        before = np.append(0, self.support_.cumsum())
        for (name, span), weight in zip(self._spans(), self.weights_):
            if weight:
                yield self.blocks_[name], weight, slice(before[span.start], before[span.stop])

    def _apply(self, values: np.ndarray) -> np.ndarray:
        prepared, means = np.full_like(values, np.nan), self._means[self.support_]
        for own, weight, span in self._used_spans():
            if (rows := ~np.isnan(values[:, span]).all(1)).any():
                block = values[rows, span] if own is None else own._apply(values[rows, span])
                prepared[rows, span] = weight * np.nan_to_num(block - means[span])
        return filled_by_factors(prepared, self._loadings)

    def _on_own_scale(self, rows: pd.DataFrame) -> np.ndarray:
        """Prepare each block of another cohort by itself."""
        values = rows.to_numpy(np.float64, copy=True)
        for own, _, span in self._used_spans():
            if own is not None:
                values[:, span] = on_own_scale(values[:, span], own._center_rows)
        return values


def _own_grade(x: Tensor, generator: torch.Generator, rng: np.random.Generator) -> int:
    """Grade the centered rows of a block by itself. Its features are correlated if two halves of them are."""
    halves = [x[:, start::2] for start in (0, 1) if x[:, start::2].any()]
    scores = [to_numpy(leading_components(each, N_COMPONENTS, generator)[0]) for each in halves]
    is_correlated = len(scores) == 2 and shared_pvalue(scores[0], scores[1], rng) <= STRUCTURE
    with suppress(ValueError):  # Rows that cannot be tested show no clusters.
        if scan_test(Decomposition.of(x), N_DRAWS, generator).pvalue <= (BENEFIT if is_correlated else STRUCTURE):
            return _GROUPED
    return _CORRELATED if is_correlated else _NOISE


def told_once(steps: dict[str, list[str]]) -> list[str]:
    """Return the sentences of each block, with the blocks that they are true of."""
    every = dict.fromkeys(step for own in steps.values() for step in own)
    return [f"In {listed([name for name, own in steps.items() if step in own])}: {step}" for step in every]
