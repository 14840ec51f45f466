"""Torch's distributions as exponential families: log p(x) = eta . t(x) - A + h(x).

Only eta and A depend on the parameters. So the densities of all rows are one matrix product, and a weighted sum of
them depends on the rows only through the weighted sums of t(x).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import logsigmoid, softplus

_TINY, _LOWEST_LOGIT = 1e-300, -1e30
"""What stand in for a rate and a log probability of zero. An infinite coefficient times a count of 0 would be NaN."""

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Form:
    """One exponential family. Its functions take and return float64.

    Attributes:
        arguments: The distribution's attributes that depend on the parameters.
        natural: A function from those (..., K, p) attributes and `fixed` to a list of eta, and A.
        statistics: A function from (..., n, p) rows and `fixed` to the matching list of t(x), and h(x).
        fixed: A function from the distribution and (n, p) rows to whatever stays the same throughout a fit. It returns
            None if this distribution has no such form.
        by_cell: Whether the distribution is one of single cells. If not, A and h(x) have a last axis of 1.
    """

    arguments: tuple[str, ...]
    natural: Callable[..., tuple[list[Tensor], Tensor]]
    statistics: Callable[[Tensor, Any], tuple[list[Tensor], Tensor | float]]
    fixed: Callable[[Any, Tensor], Any] = lambda distribution, x: ()
    by_cell: bool = True


def _normal(loc: Tensor, scale: Tensor, origin: Tensor) -> tuple[list[Tensor], Tensor]:
    """Squares are expanded about the data's center, where they cancel least."""
    offset, precision = loc - origin, scale.square().reciprocal()
    slope = offset * precision
    return [slope, precision], torch.addcmul(scale.log(), slope, offset, value=0.5)


def _normal_statistics(x: Tensor, origin: Tensor) -> tuple[list[Tensor], float]:
    return [centered := x - origin, centered.square().mul(-0.5)], -_LOG_ROOT_TWO_PI


def _log_normal_statistics(x: Tensor, origin: Tensor) -> tuple[list[Tensor], Tensor]:
    statistics, base = _normal_statistics(logs := x.log(), origin)
    return statistics, base - logs


def _gamma(shape: Tensor, rate: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return [shape - 1, -rate], shape.lgamma() - shape * rate.log()


def _beta(first: Tensor, second: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return [first - 1, second - 1], first.lgamma() + second.lgamma() - (first + second).lgamma()


def _dirichlet(shapes: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return [shapes - 1], shapes.lgamma().sum(-1, keepdim=True) - shapes.sum(-1, keepdim=True).lgamma()


def _von_mises(loc: Tensor, concentration: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    normalizer = torch.special.i0e(concentration).log() + concentration
    return [concentration * loc.cos(), concentration * loc.sin()], normalizer


def _odds(logits: Tensor, n_trials: Tensor | int = 1) -> tuple[list[Tensor], Tensor]:
    logits = logits.clamp_min(_LOWEST_LOGIT)
    return [logits], -n_trials * logsigmoid(-logits)


def _binomial_statistics(x: Tensor, n_trials: Tensor) -> tuple[list[Tensor], Tensor]:
    return [x], (n_trials + 1).lgamma() - (x + 1).lgamma() - (n_trials - x + 1).lgamma()


def _trials(distribution: Any, x: Tensor) -> Tensor | None:
    """Return the (p,) numbers of trials, unless they are fitted or differ between clusters."""
    counts = distribution.total_count
    return None if counts.requires_grad or (counts != counts[0]).any() else counts[0].double()


def _shares(logits: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return [logits.clamp_min(_LOWEST_LOGIT)], logits.new_zeros(*logits.shape[:-1], 1)


def _multinomial_statistics(x: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return [x], (x.sum(-1, keepdim=True) + 1).lgamma() - (x + 1).lgamma().sum(-1, keepdim=True)


def _categories(logits: Tensor, _: Any) -> tuple[list[Tensor], Tensor]:
    return list(logits.clamp_min(_LOWEST_LOGIT).unbind(-1)), torch.zeros_like(logits[..., 0])


FORMS: dict[type, Form] = {
    D.Normal: Form(("loc", "scale"), _normal, _normal_statistics, lambda _, x: x.nanmean(0).nan_to_num(0.0)),
    D.LogNormal: Form(
        ("loc", "scale"), _normal, _log_normal_statistics, lambda _, x: x.log().nanmean(0).nan_to_num(0.0)
    ),
    D.HalfNormal: Form(
        ("scale",),
        lambda scale, _: ([scale**-2], scale.log()),
        lambda x, _: ([x.square() / -2], math.log(2) - _LOG_ROOT_TWO_PI),
    ),
    D.Poisson: Form(
        ("rate",), lambda rate, _: ([rate.clamp_min(_TINY).log()], rate), lambda x, _: ([x], -(x + 1).lgamma())
    ),
    D.Geometric: Form(("logits",), lambda logits, _: ([-softplus(logits)], softplus(-logits)), lambda x, _: ([x], 0.0)),
    D.Bernoulli: Form(("logits",), lambda logits, _: _odds(logits), lambda x, _: ([x], 0.0)),
    D.Binomial: Form(("logits",), _odds, _binomial_statistics, _trials),
    D.Exponential: Form(("rate",), lambda rate, _: ([-rate], -rate.log()), lambda x, _: ([x], 0.0)),
    D.Gamma: Form(("concentration", "rate"), _gamma, lambda x, _: ([x.log(), x], 0.0)),
    D.Beta: Form(("concentration1", "concentration0"), _beta, lambda x, _: ([x.log(), (-x).log1p()], 0.0)),
    D.VonMises: Form(("loc", "concentration"), _von_mises, lambda x, _: ([x.cos(), x.sin()], -2 * _LOG_ROOT_TWO_PI)),
    D.Categorical: Form(
        ("logits",),
        _categories,
        lambda x, count: ([(x == category).to(x.dtype) for category in range(count)], 0.0),
        lambda distribution, _: distribution.logits.shape[-1],
    ),
    D.Multinomial: Form(("logits",), _shares, _multinomial_statistics, by_cell=False),
    D.Dirichlet: Form(("concentration",), _dirichlet, lambda x, _: ([x.log()], 0.0), by_cell=False),
}


def is_kind_of(distribution: Any, kind: type) -> bool:
    """Return whether a distribution has the density of this class of torch's. Pyro's wrappers keep it."""
    for each in type(distribution).__mro__:
        if each is kind:
            return True
        if "log_prob" in vars(each) and each.__module__ != "pyro.distributions.torch":
            return False
    return False


def cells_of(components: Any) -> Any:
    """Return the distribution of single cells, if the components factor over features; or else None."""
    factors = is_kind_of(components, D.Independent) and components.reinterpreted_batch_ndims == 1
    return components.base_dist if factors else None


def form_of(components: Any) -> Form | None:
    """Return the exponential family that the components belong to, if the table has it."""
    cells = cells_of(components)
    own = components if cells is None else cells
    suited = (form for kind, form in FORMS.items() if is_kind_of(own, kind) and form.by_cell == (cells is not None))
    return next(suited, None)
