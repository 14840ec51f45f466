"""Choosing the number of clusters and both strengths of a mixture."""

from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils.validation import check_is_fitted

from ..inference.runtime import progress_bar
from .base import Estimator
from .candidates import Explorer
from .mixture import PenalizedGaussianMixture
from .problem import DENSE, DIAGONAL, Problem, read
from .streams import Data, open_data
from .validation import as_generator, check_choice, check_integer, encode_labels, in_fitted_order, per_row


class MixtureSearch(ClusterMixin, Estimator):
    """Searches K and the two strengths of a `PenalizedGaussianMixture`, whose other arguments it shares.

    Args:
        n_components: The values of K.
        covariance_type: As for the mixture.
        criterion: `"bic"`, or `"cv"` for held-out log-likelihood. The default is `"cv"` for `tied` and
            `full`, or with a tuning set, and `"bic"` otherwise.
        mean_penalty: A `Penalty` whose strength is searched; L1 by default. A number fixes the strength.
        covariance_penalty: The same. By default `tied_diag` and `factor` have none.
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

    Attributes:
        best_estimator_: The chosen mixture, fitted to all rows.
        best_params_: Its `n_components`, `mean_strength` and `covariance_strength`.
        n_components_: Its K.
        labels_: Its (n,) clusters.
        support_: Its (p,) selected features.
        results_: A row per candidate. `selected` marks the winner. The criterion is `held_out`, or
            `relaxed_bic`: for L1 on a diagonal model, BIC without the shrinkage, and otherwise `bic` itself.
        n_fits_: The number of fits, counting each start.
    """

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
    ) -> Self:
        """Run the search.

        Args:
            X: (n, p) rows.
            y: Ignored.
            sample_weight: As for the mixture.
            known_labels: As for the mixture. Values of K below its number of classes are skipped.
            tuning_set: Further rows to score the candidates on, in place of folds.
            strata: A class per row that the folds should balance.
            groups: A group per row, for a splitter that takes them.
        """
        check_choice("criterion", self.criterion, (None, "bic", "cv"))
        for_cv = any(value is not None for value in (tuning_set, strata, groups))
        criterion = self.criterion or ("cv" if self.covariance_type in DENSE or for_cv else "bic")
        if criterion == "bic" and for_cv:
            raise ValueError("tuning_set, strata and groups are for criterion='cv'. Set that, or leave them out.")
        if criterion == "cv" and self.adaptive:
            raise ValueError("adaptive=True would leak the held-out rows into the weights. Use criterion='bic'.")
        if not isinstance(self.init, str):
            raise ValueError("Starting labels fix K, so a search needs init='auto', 'kmeans' or 'random'.")
        listed = [self.n_components] if np.ndim(self.n_components) == 0 else self.n_components
        sizes = sorted({check_integer("Each of n_components", size, 1) for size in listed})
        if not sizes:
            raise ValueError("n_components is empty. Give the numbers of clusters to try, such as range(1, 6).")
        shared = set(PenalizedGaussianMixture().get_params()) - {"n_components", "distributed", "adaptive"}
        settings = PenalizedGaussianMixture(
            sizes[-1], **{k: v for k, v in self.get_params(False).items() if k in shared}
        )
        problem = Problem(read(settings, X, sample_weight, known_labels), self.standardize)
        generator = as_generator(self.random_state, problem.device, self.distributed)
        explorer = Explorer(
            problem, settings, (self.mean_strengths, self.covariance_strengths), generator, self.distributed
        )
        sizes = explorer.feasible(sizes)
        folds = [] if criterion == "bic" else self._folds(problem, tuning_set, strata, groups, generator)
        with progress_bar(len(sizes) + 1, "Search", self.progress) as bar:
            for size in sizes:
                if folds:
                    explorer.cross_validate(size, folds)
                else:
                    explorer.by_bic(size, self.adaptive)
                bar.update()
            self.best_estimator_, self.results_ = explorer.finish(criterion)
            bar.update()
        best, row = self.best_estimator_, self.results_[self.results_["selected"]].iloc[0]
        self._remember_features(problem.data.columns, best.n_features_in_)
        self.n_components_, self.labels_, self.support_ = best.n_components, best.labels_, best.support_
        strengths = {name: float(row[name]) for name in ("mean_strength", "covariance_strength")}
        self.best_params_ = {"n_components": best.n_components} | strengths
        self.n_fits_, self.n_iter_ = explorer.n_fits, best.n_iter_
        return self

    def _folds(
        self, problem: Problem, tuning_set: Any, strata: Any, groups: Any, generator: Any
    ) -> list[tuple[Problem, Data]]:
        data = problem.data
        if tuning_set is not None:
            held_out = open_data(
                in_fitted_order(tuning_set, data.columns), problem.device, self.covariance_type in DIAGONAL
            )
            if held_out.streamed or held_out.head.x.shape[1] != data.head.x.shape[1]:
                raise ValueError(
                    f"tuning_set must be in memory and have the same {data.head.x.shape[1]} features as X."
                )
            return [(problem, held_out)]
        if data.streamed:
            raise ValueError("Folds need the rows in memory. For a stream, give a tuning_set or use criterion='bic'.")
        n_rows = len(data.head)
        strata, groups = (
            None if values is None else encode_labels(per_row(values, name, data.index, n_rows))[0]
            for name, values in (("strata", strata), ("groups", groups))
        )
        splitter = self.cv
        if isinstance(splitter, numbers.Integral):
            if groups is not None:
                raise ValueError("groups needs a splitter that takes them, such as cv=GroupKFold(3).")
            kind = KFold if strata is None else StratifiedKFold
            splitter = kind(
                check_integer("cv", splitter, 2), shuffle=True, random_state=generator.initial_seed() % 2**32
            )
        splits = check_cv(splitter).split(np.empty((n_rows, 1)), strata, groups)
        return [(Problem(data.subset(train), self.standardize), data.subset(test)) for train, test in splits]

    def predict(self, X: Any) -> np.ndarray:
        """Return the best mixture's (n,) clusters."""
        return self._best().predict(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the best mixture's (n, K) membership probabilities."""
        return self._best().predict_proba(X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the best mixture's (n,) log densities."""
        return self._best().score_samples(X)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the best mixture's mean log density."""
        return self._best().score(X)

    def posterior(self, X: Any, method: str = "svi", **options: Any) -> Any:
        """Return the best mixture's `Posterior`."""
        return self._best().posterior(X, method, **options)

    def _best(self) -> PenalizedGaussianMixture:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.covariance_type in DIAGONAL
        return tags
