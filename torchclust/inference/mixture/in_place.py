"""Fitting a module that the caller has built and started."""

from __future__ import annotations

from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..._precision import HALVES, full_precision
from ..._warnings import warn
from ...models import BaseMixture, Chunk
from ...models.contract import CHECKED_ROWS, OBJECTIVE_METHODS, check_is_mixture, check_objective
from ...models.inputs import bound, for_chunk, remember
from ...models.probes import saddled
from ...models.substitution import copy_in
from ...models.terms import with_fixed_penalties
from ...models.values import check_gaps, check_values
from ...penalties.maps.unsolved import report_unsolved
from ..data.rows import Rows
from ..nests import nested_map
from ..optim.stopping import SolverResult
from .loop import SOLVERS, solve
from .plan import Plan, plan_for
from .starts import SADDLE_ROWS
from .state import Solver, select, state_of


@full_precision
def fit_mixture(
    model: BaseMixture,
    x: Tensor | Rows,
    *,
    solver: str = "em",
    tol: float = 1e-7,
    max_iter: int = 1000,
    given: Any = None,
) -> SolverResult:
    """Minimize `model.loss(x)` in place, from the model's current parameters. Frozen ones stay as they are.

    Args:
        model: Any mixture, with its penalties.
        x: The (n, p) rows. Nothing is standardized here.
        solver: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of `x`, that is not worth further steps.
        max_iter: The most steps.
        given: The rows' inputs by name.
    """
    check_is_mixture(model, "fit_mixture expected")
    halved = model.logits.dtype in HALVES  # Such a model is fitted in float32, and rounded at the end.
    working = copy_in(torch.float32, model) if halved else model
    x = x.to(working.logits.dtype) if isinstance(x, Tensor) and x.dtype in HALVES else x
    plan, rows = checked_plan(working, x, solver, "fit_mixture", given=given)
    remember(model, rows.head.with_nan(), rows.head.given)
    if plan.steps._verified_class is None:
        _warn_of_saddles(plan.model, rows.head[:SADDLE_ROWS])
    fits = solve(plan.steps, rows, state_of(working), Solver(solver, tol, max_iter))
    values = select(fits.parameters, 0)
    floors = {name: model.constraint(name).get("minimum") for name in values if halved}
    model.assign(values | {name: values[name].clamp(min=floor) for name, floor in floors.items() if floor is not None})
    result = fits.result(0)
    if fits.unsolved and not result.converged:
        report_unsolved(fits.unsolved)
    return result


def _warn_of_saddles(model: BaseMixture, few: Chunk) -> None:
    """Under a penalty, zeros can be the optimum."""
    for name in saddled(for_chunk(model, few), few.with_nan())[0]:
        if model.penalties().get(name) is None:
            message = f"{name} starts on a saddle, where its gradient is zero. Give it small random values."
            warn(message, ConvergenceWarning, stacklevel=4)


def checked_plan(
    model: BaseMixture, x: Tensor | Rows, solver: str, caller: str | None, batched: bool = False, given: Any = None
) -> tuple[Plan, Rows]:
    """Check a model, and plan its fit. A named `caller` warns that it holds learnable penalties fixed."""
    if solver not in SOLVERS:
        raise ValueError(f"solver must be 'em' or 'proximal', got {solver!r}.")
    rows = x if isinstance(x, Rows) else Rows(nested_map(Tensor.detach, model.with_inputs(given).chunk(x)))
    model, head = with_fixed_penalties(model, caller), rows.head
    if model.input_names():
        remember(model := bound(model.with_values({}), None), head.with_nan(), head.given)
    if head.observed is not None or model.input_names():  # Planning tries the density, so these errors come first.
        check_values(for_chunk(model, head), head.with_nan())
    if head.observed is not None:
        check_gaps(for_chunk(model, head), head.with_nan())
    plan = plan_for(model, head[:CHECKED_ROWS], solver, batched)
    if type(model) is not plan.steps._verified_class or vars(model).keys() & set(OBJECTIVE_METHODS):
        check_objective(for_chunk(model, head), head.with_nan())
    plan.warn()
    return plan, rows
