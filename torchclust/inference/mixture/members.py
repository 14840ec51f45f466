"""Running code that was written for one model on a batch of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ...models import BaseMixture
from ...models.checks import CollectedChecks
from ...models.statistics import Parameters
from ...models.terms import with_strengths
from ...penalties.batching import try_vmap
from ..runtime import spans
from .state import Penalties, batch_size


def mapped(
    function: Callable[..., Any], model: BaseMixture, values: Parameters, penalties: Penalties, *more: Any
) -> Any:
    """Return `over_members` from one vectorized call, or None if the function cannot be vectorized.

    The tensors of a member that a distribution would have refused are NaN.
    """

    def one(own: Parameters, strengths: Tensor | None, *rest: Any) -> Any:
        view = model.with_values(own)
        if strengths is not None:
            view = with_strengths(view, dict(zip(model.penalties(), strengths.to(model.logits.dtype).unbind())))
        with CollectedChecks() as checks:
            result = function(view, *rest)
        return checks.marked(result)

    return try_vmap(one, values, penalties.strengths, *more)  # type: ignore[arg-type]


def over_members(
    function: Callable[..., Any], model: BaseMixture, values: Parameters, penalties: Penalties, *more: Any, maps: bool
) -> Any:
    """Return the (B, ...) tensor, or tensors by name, that `function(member, *more)` gives for each of B models.

    The function is vectorized if it `maps`, unless that gains nothing. A loop serves the rest, and raises any error.
    """
    gains = batch_size(values) > 1 or model.logits.device.type != "cpu"
    if maps and gains and (result := mapped(function, model, values, penalties, *more)) is not None:
        return result
    results = [function(*member) for member in zip(penalties.models(model, values), *more)]
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    return {name: torch.stack([result[name] for result in results]) for name in results[0]}


def unless_refused(function: Callable[[slice], Tensor], values: Parameters, *shape: int) -> Tensor:
    """Return the (B, *shape) results of a function of some members of a batch.

    They are NaN for a member whose trial step has left a distribution's domain.
    """

    def attempt(members: slice) -> Tensor | None:
        with suppress(ValueError, torch.linalg.LinAlgError):
            return function(members)
        return None

    if (whole := attempt(slice(None))) is not None:
        return whole
    refused = next(iter(values.values())).new_full((1, *shape), torch.nan)
    if batch_size(values) == 1:
        return refused
    return torch.cat([refused if (own := attempt(one)) is None else own for one in spans(batch_size(values), 1)])
