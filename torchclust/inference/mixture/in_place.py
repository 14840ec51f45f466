"""Fitting a module that the caller has built and started."""

from __future__ import annotations

from torch import Tensor

from ...models import BaseMixture
from ...models.contract import CHECKED_ROWS, check_is_mixture, check_objective
from ..data.rows import Rows
from ..optim.stopping import SolverResult
from .families import family_of
from .fitting import Solver, resume
from .state import select


def fit_mixture(
    model: BaseMixture, x: Tensor | Rows, *, solver: str = "em", tol: float = 1e-7, max_iter: int = 1000
) -> SolverResult:
    """Minimize `model.loss(x)` in place, from the model's current parameters. Frozen ones stay as they are.

    Args:
        model: Any mixture, with its penalties.
        x: The (n, p) rows. Nothing is standardized here.
        solver: `"em"` or `"proximal"`.
        tol: The gain in the objective, per cell of `x`, that is not worth further steps.
        max_iter: The most steps.
    """
    if solver not in ("em", "proximal"):
        raise ValueError(f"solver must be 'em' or 'proximal', got {solver!r}.")
    check_is_mixture(model, "fit_mixture expected")
    rows = x if isinstance(x, Rows) else Rows(model.chunk(x.detach()))
    head = next(rows.chunks())
    family = family_of(model, head[:CHECKED_ROWS])
    if not family.is_verified():
        check_objective(model, head.with_nan())
    fits = resume(family, rows, family.own_state(), Solver(solver, tol, max_iter))
    model.assign(select(fits.parameters, 0))
    return fits.result(0)
