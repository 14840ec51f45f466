"""What a search may vary: the penalties of a Gaussian type, or those that a model has registered."""

from __future__ import annotations

import copy
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....inference.mixture.family import Family
from ....inference.mixture.grids import NoGridError
from ....models.penalized import names_in
from ....models.selection import feature_axis
from ....penalties import L1, JointGraphical, Penalty
from ....penalties.tensors import HELD_FIXED, is_learnable
from ...validation import check_integer, check_number
from ..covariance_types import covariance_type
from ..gaussian import PenalizedGaussianMixture, is_plain_l1
from ..general import PenalizedMixture, check_penalized
from ..training import TrainingSet

GRID_SIZES = (8, 5, 3)
"""The strengths that are derived for each penalty, when a model has one, two, or more to search."""

STRONG_SIMILARITY = 4.0
"""The second ratio of fusion to sparsity that a default search tries. Clusters with one dense network need it, and
clusters that differ in their networks are lost under it."""

Variant = tuple[Any, dict[str, float]]
"""An estimator's settings, and the columns that tell them from the others at its K."""


@dataclass(frozen=True)
class Axis:
    """The strengths of one penalty.

    Attributes:
        column: Its name in the table of results.
        argument: The argument of the search that sets it.
        strengths: The strengths, falling; or how many to derive from the data.
    """

    column: str
    argument: str
    strengths: list[float] | int


def _checked(argument: str, given: Any) -> list[float] | int:
    if isinstance(given, numbers.Integral):
        return check_integer(argument, given, 2)
    values = {check_number(f"Each of {argument}", value, 0, closed=True) for value in np.ravel(given)}
    if not values:
        raise ValueError(f"{argument} is empty. Give some strengths, or leave it out.")
    return sorted(values, reverse=True)


class GaussianSpace:
    """The two strengths of a `PenalizedGaussianMixture`. `settings` gets each searched penalty at strength 1."""

    def __init__(
        self, settings: PenalizedGaussianMixture, mean_strengths: Any, covariance_strengths: Any, adaptive: bool
    ) -> None:
        self.settings, self.kind = settings, covariance_type(settings.covariance_type)
        self.default_criterion = self.kind.family.default_criterion
        # A parameter that has no penalty by default, beside the means, gets none unless one is asked for.
        unpenalized = not self.kind.family.default_strengths(self.kind.shared, 2, 2, 2)[1]
        if unpenalized and settings.covariance_penalty is None and covariance_strengths is None:
            settings.covariance_penalty = 0
        # Listed strengths are L1's, as a number for the penalty is.
        listed = covariance_strengths is not None and not isinstance(covariance_strengths, numbers.Integral)
        given = settings.covariance_penalty
        settings.covariance_penalty = settings._covariance_penalty(1.0, plain=adaptive or listed)
        self._varies_similarity = given is None and isinstance(settings.covariance_penalty, JointGraphical)
        sides = zip(("mean", "covariance"), (mean_strengths, covariance_strengths), self.kind.family.grid_sizes)
        self._axes = [self._axis(*side) for side in sides]

    def variants(self, size: int) -> list[Variant]:
        """Return the models with K = `size` that held-out rows choose among."""
        own = copy.copy(self.settings).set_params(n_components=size)
        if not self._varies_similarity:
            return [(own, {})]
        ratios = (own.covariance_penalty.similarity, STRONG_SIMILARITY)[: min(size, 2)]
        return [
            (copy.copy(own).set_params(covariance_penalty=JointGraphical(1.0, each)), {"similarity": each})
            for each in ratios
        ]

    def _axis(self, side: str, given: Any, default_size: int) -> Axis:
        name, argument = f"{side}_penalty", f"{side}_strengths"
        penalty = getattr(self.settings, name)
        if penalty is not None and not isinstance(penalty, Penalty):
            if given is not None or np.ndim(penalty):
                raise ValueError(f"A number as {name} fixes the strength. To try several, give {argument} alone.")
            given, penalty = [penalty], None
        if isinstance(penalty, Penalty) and is_learnable(penalty):
            warnings.warn(HELD_FIXED.format(solver="a search"), stacklevel=5)
            penalty = penalty.detached()
        strengths = default_size if given is None else _checked(argument, given)
        setattr(self.settings, name, 0 if strengths == [0] else L1() if penalty is None else penalty.with_strength(1.0))
        return Axis(f"{side}_strength", argument, strengths)

    def axes(self, family: Any, training: TrainingSet) -> list[Axis]:
        """Return an axis for each of the model's penalties."""
        model, axes = family.model, []
        defaults = family.default_strengths(
            self.kind.shared, training.rows.weight, model.n_features, model.n_components
        )
        idle = family.idle_with_one_cluster(self.settings.standardize) if model.n_components == 1 else ()
        for axis, name, default in zip(self._axes, model.penalties(), defaults):
            first = [default] if isinstance(axis.strengths, int) else axis.strengths[:1]
            axes.append(Axis(axis.column, axis.argument, first) if name in idle else axis)
        if isinstance(last := axes[1].strengths, list) and last[-1] == 0:
            self.settings._check_rank(training, model.n_components)
        return axes

    def without_grid(self, family: Family, error: NoGridError) -> list[float]:
        """Deal with a penalty for which no grid can be derived."""
        raise ValueError(
            "No strength of this penalty shrinks the parameter to zero, so no grid can be derived. Give "
            "mean_strengths or covariance_strengths."
        ) from None

    def at(self, settings: Any, family: Family, strengths: list[float]) -> PenalizedGaussianMixture:
        """Return the estimator that fits one candidate by itself."""
        best = copy.copy(settings)
        for name, strength in zip(("mean_penalty", "covariance_penalty"), strengths):
            penalty = getattr(best, name)
            plain = not isinstance(penalty, Penalty) or is_plain_l1(penalty)
            setattr(best, name, strength if plain else penalty.with_strength(strength))
        return best


