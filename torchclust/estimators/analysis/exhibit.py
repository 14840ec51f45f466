"""What the report shows of an analysis, so that a result can become a report without its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...inference.data.reduction import leading_components
from ...inference.partition.samples import ROWS_PER_GROUP, covering_sample
from ..validation import as_generator, encode_labels, from_numpy, to_numpy
from .samples import Samples, filled
from .tables import feature_importance

FEWEST_FEATURES, MOST_FEATURES = 24, 60
"""The features of the heat map."""

MOST_ROWS, N_COMPONENTS, MOST_ENTRIES = 2000, 30, 100_000
"""The rows that are drawn, the components behind their map, and the cells behind the picture of the noise."""


@dataclass(frozen=True)
class Exhibit:
    """A sample of the rows, as the clustering saw them.

    Attributes:
        rows: (m,) their positions.
        scores: (m, d) their leading principal components. Outliers are projected on those of the others.
        variances: (d,) each component's share of the variance.
        values: (m, f) the signature, and further markers if it is short.
        shares: (m, K) each row's share in each cluster, or None for a model that has none.
        entries: Some cells, less their features' means.
    """

    rows: np.ndarray
    scores: np.ndarray
    variances: np.ndarray
    values: pd.DataFrame
    shares: np.ndarray | None
    entries: np.ndarray

    @classmethod
    def of(cls, samples: Samples, clustering: Any, labels: np.ndarray, signature: list[int], seed: int) -> Exhibit:
        """Take the (n,) clusters, and the positions of their signature."""
        generator, weights = as_generator(seed, torch.device("cpu")), feature_importance(clustering)
        leading = np.argsort(-weights, kind="stable")[: min(FEWEST_FEATURES, (weights > 0).sum())].tolist()
        count = np.clip(len(signature), FEWEST_FEATURES, MOST_FEATURES)
        columns = list(dict.fromkeys([*signature, *leading]))[:count]
        groups = np.where(samples.outlying, -1, encode_labels(labels)[0])
        rows = to_numpy(covering_sample(from_numpy(groups), MOST_ROWS, ROWS_PER_GROUP, generator))
        data, typical = samples.data.iloc[rows], ~samples.outlying[rows]
        centered = filled(data).astype(np.float64)
        centered -= centered[typical].mean(0)
        own = centered if typical.all() else centered[typical]
        scores, squares = map(to_numpy, leading_components(from_numpy(own), N_COMPONENTS, generator))
        scores = centered @ (own.T @ scores / np.where(squares > 1e-12 * squares[0], squares, np.inf))
        shares = clustering.confidence_[rows] if hasattr(clustering, "confidence_") else None
        shares = clustering.predict_proba(data) if hasattr(clustering, "predict_proba") else shares
        varying = np.flatnonzero(own.any(0))
        entries = centered[:, varying[:: -(-len(rows) * len(varying) // MOST_ENTRIES)]].ravel().astype(np.float32)
        return cls(rows, scores, squares / np.square(own).sum(), data.iloc[:, columns].copy(), shares, entries)
