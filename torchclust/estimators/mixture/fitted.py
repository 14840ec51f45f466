"""What a fitted mixture reports, on the data's own scale."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.data.scaling import Scaling
from ...inference.mixture.family import family_of
from ...inference.mixture.search import bic
from ...inference.mixture.steps import chunk_size
from ...inference.runtime import spans
from ...models import BaseMixture, Chunk
from ...models.inputs import for_chunk
from ...models.shortcuts import density_of_rows
from ..base import Estimator
from ..cohorts.prediction import checked_predict
from ..cohorts.reference import Reference
from ..validation import (
    as_device,
    as_generator,
    as_weights,
    check_integer,
    from_numpy,
    in_fitted_order,
    is_available,
    to_numpy,
)
from .given import Given
from .streams import open_rows

_IMPUTED_CELLS = 2**22
"""Rows are imputed a part at a time, with at most this many means in all clusters."""


class FittedMixture(Estimator):
    """The predictions of a mixture estimator."""

    module_: Any
    classes_: np.ndarray
    random_state: Any
    _scaling: Scaling
    _takes_raw_values: ClassVar[bool] = False
    _input_columns: dict[str, pd.Index] | None = None  # Those of each input that was a DataFrame.
    _unobserved: np.ndarray | None = None  # The features in which the fit saw no value.

    def predict(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the (n,) most probable clusters. Here and below, `given` holds the rows' inputs, as for `fit`.

        Every row gets a label. A warning says when `assign` would adapt the rows, or leave some out.
        """
        return checked_predict(self, X, given=given)

    def _predict(self, X: Any, *, given: Any = None) -> np.ndarray:
        return self._labels(self._open(X, given))

    def predict_proba(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the (n, K) membership probabilities, in the order of `classes_`. Missing cells are integrated out."""
        return self._by_row(self._open(self._matched(X)[0], given), lambda joint, _: joint.softmax(1))

    def score_samples(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the (n,) log densities of the observed cells."""
        rows = self._open(X, given)
        return self._by_row(rows, lambda joint, raw: joint.logsumexp(1) + self._scaling.log_density_shift(raw))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, given: Any = None) -> float:
        """Return the mean log density of (n, p) rows."""
        total, weight = self._log_likelihood(X, sample_weight, given)
        return total / weight

    def bic(self, X: Any, sample_weight: Any = None, *, given: Any = None) -> float:
        """Return -2 log L + d log n on (n, p) rows, where d counts the parameters that the penalties leave free."""
        total, weight = self._log_likelihood(X, sample_weight, given)
        return float(bic(total, self._degrees_of_freedom(), weight))

    @torch.no_grad()
    @full_precision
    def impute(self, X: Any, *, given: Any = None) -> Any:
        """Return `X` with each missing cell replaced by its mean, given the rest of its row and over the clusters.

        A DataFrame comes back as one, and anything else as an array. A cell that has no such mean stays NaN, with a
        warning.
        """
        module, parts = self.module_, []
        transform = self._scaling.transformer(module.logits.dtype)
        for chunk in self._checked_chunks(self._open(X, given)):
            filled = chunk.with_nan().clone()
            places = filled.isnan().any(1).nonzero()[:, 0]
            for span in spans(len(places), _IMPUTED_CELLS // (module.n_components * module.n_features)):
                some = places[span]
                own = transform(chunk[some])
                means = self._scaling.unscaled(for_chunk(module, own).impute(own.with_nan()))
                filled[some] = torch.where(filled[some].isnan(), means.to(filled.dtype), filled[some])
            values = to_numpy(filled)
            if self._unobserved is not None:
                values[:, self._unobserved] = to_numpy(chunk.with_nan())[:, self._unobserved]
            parts.append(values)
        values = np.concatenate(parts)
        if left := int(np.isnan(values).sum()):
            message = f"{left} cells stay missing: the fit saw no value of their features, or their inputs are missing."
            warn(message, stacklevel=4)
        return _like_frame(X, values, self._columns) if isinstance(X, pd.DataFrame) else values

    @full_precision
    def sample(
        self, n_samples: int = 1, random_state: Any = None, *, given: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, p) draws and their clusters. `random_state` defaults to the estimator's.

        With `given` there is a draw for each of its rows, and `n_samples` may be left out.
        """
        check_is_fitted(self, "module_")
        generator = as_generator(
            self.random_state if random_state is None else random_state, self.module_.logits.device
        )
        model, count = self._for_draws(n_samples, given)
        draws, labels = model.sample(count, generator)
        return to_numpy(self._scaling.unscaled(draws)), self.classes_[to_numpy(labels)]

    def _for_draws(self, n_samples: int, given: Any) -> tuple[BaseMixture, int]:
        """Return the module with the inputs of the rows to draw, and their number."""
        count, reader = check_integer("n_samples", n_samples, 1), self._given(given)
        if not reader.values:
            return self.module_, count
        first = next(iter(reader.values.values()))
        count = len(first) if count == 1 and np.ndim(first) else count
        index = next((own.index for own in reader.values.values() if isinstance(own, pd.Series | pd.DataFrame)), None)
        return self.module_.with_inputs(reader.read(index, count, self.module_.logits.device)), count

    def to_module_scale(self, X: Any) -> Tensor:
        """Return (n, p) rows as `module_` takes them: in its dtype, on its device, and with any scaling of the fit
        applied.

        A Gaussian type's module sees centered, perhaps standardized, columns, without those that were constant.
        """
        rows, transform = self._open(X, None), self._scaling.transformer(self.module_.logits.dtype)
        chunks = rows.chunks() if self.module_.input_names() else self._checked_chunks(rows)
        return torch.cat([transform(chunk).with_nan() for chunk in chunks])

    def _scaled_chunks(self, rows: Rows) -> Iterator[Chunk]:
        return map(self._scaling.transformer(self.module_.logits.dtype), self._checked_chunks(rows))

    def _checked_chunks(self, rows: Rows) -> Iterator[Chunk]:
        for place, chunk in rows.placed_chunks():
            self._check_values(self.module_, chunk, place.start, self._columns, fitting=False)
            yield chunk

    def _check_values(
        self, model: BaseMixture, chunk: Chunk, first_row: int, columns: pd.Index | None, fitting: bool
    ) -> None:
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

    def _given(self, given: Any) -> Given:
        return Given(given, lambda _: self.module_, self._input_columns)

    def _open(self, X: Any, given: Any) -> Rows:
        rows = open_rows(self._ordered(X), self._given(given), self.module_.logits.device, allow_nan=True)
        self._check_width(rows.n_features)
        return rows

    def _labels(self, rows: Rows) -> np.ndarray:
        small = torch.uint8 if len(self.classes_) < 256 else torch.int64
        return self.classes_[self._by_row(rows, lambda joint, _: joint.argmax(1).to(small))]

    def _reference_of(self, rows: Rows, labels: np.ndarray) -> Reference:
        """Choose from the rows of the fit, in their (n,) clusters; or from their sample, if they are not at hand."""
        chunk, is_at_hand = rows.unscaled.head, not (rows.is_streamed or rows.distributed)
        kept = None if chunk.weights is None else np.flatnonzero(to_numpy(chunk.weights) > 0)
        if not is_at_hand:
            x = self._scaling.unscaled(rows.sample.with_nan())
            chunk = replace(Chunk.of(x), given=rows.sample.given)
            labels = self._labels(Rows.as_own_sample(chunk))
            kept = np.sort(np.unique(to_numpy(x), return_index=True, axis=0)[1])  # Weights repeat a row.
        found = Reference.of(chunk.with_nan(), pd.Index(self.classes_).get_indexer(labels), len(self.classes_), kept)
        if self.module_.input_names():
            found.densities = self._densities_and_inputs(
                Rows.as_own_sample(chunk[from_numpy(found.places).to(chunk.x.device)])
            )
            found.densities[:, 0] -= (len(self.classes_) + 1) / rows.n_rows  # A row helped to fit means and spreads.
        return found

    def _densities_and_inputs(self, rows: Rows) -> np.ndarray:
        """Return what `Reference.densities` holds."""

        def summary(joint: Tensor, raw: Chunk) -> Tensor:
            inputs = [own.reshape(len(raw), -1).double().nanmean(1) for _, own in sorted((raw.given or {}).items())]
            x = raw.with_nan()
            cells, size = (~x.isnan()).sum(1).clamp_min(1), x.abs().double().nanmean(1).log1p()
            return torch.stack([joint.logsumexp(1).double() / cells, size, *inputs], 1).nan_to_num(0, 1e30, -1e30)

        return self._by_row(rows, summary)

    def _log_likelihood(self, X: Any, sample_weight: Any, given: Any) -> tuple[float, float]:
        # A subclass may have a `score_samples` that takes no inputs.
        densities = self.score_samples(X) if given is None else self.score_samples(X, given=given)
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
        density = density_of_rows(module) if self._takes_raw_values else module.density(module.current())
        transform = self._scaling.transformer(module.logits.dtype)
        buffer, last = bytearray(), np.empty(0)  # One growing buffer; many small arrays would fragment the heap.
        for chunk in self._checked_chunks(rows):
            for part in spans(len(chunk), size):
                last = to_numpy(function(density(transform(chunk[part])).T.contiguous(), chunk[part]))
                buffer += last.tobytes()
        return np.frombuffer(buffer, last.dtype).reshape(-1, *last.shape[1:])


def _like_frame(frame: pd.DataFrame, values: np.ndarray, fitted: pd.Index | None) -> pd.DataFrame:
    """Return a copy of a frame in which the `fitted` columns have these values. Other columns stay as they are."""
    places = pd.DataFrame([np.arange(frame.shape[1])], columns=frame.columns)
    places = in_fitted_order(places, fitted).to_numpy()[0]
    others = np.setdiff1d(np.arange(frame.shape[1]), places)
    whole = pd.concat([pd.DataFrame(values), frame.iloc[:, others].reset_index(drop=True)], axis=1)
    return whole.iloc[:, np.argsort([*places, *others])].set_axis(frame.columns, axis=1).set_axis(frame.index)
