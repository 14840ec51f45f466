"""What a search holds for each number of clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from ....inference.mixture.policy import Grid
from ....inference.mixture.search import Candidates, Scorer
from ....models.statistics import Parameters
from ...validation import to_numpy
from .spaces import Axis


@dataclass
class Size:
    """The search at one K.

    Attributes:
        settings: The estimator that builds its model.
        scorer: That model's plan, and how its candidates are fitted to all rows.
        partitions: The starts.
        axes: An axis for each of the model's penalties.
        grid: Their strengths.
        table: A row per candidate, once they are fitted.
        parameters: Those of the best candidate, if it was fitted to all rows.
        n_fits: The fits so far, counting each start.
    """

    settings: Any
    scorer: Scorer
    partitions: Tensor
    axes: list[Axis]
    grid: Grid
    table: Any = None
    parameters: Parameters | None = None
    n_fits: int = 0

    @property
    def keys(self) -> list[str]:
        """The columns that name a candidate."""
        return ["n_components", *(axis.column for axis in self.axes)]

    @property
    def derived(self) -> list[bool]:
        """Whether each axis was derived from the data, and so may be refined."""
        return [isinstance(axis.strengths, int) for axis in self.axes]

    def tabulate(self, found: Candidates) -> pd.DataFrame:
        """Return a row per candidate, and count their fits."""
        self.n_fits += found.n_fits
        keys = dict(zip(self.keys, [self.settings.n_components, *to_numpy(found.strengths).T]))
        return pd.DataFrame(keys | {name: to_numpy(each) for name, each in found.columns.items() if each.ndim == 1})
