"""What a fitted mixture reports, on the data's own scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..inference.em import chunk_rows
from ..inference.rows import Scaling
from ..inference.runtime import spans
from ..inference.search import bic
from ..models import Chunk, DiagonalMixture, FactorMixture, Mixture, PrecisionMixture
from .base import Estimator
from .problem import widen
from .streams import Data, open_data
from .validation import as_device, as_generator, as_weights, check_integer, to_numpy


class FittedMixture(Estimator):
    """The predictions and parameters of `PenalizedGaussianMixture`."""

    module_: Mixture
    classes_: np.ndarray
    random_state: Any
    _scaling: Scaling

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
        """Return the mean log density."""
        total, weight = self._log_likelihood(X, sample_weight)
        return total / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Return -2 log L + d log n, where d counts only the parameters that the penalties leave free."""
        total, weight = self._log_likelihood(X, sample_weight)
        return float(bic(total, int(self.module_.degrees_of_freedom(self.module_.current())), weight))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, p) draws and their clusters. `random_state` defaults to the estimator's."""
        check_is_fitted(self, "module_")
        generator = as_generator(self.random_state if random_state is None else random_state, self.module_.means.device)
        draws, labels = self.module_.sample(check_integer("n_samples", n_samples, 1), generator)
        return self._unscaled(draws), self.classes_[to_numpy(labels)]

    @property
    def covariances_(self) -> np.ndarray:
        """(p,) for `tied_diag`, (K, p) for `diag`, (K, p, p) for `full`, and (p, p) for `tied` and `factor`."""
        return self._second_moments("covariances", 1)

    @property
    def precisions_(self) -> np.ndarray:
        """The inverses of `covariances_`, in the same shape."""
        return self._second_moments("precisions", -1)

    @property
    def loadings_(self) -> np.ndarray:
        """(p, q) the shared factors' loadings L, for `factor`. The covariance is L L' + diag(`noise_variances_`)."""
        return to_numpy(widen(self._factors().loadings.double(), self._scaling.kept, 0.0) * self._scaling.scale).T

    @property
    def noise_variances_(self) -> np.ndarray:
        """(p,) the variances that the factors leave, for `factor`."""
        return to_numpy(widen(self._factors().variances[0].double(), self._scaling.kept, 1.0) * self._scaling.scale**2)

    def edges(self) -> pd.DataFrame:
        """Return each cluster's network, for `tied` and `full`: a row per non-zero partial correlation."""
        check_is_fitted(self, "module_")
        if not isinstance(self.module_, PrecisionMixture):
            raise ValueError("Only covariance_type='tied' and 'full' have networks. Refit with one of them.")
        correlations = self.module_.partial_correlations().triu(1).expand(len(self.classes_), -1, -1)
        cluster, first, second = to_numpy(correlations.nonzero()).T
        names = self._feature_names()[to_numpy(self._scaling.kept)]
        values = to_numpy(correlations)[cluster, first, second]
        columns = {"cluster": self.classes_[cluster], "feature_a": names[first], "feature_b": names[second]}
        table = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
        return table.assign(partial_correlation=values).iloc[np.lexsort((-abs(values), cluster))].reset_index(drop=True)

    def _move(self, device: Any) -> None:
        target = as_device(device)
        self.module_.to(target)
        self._scaling = Scaling(*(part.to(target) for part in vars(self._scaling).values()))

    def _factors(self) -> FactorMixture:
        check_is_fitted(self, "module_")
        if not isinstance(self.module_, FactorMixture):
            raise AttributeError("Only covariance_type='factor' has loadings and noise variances.")
        return self.module_

    @torch.no_grad()
    def _second_moments(self, name: str, power: int) -> np.ndarray:
        check_is_fitted(self, "module_")
        module, kept, scale = self.module_, self._scaling.kept, self._scaling.scale**power
        if isinstance(module, DiagonalMixture):
            values = widen(module.variances.double() ** power, kept, 1.0) * scale.square()
        else:
            values = widen(getattr(module, name).double(), kept, 1.0, square=True) * (scale * scale[:, None])
        return to_numpy(values[0] if module.shared else values)

    def _unscaled(self, values: Tensor) -> np.ndarray:
        scaling = self._scaling
        return to_numpy(widen(values.detach().double(), scaling.kept, 0.0) * scaling.scale + scaling.center)

    def _open(self, X: Any) -> Data:
        X = self._ordered(X)
        data = open_data(X, self.module_.means.device, isinstance(self.module_, DiagonalMixture))
        self._check_width(data.head.x.shape[1])
        return data

    def _labels(self, data: Data) -> np.ndarray:
        small = torch.uint8 if len(self.classes_) < 256 else torch.int64
        return self.classes_[self._by_row(data, lambda joint, _: joint.argmax(1).to(small))]

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        densities = self.score_samples(X)
        if sample_weight is None:
            return float(densities.sum()), len(densities)
        weights = as_weights(sample_weight, X.index if isinstance(X, pd.DataFrame) else None, len(densities))
        return float(densities @ weights), float(weights.sum())

    @torch.no_grad()
    def _by_row(self, data: Data, function: Callable[[Tensor, Chunk], Tensor]) -> np.ndarray:
        """Apply `function` to the (n, K) joint log density of each chunk and to its rows as given."""
        module = self.module_
        density, transform = module.density(module.current()), self._scaling.transformer(module.means.dtype)
        buffer, last = bytearray(), np.empty(0)  # One growing buffer; many small arrays would fragment the heap.
        for chunk in data.chunks():
            for part in spans(len(chunk), chunk_rows(module)):
                last = to_numpy(function(density(transform(chunk[part])).T.contiguous(), chunk[part]))
                buffer += last.tobytes()
        return np.frombuffer(buffer, last.dtype).reshape(-1, *last.shape[1:])