class ModelSpace:
    """The registered penalties of any model. By default those on a parameter by cluster and feature are searched."""

    default_criterion = Family.default_criterion

    def __init__(self, settings: PenalizedMixture, strengths: Any) -> None:
        self.settings, self.strengths = settings, strengths

    def variants(self, size: int) -> list[Variant]:
        """Return the one model with K = `size`."""
        return [(copy.copy(self.settings).set_params(n_components=size), {})]

    def axes(self, family: Any, training: TrainingSet) -> list[Axis]:
        """Return an axis for each of the model's penalties."""
        model, given = family.model, {} if self.strengths is None else self.strengths
        check_penalized(model, given)
        stored, thresholded = model._stored_parameters(), model._split_penalty().separable
        derivable = [name for name in thresholded if name in family._free_parameters()]
        selecting = [name for name in derivable if feature_axis(stored[name], model.n_components, model.n_features)]
        size, axes = GRID_SIZES[min(len(selecting), len(GRID_SIZES)) - 1], []
        for name, penalty in model.penalties().items():
            own = [0.0 if penalty is None else float(penalty.strength)]
            argument = f"strengths[{name!r}]"
            strengths = _checked(argument, given[name]) if name in given else size if name in selecting else own
            if isinstance(strengths, int) and name not in derivable:
                raise ValueError(f"No grid can be derived for the penalty on {name!r}. Give {argument} as a list.")
            axes.append(Axis("_".join((*names_in(name), "strength")), argument, strengths))
        return axes

    def without_grid(self, family: Family, error: NoGridError) -> list[float]:
        """Keep the registered strength of a penalty for which no grid can be derived, and say so."""
        name = error.args[0]
        message = f"No strength erases {name!r}, so its penalty keeps its own. To try others, list them in strengths."
        warnings.warn(message, stacklevel=2)
        return [float(family.model.penalties()[name].strength)]

    def at(self, settings: Any, family: Family, strengths: list[float]) -> PenalizedMixture:
        """Return the estimator that fits one candidate by itself."""
        pairs = zip(family.model.penalties().items(), strengths)
        chosen = {name: strength for (name, penalty), strength in pairs if penalty is not None}
        return copy.copy(settings).set_params(strengths=chosen or None)
