"""The sites that every program has: one per parameter, and a plate of rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..statistics import Parameters
from .priors import Flat, moved_to
from .supports import PositiveDefinite


class Program:
    """Samples each parameter outside the plate: from the user's prior, or flat with the penalty as a factor."""

    units: Mapping[str, Tensor] = {}

    def __init__(self, values: Parameters, priors: Mapping[str, Any] | None, subsample_size: int | None) -> None:
        self.priors, self.subsample_size = dict(priors or {}), subsample_size
        for name, prior in self.priors.items():
            if name not in values:
                raise ValueError(f"There is no parameter {name!r} to give a prior. Choose from {', '.join(values)}.")
            if not isinstance(prior, torch.distributions.Distribution) and not callable(prior):
                raise TypeError(f"The prior of {name!r} must be a Pyro distribution or a function like Horseshoe().")
        self.values = {name: value.detach().clone() for name, value in values.items()}

    def start(self) -> Parameters:
        """Return the module's values by site, for `init_to_value`. Start there: at zero, clusters are identical."""
        sites: Parameters = {}
        for name, value in self.values.items():
            prior = self.priors.get(name)
            sites |= prior.start(name, value) if prior is not None and hasattr(prior, "start") else {name: value}
        return {name: torch.zeros_like(value) if name in self.units else value.clone() for name, value in sites.items()}

    def _parameter(self, name: str, support: Any, penalty: Callable[[Tensor], Tensor] | None) -> Tensor:
        like, prior = self.values[name], self.priors.get(name)
        if prior is not None and not isinstance(prior, torch.distributions.Distribution):
            return prior(name, like)
        if prior is not None:
            prior = moved_to(like, prior).expand(like.shape[: like.ndim - len(prior.event_shape)])
            prior = dist.Independent(prior, len(prior.batch_shape))
            if not isinstance(support, PositiveDefinite):
                return pyro.sample(name, prior)
        if name in self.units:
            value = like + self.units[name] * pyro.sample(name, Flat(torch.zeros_like(like)))
        else:
            value = pyro.sample(name, Flat(like, support))
        if prior is not None:
            pyro.factor(f"{name}_prior", prior.log_prob(value))
        elif penalty is not None:
            each = [penalty(one) for one in value.reshape(-1, *like.shape).unbind()]
            pyro.factor(f"{name}_penalty", -torch.stack(each).view(value.shape[: value.ndim - like.ndim]))
        return value

    def _rows(self, x: Tensor | None, n_rows: int | None) -> Any:
        if x is None and n_rows is None:
            raise ValueError("Give the rows x to observe, or n_rows to draw new ones.")
        size, device = len(x) if x is not None else n_rows, next(iter(self.values.values())).device
        return pyro.plate("rows", size, None if x is None else self.subsample_size, dim=-1, device=str(device))
