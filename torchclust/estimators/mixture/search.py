"""Choosing the number of clusters and both strengths of a mixture."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ...inference.processes import check_same_rows
from ...inference.runtime import progress_bar
from ..base import Estimator
from ..validation import as_generator, check_choice, check_integer
from .base import MixtureEstimator
from .covariance_types import integrates_missing
from .gaussian import PENALTIES, PenalizedGaussianMixture
from .general import PenalizedMixture
from .tuning.candidates import GridSearch
from .tuning.folds import folds_of
from .tuning.held_out import HeldOut
from .tuning.rules import RULES
from .tuning.spaces import Space, gaussian_space

_SHARED = ("solver", "init", "n_init", "tol", "max_iter", "random_state", "device", "progress")
_GAUSSIAN = (*PENALTIES, "covariance_type", "variance_scheme", "n_factors", "standardize", "exchange")


class MixtureSearch(ClusterMixin, Estimator):
    """Searches K and the strengths of a `PenalizedGaussianMixture`, whose arguments it shares, or of any `model`.

    Args:
        n_components: The values of K.
        covariance_type: As for the mixture.
        criterion: `"bic"`, or `"cv"` for held-out log-likelihood. The default is `"cv"` for `tied` and
            `full`, or with a tuning set, and `"bic"` otherwise.
        mean_penalty: A `Penalty` whose strength is searched; L1 by default. A number fixes the strength.
        covariance_penalty: The same. By default `tied_diag` and `factor` have none, and `full` has the mixture's
            `JointGraphical`, unless `covariance_strengths` lists strengths: those are L1's.
        mean_strengths: The strengths to try, or how many to derive from the data. Under BIC a derived
            grid is refined around its best point.
        covariance_strengths: The same. For `tied` and `full` a derived grid is followed downward only while
            the held-out score rises.
        cv: The number of folds, or a scikit-learn splitter.
        variance_scheme: As for the mixture.
        n_factors: As for the mixture. By default it falls as K rises, so that all span equally many directions.
        adaptive: Whether to search again with the L1 penalties divided by each K's best estimates (BIC only).
        solver: As for the mixture.
        standardize: As for the mixture. Under `"cv"` the scaling is learnt on the training rows.
        init: `"auto"`, `"kmeans"` or `"random"`.
        n_init: As for the mixture.
        tol: The tolerance of the candidates: by default 1e-5, or 2e-4 for `tied` and `full` from 50 features
            on. The winner is finished at the mixture's default, if that is lower.
        max_iter: As for the mixture.
        distributed: Whether to divide the candidates among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.
        model: In place of a covariance type, a factory as for `PenalizedMixture`. The data reach it unscaled.
        strengths: For `model`, by penalized parameter: the strengths to try, or how many to derive. By default they
            are derived for each parameter with several values per cluster, and other penalties keep their own.
        rule: Which K wins: the `"best"`; the `"first_optimum"`, which the next K does not beat; or the smallest within
            `"one_standard_error"` of the best held-out score. The last is the default under `JointGraphical`, where
            a needless cluster costs almost nothing, and `"best"` is otherwise.
        exchange: As for the mixture.

    Attributes:
        best_estimator_: The chosen mixture, fitted to all rows.
        best_params_: Its `n_components`, and `mean_strength` and `covariance_strength`; for `model`, a
            `<parameter>_strength` for each penalty.
        n_components_: Its K.
        labels_: Its (n,) clusters.
        support_: Its (p,) selected features.
        results_: A row per candidate. `selected` marks the winner. The criterion is `held_out`, or
            `relaxed_bic`: BIC without the shrinkage, for L1 on a diagonal type and for a `model` whose penalties
            all have a `prox` and fuse no features, and otherwise `bic` itself. Under `"one_standard_error"`,
            `standard_error` is that of each candidate's difference from the best. `similarity` is the ratio
            of the default `JointGraphical`, of which held-out rows choose between two.
        n_fits_: The number of fits, counting each start.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_xie(2, random_state=0).data  # 21 of 300 features divide 80 samples from 20.
        >>> search = tc.MixtureSearch((1, 2, 3), random_state=0).fit(x)
        >>> search.best_params_["n_components"]
        2
    """

    # A pickle of the first release has no value for these.
    model: Any = None
    strengths: Any = None
    rule: str | None = None
    exchange: bool = False

    def __init__(
        self,
        n_components: Any = (1, 2, 3, 4, 5),
        *,
        covariance_type: str = "diag",
        criterion: str | None = None,
        mean_penalty: Any = None,
        covariance_penalty: Any = None,
        mean_strengths: Any = None,
        covariance_strengths: Any = None,
        cv: Any = 3,
        variance_scheme: str = "log",
        n_factors: int | None = None,
        adaptive: bool = False,
        solver: str = "em",
        standardize: bool = True,
        init: str = "auto",
        n_init: int = 10,
        tol: float | None = None,
        max_iter: int = 1000,
        distributed: bool = False,
        random_state: Any = None,
        device: Any = None,
        progress: bool | None = None,
        model: Any = None,
        strengths: Any = None,
        rule: str | None = None,
        exchange: bool = False,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.criterion = criterion
        self.mean_penalty = mean_penalty
        self.covariance_penalty = covariance_penalty
        self.mean_strengths = mean_strengths
        self.covariance_strengths = covariance_strengths
        self.cv = cv
        self.variance_scheme = variance_scheme
        self.n_factors = n_factors
        self.adaptive = adaptive
        self.solver = solver
        self.standardize = standardize
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.distributed = distributed
        self.random_state = random_state
        self.device = device
        self.progress = progress
        self.model = model
        self.strengths = strengths
        self.rule = rule
        self.exchange = exchange

    @torch.inference_mode(False)
    @full_precision
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        known_labels: Any = None,
        *,
        tuning_set: Any = None,
        strata: Any = None,
        groups: Any = None,
        given: Any = None,
    ) -> Self:
        """Run the search.

        Args:
            X: (n, p) rows.
            y: Ignored.
            sample_weight: As for the mixture.
            known_labels: As for the mixture. Values of K below its number of classes are skipped.
            tuning_set: Further rows to score the candidates on, in place of folds; with inputs, a pair `(X, given)`.
            strata: A class per row that the folds should balance.
            groups: A group per row, for a splitter that takes them.
            given: As for the mixture.
        """
        check_choice("criterion", self.criterion, (None, "bic", "cv"))
        for_cv = any(value is not None for value in (tuning_set, strata, groups))
        space = self._space()
        criterion = self.criterion or ("cv" if for_cv else space.default_criterion)
        if criterion == "bic" and for_cv:
            raise ValueError("tuning_set, strata and groups are for criterion='cv'. Set that, or leave them out.")
        check_choice("rule", self.rule, (None, *RULES))
        if criterion == "bic" and self.rule == "one_standard_error":
            raise ValueError("BIC has no standard error. Set criterion='cv', or choose another rule.")
        if criterion == "cv" and self.adaptive:
            raise ValueError("adaptive=True would leak the held-out rows into the weights. Use criterion='bic'.")
        if not isinstance(self.init, str):
            raise ValueError("Starting labels fix K, so a search needs init='auto', 'kmeans' or 'random'.")
        listed = [self.n_components] if np.ndim(self.n_components) == 0 else self.n_components
        sizes = sorted({check_integer("Each of n_components", size, 1) for size in listed})
        if not sizes:
            raise ValueError("n_components is empty. Give the numbers of clusters to try, such as range(1, 6).")
        settings = space.settings.set_params(n_components=sizes[-1])
        rows = settings._read(X, sample_weight, known_labels, given)
        check_same_rows(rows.sample.x, self.distributed)
        generator = as_generator(self.random_state, rows.device, self.distributed)
        search, held_out = GridSearch(rows, space, sizes, generator, self.distributed), None
        if criterion == "cv":
            held_out = HeldOut(folds_of(settings, rows, self.cv, tuning_set, strata, groups, generator), generator)
            if self.model is None:
                held_out.warn_of_far_cells()
        with progress_bar(len(search.allowed) + 1, "Search", self.progress) as bar:
            for size in search.allowed:
                if held_out is None:
                    search.by_bic(size, self.adaptive)
                else:
                    search.cross_validate(size, held_out)
                bar.update()
            best, self.results_, self.best_params_ = search.finish(self.rule, held_out)
            bar.update()
        self._remember_features(rows.columns, best.n_features_in_)
        self.best_estimator_, self.n_components_, self.n_iter_ = best, best.n_components, best.n_iter_
        self.labels_, self.support_, self.n_fits_ = best.labels_, best.support_, sum(own.n_fits for own in search.sizes)
        return self

    @property
    def plan_(self) -> str:
        """The best mixture's `plan_`."""
        return self._best().plan_

    def _space(self) -> Space:
        shared = {name: getattr(self, name) for name in _SHARED}
        if self.model is None:
            if self.strengths is not None:
                raise ValueError("strengths goes with model. For a covariance type, give mean_strengths instead.")
            settings = PenalizedGaussianMixture(**{name: getattr(self, name) for name in _GAUSSIAN}, **shared)
            return gaussian_space(settings, self.mean_strengths, self.covariance_strengths, self.adaptive)
        defaults = MixtureSearch()
        for name in (*_GAUSSIAN, "mean_strengths", "covariance_strengths", "adaptive"):
            if name != "standardize" and repr(getattr(self, name)) != repr(getattr(defaults, name)):
                raise ValueError(
                    f"{name} is for the Gaussian types, so leave it out when model is given. Set the model's own "
                    "options in its factory, and its penalties' strengths with strengths={parameter: [...]}."
                )
        return Space(PenalizedMixture(self.model, **shared), self.strengths)

    def predict(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the best mixture's (n,) clusters."""
        return self._best().predict(X, given=given)

    def _predict(self, X: Any, *, given: Any = None) -> np.ndarray:
        return self._best()._predict(X, given=given)

    def predict_proba(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the best mixture's (n, K) membership probabilities."""
        return self._best().predict_proba(X, given=given)

    def score_samples(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the best mixture's (n,) log densities."""
        return self._best().score_samples(X, given=given)

    def score(self, X: Any, y: Any = None, *, given: Any = None) -> float:
        """Return the best mixture's mean log density of (n, p) rows."""
        return self._best().score(X, given=given)

    def impute(self, X: Any, *, given: Any = None) -> Any:
        """Return `X` with its missing cells filled in by the best mixture."""
        return self._best().impute(X, given=given)

    def posterior(self, X: Any, method: str = "svi", **options: Any) -> Any:
        """Return the best mixture's `Posterior`, given the (n, p) rows that it was fitted on."""
        return self._best().posterior(X, method, **options)

    def to_module_scale(self, X: Any) -> Tensor:
        """Return (n, p) rows as the best mixture's `module_` takes them."""
        return self._best().to_module_scale(X)

    def _best(self) -> MixtureEstimator:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = (
            integrates_missing(self.covariance_type)
            if self.model is None
            else getattr(self.model, "integrates_missing", False)
        )
        return tags
