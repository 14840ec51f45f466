"""The one place where a covariance type's name is turned into a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...inference.mixture.families import DiagonalFamily, FactorFamily, GaussianFamily, PrecisionFamily
from ..validation import check_choice


@dataclass(frozen=True)
class CovarianceType:
    """A family of Gaussian mixtures, whether its clusters share one covariance, and its name in a methods section."""

    family: type[GaussianFamily]
    shared: bool
    description: str

    @property
    def integrates_missing(self) -> bool:
        """Whether NaN may mark a missing cell."""
        return self.family.model_class.integrates_missing


COVARIANCE_TYPES = {
    "tied_diag": CovarianceType(
        DiagonalFamily, True, "an L1-penalized Gaussian mixture with one diagonal covariance (Pan and Shen 2007)"
    ),
    "diag": CovarianceType(
        DiagonalFamily,
        False,
        "an L1-penalized Gaussian mixture with a diagonal covariance for each cluster (Xie, Pan and Shen 2008)",
    ),
    "tied": CovarianceType(
        PrecisionFamily, True, "a penalized Gaussian mixture with one sparse precision matrix (Zhou, Pan and Shen 2009)"
    ),
    "full": CovarianceType(
        PrecisionFamily,
        False,
        "a penalized Gaussian mixture with a sparse precision matrix for each cluster (Zhou, Pan and Shen 2009)",
    ),
    "factor": CovarianceType(FactorFamily, True, "a Gaussian mixture whose clusters share one factor covariance"),
}


def covariance_type(name: Any) -> CovarianceType:
    """Look a name up."""
    check_choice("covariance_type", name, tuple(COVARIANCE_TYPES))
    return COVARIANCE_TYPES[name]


def integrates_missing(name: Any) -> bool:
    """Return whether `name` is a covariance type that takes NaN."""
    return any(key == name and kind.integrates_missing for key, kind in COVARIANCE_TYPES.items())


def network_names(estimator: Any) -> list[Any]:
    """Return the clusters of a fitted estimator that have a network of their own: the first, if all share one."""
    kind = COVARIANCE_TYPES.get(getattr(estimator, "covariance_type", ""))
    if kind is None or not kind.family.has_networks:
        return []
    return list(estimator.classes_[: 1 if kind.shared else None])
