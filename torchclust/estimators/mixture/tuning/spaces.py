"""What a search may vary: the strengths of a model's registered penalties."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...._warnings import warn
from ....inference.data.rows import Rows
from ....inference.mixture.loss import free_parameters
from ....inference.mixture.plan import Plan
from ....inference.mixture.policy import Policy
from ....models.penalized import names_in
from ....models.selection import selects
from ....models.terms import split_penalty
from ....penalties import L1, JointGraphical, Penalty
from ....penalties.tensors import HELD_FIXED, is_learnable
from ...validation import check_integer, check_number
from ..covariance_types import covariance_type
from ..gaussian import PenalizedGaussianMixture
from ..general import check_penalized

GRID_SIZES = (8, 5, 8)
"""The strengths that are derived for each penalty, when a model has one, two, or more to search. More are
searched one at a time."""

STRONG_SIMILARITY = 4.0
"""The second ratio of fusion to sparsity that a default search tries. Clusters with one dense network need it, and
clusters that differ in their networks are lost under it."""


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


@dataclass(frozen=True)
class Space:
    """The candidates of a search. By default the penalties on parameters with several values per cluster are searched.

    Attributes:
        settings: The estimator that builds the models.
        strengths: The user's strengths by parameter.
        named: Axes by parameter that have arguments of their own. Their penalties have no strength to fall back on.
        variants: The models that held-out rows choose among: each one's settings, and the columns that name it.
        default_criterion: How candidates are ranked unless the user says.
    """

    settings: Any
    strengths: Any = None
    named: dict[Any, Axis] = field(default_factory=dict)
    variants: tuple[tuple[dict[str, Any], dict[str, float]], ...] = (({}, {}),)
    default_criterion: str = Policy.default_criterion

    def axes(self, settings: Any, plan: Plan, rows: Rows) -> list[Axis]:
        """Return an axis for each penalty of the model that `settings` has built."""
        model, given = plan.model, {} if self.strengths is None else self.strengths
        check_penalized(model, given)
        idle = settings._idle_strengths(rows)
        derivable = [name for name in split_penalty(model).terms if name in free_parameters(model)]
        selecting = [name for name in derivable if name in self.named or selects(model, name)]
        size, axes = GRID_SIZES[min(len(selecting), len(GRID_SIZES)) - 1], []
        for name, penalty in model.penalties().items():
            column, argument = "_".join((*names_in(name), "strength")), f"strengths[{name!r}]"
            own: Any = [0.0 if penalty is None else float(penalty.strength)]
            if name in given or name in selecting:
                own = _checked(argument, given.get(name, size))
            axis = self.named.get(name, Axis(column, argument, own))
            if isinstance(axis.strengths, int) and name not in derivable:
                raise ValueError(f"No grid can be derived for the penalty on {name!r}. Give {argument} as a list.")
            if name in idle:
                axis = replace(axis, strengths=[idle[name]] if isinstance(axis.strengths, int) else axis.strengths[:1])
            if name in plan.policy.needs_penalty and not isinstance(axis.strengths, int) and axis.strengths[-1] == 0:
                settings._check_rank(rows, model.n_components)
            axes.append(axis)
        return axes

    def without_grid(self, name: str, penalty: Penalty) -> list[float]:
        """Keep the registered strength of a penalty for which no grid can be derived, and say so."""
        if name in self.named:
            raise ValueError(
                "No strength of this penalty shrinks the parameter to zero, so no grid can be derived. Give "
                "mean_strengths or covariance_strengths."
            ) from None
        message = f"No strength erases {name!r}, so its penalty keeps its own. To try others, list them in strengths."
        warn(message, stacklevel=2)
        return [float(penalty.strength)]


def gaussian_space(settings: PenalizedGaussianMixture, on_means: Any, on_covariances: Any, adaptive: bool) -> Space:
    """Read a search's arguments for a covariance type. `settings` gets each searched penalty at strength 1."""
    kind, given = covariance_type(settings.covariance_type), settings.covariance_penalty
    # Listed strengths are L1's, as a number for the penalty is.
    listed = on_covariances is not None and not isinstance(on_covariances, numbers.Integral)
    settings.covariance_penalty, variants = kind.covariance_penalty(given, 1.0, adaptive or listed), Space.variants
    if given is None and on_covariances is None and not kind.default_strengths(2, 2, 2)[1]:
        settings.covariance_penalty = 0  # What has no penalty by default gets none unless one is asked for.
    if given is None and isinstance(settings.covariance_penalty, JointGraphical):
        ratios = settings.covariance_penalty.similarity, STRONG_SIMILARITY
        variants = tuple(({"covariance_penalty": JointGraphical(1.0, each)}, {"similarity": each}) for each in ratios)
    named = {
        "means": _axis(settings, "mean", on_means, kind.grid_sizes[0]),
        kind.model_class.covariance_parameter: _axis(settings, "covariance", on_covariances, kind.grid_sizes[1]),
    }
    return Space(settings, None, named, variants, kind.policy.default_criterion)


def _axis(settings: Any, side: str, given: Any, default_size: int) -> Axis:
    name, argument = f"{side}_penalty", f"{side}_strengths"
    penalty = getattr(settings, name)
    if penalty is not None and not isinstance(penalty, Penalty):
        if given is not None or np.ndim(penalty):
            raise ValueError(f"A number as {name} fixes the strength. To try several, give {argument} alone.")
        given, penalty = [penalty], None
    if isinstance(penalty, Penalty) and is_learnable(penalty):
        warn(HELD_FIXED.format(solver="a search"), stacklevel=5)
        penalty = penalty.detached()
    strengths = default_size if given is None else _checked(argument, given)
    setattr(settings, name, 0 if strengths == [0] else L1() if penalty is None else penalty.with_strength(1.0))
    return Axis(f"{side}_strength", argument, strengths)
