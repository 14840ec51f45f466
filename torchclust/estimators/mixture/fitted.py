"""What a fitted mixture reports, on the data's own scale."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ...inference.data.rows import Rows
from ...inference.data.scaling import Scaling
from ...inference.mixture.family import family_of
from ...inference.mixture.search import bic
from ...inference.mixture.steps import chunk_size
from ...inference.runtime import spans
from ...models import BaseMixture, Chunk
from ...models.shortcuts import density_of_rows
from ..base import Estimator
from ..validation import as_device, as_generator, as_weights, check_integer, is_available, to_numpy
from .streams import open_rows


class FittedMixture(Estimator):
    """The predictions of a mixture estimator."""

    module_: Any
    classes_: np.ndarray
    random_state: Any
    _scaling: Scaling
    _takes_raw_values: ClassVar[bool] = False

    def predict(self, X: Any) -> np.ndarray:
        """Return the (n,) most probable clusters."""
        return self._labels(self._open(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the (n, K) membership probabilities, in the order of `classes_`."""
        return self._by_row(self._open(X), lambda joint, _: joint.softmax(1))

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the (n,) log densities."""
        return self._by_row(self._open(X), lambda joint, raw: joint.logsumexp(1) + self._scaling.log_density_shift(raw))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean log density of (n, p) rows."""
        total, weight = self._log_likelihood(X, sample_weight)
        return total / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return -2 log L + d log n on (n, p) rows, where d counts the parameters that the penalties leave free."""
        total, weight = self._log_likelihood(X, sample_weight)
        return float(bic(total, self._degrees_of_freedom(), weight))

    @full_precision
    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, p) draws and their clusters. `random_state` defaults to the estimator's."""
        check_is_fitted(self, "module_")
        generator = as_generator(
            self.random_state if random_state is None else random_state, self.module_.logits.device
        )
        draws, labels = self.module_.sample(check_integer("n_samples", n_samples, 1), generator)
        return to_numpy(self._scaling.unscaled(draws)), self.classes_[to_numpy(labels)]

    def to_module_scale(self, X: Any) -> Tensor:
        """Return (n, p) rows as `module_` takes them: in its dtype, on its device, and with any scaling of the fit
        applied.

        A Gaussian type's module sees centered, perhaps standardized, columns, without those that were constant.
        """
        return torch.cat([chunk.with_nan() for chunk in self._scaled_chunks(self._open(X))])

    def _scaled_chunks(self, rows: Rows) -> Iterator[Chunk]:
        return map(self._scaling.transformer(self.module_.logits.dtype), self._checked_chunks(rows))

    def _checked_chunks(self, rows: Rows) -> Iterator[Chunk]:
        for place, chunk in rows.placed_chunks():
            self._check_values(self.module_, chunk, place.start, self._columns)
            yield chunk

    def _check_values(self, model: BaseMixture, chunk: Chunk, first_row: int, columns: pd.Index | None) -> None:
        """Raise if the model cannot take these rows, which are on the data's own scale."""

    def _degrees_of_freedom(self) -> int:
        return int(self.module_.degrees_of_freedom(self.module_.current()))

    def _move(self, device: Any) -> None:
        target = as_device(device)
        self.module_.to(target)
        self._scaling = self._scaling.to(target)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model on the CPU, so that it opens anywhere, with the name of the device to return to."""
        state = super().__getstate__()
        if "module_" not in state or (device := self.module_.logits.device).type == "cpu":
            return state
        on_cpu = {"module_": copy.deepcopy(self.module_).cpu(), "_scaling": self._scaling.to(torch.device("cpu"))}
        return state | on_cpu | {"_home": str(device)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        home = state.pop("_home", None)
        super().__setstate__(state)
        if home is not None and is_available(home):
            self._move(home)

    def __copy__(self) -> Self:
        """A shallow copy shares the model where it is."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _open(self, X: Any) -> Rows:
        X = self._ordered(X)
        rows = open_rows(X, self.module_.logits.device, self.module_.integrates_missing)
        self._check_width(rows.n_features)
        return rows

    def _labels(self, rows: Rows) -> np.ndarray:
        small = torch.uint8 if len(self.classes_) < 256 else torch.int64
        return self.classes_[self._by_row(rows, lambda joint, _: joint.argmax(1).to(small))]

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        densities = self.score_samples(X)
        if sample_weight is None:
            return float(densities.sum()), len(densities)
        weights = as_weights(sample_weight, X.index if isinstance(X, pd.DataFrame) else None, len(densities))
        return float(densities @ weights), float(weights.sum())

    @torch.no_grad()
    @full_precision
    def _by_row(self, rows: Rows, function: Callable[[Tensor, Chunk], Tensor]) -> np.ndarray:
        """Apply `function` to the (n, K) joint log density of each chunk and to its rows as given."""
        module, size = self.module_, chunk_size(family_of(self.module_))
        # A Gaussian's `density` expands squares about the origin, and raw values may lie anywhere.
        density = density_of_rows(module.joint_log_prob) if self._takes_raw_values else module.density(module.current())
        transform = self._scaling.transformer(module.logits.dtype)
        buffer, last = bytearray(), np.empty(0)  # One growing buffer; many small arrays would fragment the heap.
        for chunk in self._checked_chunks(rows):
            for part in spans(len(chunk), size):
                last = to_numpy(function(density(transform(chunk[part])).T.contiguous(), chunk[part]))
                buffer += last.tobytes()
        return np.frombuffer(buffer, last.dtype).reshape(-1, *last.shape[1:])
