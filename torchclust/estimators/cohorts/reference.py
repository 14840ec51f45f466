"""What a model keeps of its fitted rows, so that it can tell whether new ones are like them."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...inference.cohorts.typicality import Ranking, Yardstick
from ...inference.data.columns import ranges
from ...inference.partition.centers import Centered
from ...inference.partition.feature_weights import centered_between
from ..validation import from_numpy, to_numpy

MOST_ROWS, ROWS_PER_CLUSTER = 400, 12
"""The clusters share the first number of rows, but each keeps at least the second."""

MOST_CELLS = 2**20
"""The most cells that are kept. Half of the features are then evenly spaced, and half part the clusters best."""

_CELLS_IN_CACHE = 2**18
_YARDSTICKS: WeakKeyDictionary[Reference, dict[bytes, Yardstick]] = WeakKeyDictionary()


@dataclass(eq=False)
class Reference:
    """Some fitted rows, as the clustering saw them.

    Attributes:
        rows: (n, q) their values, with NaN for missing cells.
        labels: (n,) their clusters, numbered from 0.
        columns: (q,) the positions of the features.
        unchosen: (q,) whether a feature would have been kept whatever the clusters were.
        places: (n,) the rows' positions among the `n_fitted`.
        n_fitted: The number of rows in the fit.
        shares: (K,) the clusters' shares of those.
        densities: If the model takes inputs, (n, 2 + inputs) the rows' log densities per cell, the logarithms of their
            sizes, and the mean of each input that was given.
    """

    rows: np.ndarray
    labels: np.ndarray
    columns: np.ndarray
    unchosen: np.ndarray
    places: np.ndarray
    n_fitted: int
    shares: np.ndarray
    densities: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        values: Tensor,
        labels: np.ndarray,
        n_clusters: int,
        kept: np.ndarray | None = None,
        centered: Tensor | None = None,
    ) -> Reference:
        """Choose from (n, p) rows in (n,) clusters, or from those at the positions `kept`.

        A fit that has all rows `centered` passes those, which spares centering them again.
        """
        kept = np.arange(len(labels)) if kept is None else kept
        own, quota = labels[kept].astype(np.int64), max(MOST_ROWS // n_clusters, ROWS_PER_CLUSTER)
        sizes, places = np.bincount(own, minlength=n_clusters), kept
        if len(kept) > MOST_ROWS:
            members = (kept[own == cluster] for cluster in np.flatnonzero(sizes))
            own_rows = [each[np.linspace(0, len(each) - 1, min(len(each), quota)).astype(int)] for each in members]
            places = np.sort(np.concatenate(own_rows))
        x, own = values.detach(), labels[places].astype(np.int64)
        x, width = x if len(places) == len(x) else x[from_numpy(places).to(x.device)], x.shape[1]
        columns = spaced = np.arange(width)
        if x.numel() > MOST_CELLS:
            spaced = np.linspace(0, width - 1, count := MOST_CELLS // len(x) // 2).astype(int)
            if centered is None or len(centered) != len(x):
                centered = Centered(
                    torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x) if x.sum().isnan() else x
                ).values
            telling = _most_telling(centered, from_numpy(own).to(x.device), n_clusters, count)
            columns = np.union1d(spaced, to_numpy(telling))
            x = x[:, from_numpy(columns).to(x.device)]
        return cls(
            _compact(to_numpy(x)), own, columns, np.isin(columns, spaced), places, len(labels), sizes / sizes.sum()
        )

    @property
    def had_inputs(self) -> bool:
        """Whether the fit was given inputs. Its clusters may then differ in something other than their means."""
        return self.densities is not None and self.densities.shape[1] > 2

    def yardstick(self, features: np.ndarray) -> Yardstick:
        """Return the rule on a (q,) mask of varying features. The last two are kept, outside the saved model."""
        known, key = _YARDSTICKS.get(self, {}), features.tobytes()
        found = known.get(key) or Yardstick.of(
            self.rows[:, features], self.labels, len(self.shares), self.unchosen[features]
        )
        _YARDSTICKS[self] = dict([each for each in known.items() if each[0] != key][-1:]) | {key: found}
        return found

    def typicality_by_density(self, densities: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Rank new rows' `densities`, less what their inputs explain: deeper counts are less likely, yet ordinary."""
        assert self.densities is not None
        width = min(densities.shape[1], self.densities.shape[1])  # An input with a default may be left out.
        fitted, new = (each[:, :width] - self.densities[:, :width].mean(0) for each in (self.densities, densities))
        slopes = np.linalg.lstsq(fitted[:, 1:], fitted[:, :1])[0]
        fitted, new = (each[:, 1:] @ slopes - each[:, :1] for each in (fitted, new))
        return Ranking.of(fitted, self.labels, len(self.shares)).typicality(new, labels)


def _most_telling(centered: Tensor, labels: Tensor, n_clusters: int, count: int) -> Tensor:
    squares = torch.cat([part.square().sum(0) for part in centered.split(max(_CELLS_IN_CACHE // len(centered), 1), 1)])
    explained = centered_between(centered, labels[None], n_clusters)[0] / squares
    return explained.nan_to_num(-1).topk(count).indices


def _compact(rows: np.ndarray) -> np.ndarray:
    """Return rows in float32, unless that would blur a feature."""
    with np.errstate(over="ignore", under="ignore"):
        single = rows.astype(np.float32)
    widths = ranges(rows)
    return rows.copy() if ((abs(single - rows) > 1e-4 * widths) & (widths > 0)).any() else single
