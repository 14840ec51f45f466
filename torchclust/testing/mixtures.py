"""The contract test of a mixture."""

from __future__ import annotations

import copy
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .._precision import full_precision
from .._warnings import held_warnings
from ..estimators import PenalizedMixture
from ..estimators.validation import as_table
from ..inference import fit_mixture
from ..io import load, save
from ..models import BaseMixture
from ..models.components import checked_components
from ..models.contract import CHECKED_ROWS
from ..models.exponential import cells_of
from ..models.inputs import bound, completed, n_bound, part_of
from ..models.missing import log_density
from ..models.probes import saddled
from ..models.randomness import seeded_globally
from ..models.statistics import rows_of
from ..models.substitution import stored_parameters

AGREEMENT = 1e-4
"""The gain per cell that one solver may find after the other has stopped, and the slack of a derivative."""

STEP = 1e-6
"""The step of the finite differences."""


@full_precision
def check_mixture(
    factory: Callable[[int, int], BaseMixture],
    x: Any,
    *,
    n_components: int = 2,
    random_state: int = 0,
    given: Any = None,
) -> None:
    """Raise `AssertionError`, with the name of the method at fault, if a mixture breaks the contract.

    It fits the model in float64, and checks that no parameter starts on a saddle, shapes, gradients against finite
    differences, float32, sampling, that EM never lowers `-loss`, that the two solvers agree on the optimum, that the
    Pyro program's log joint is `-loss` plus a constant, and that copies and saved files give the same values.

    Args:
        factory: A `BaseMixture` class, or a function from `(n_components, n_features)` to a model.
        x: (n, p) rows that the density can give, with `n_components` clusters. A hundred are plenty.
        n_components: K.
        random_state: The seed.
        given: The rows' inputs, as for `fit`.
    """
    table = as_table(x, "cpu", allow_nan=True, min_rows=2)
    rows = table.values.double()
    data = rows if table.columns is None else pd.DataFrame(rows.numpy(), table.index, table.columns)
    with held_warnings(), torch.enable_grad(), seeded_globally(random_state, rows.device):
        try:
            fit = PenalizedMixture(factory, n_components, n_init=3, random_state=random_state)
            scaled = fit._read(data, None, None, given)
            first = fit._model(scaled, torch.Generator().manual_seed(random_state))
            # Building the model has shown that only the inputs of absent blocks are not finite.
            inputs = scaled.head.given and {
                name: own.nan_to_num(1.0, 1.0, 1.0) for name, own in scaled.head.given.items()
            }
            head, few = rows[:CHECKED_ROWS], rows_of(inputs, slice(CHECKED_ROWS))
            _check_start(first.with_inputs(few), head)
            fit.fit(data, given=given)
            _check_shapes(fit.module_.with_inputs(few), head)
            _check_gradients(fit.module_.with_inputs(few), head)
            _check_solvers(fit, rows, inputs)
            _check_draws(fit.module_.with_inputs(few))
            _check_program(fit.module_.with_inputs(few), head)
            _check_copies(fit, head, few)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise AssertionError(f"The mixture breaks the contract: {error}") from error


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(f"The mixture breaks the contract: {message}.")


def _check_start(model: BaseMixture, x: Tensor) -> None:
    for name in saddled(model, x)[0]:
        _require(
            False,
            f"{name} starts on a saddle, where its gradient is zero, so fit_mixture and a training loop would never "
            "move it. Give it small random first values",
        )


def _check_shapes(model: BaseMixture, x: Tensor) -> None:
    before, given = copy.deepcopy(model.state_dict()), x.clone()
    values = model.log_prob(x)
    _require(torch.equal(values, model.log_prob(x)), "components() must give the same density on every call")
    alone = part_of(model, 0).log_prob(x[0])
    _require(torch.allclose(values[0], alone), "log_prob of a row must not depend on the other rows")
    _require(model.log_prob(x[None]).shape == (1, len(x)), "log_prob must turn (..., p) rows into (...,) values")
    _require(torch.allclose(x, given, 0, 0, equal_nan=True), "log_prob must not change its input")
    after = model.state_dict()
    _require(all(torch.equal(after[name], before[name]) for name in before), "log_prob must not change the module")
    support, single = model.support(), _in_float32(model, x).loss(x.float())
    _require(support.shape == x.shape[1:] and support.dtype == torch.bool, "support() must return (p,) booleans")
    _require(single.dtype == torch.float32, "components() and penalty() must follow the dtype; keep tensors as buffers")
    if type(model).components is not BaseMixture.components:
        model = completed(model, x)
        x = x.nan_to_num() if cells_of(components := checked_components(model)) is None else x
        own = log_density(bound(model, None), components, x[:, None]) + model.mixing_log_probs()
        same = torch.allclose(own, model.joint_log_prob(x))
        _require(same, "joint_log_prob must be the log weight plus the log density of components()")


def _in_float32(model: BaseMixture, x: Tensor) -> BaseMixture:
    return copy.deepcopy(model).float().with_inputs(model.chunk(x).given)


def _check_gradients(model: BaseMixture, x: Tensor) -> None:
    values = {name: value.detach() for name, value in stored_parameters(model).items() if value.numel()}

    def likelihood(at: dict[str, Tensor], rows: Tensor) -> Tensor:
        return model.with_values(at).log_prob(rows).sum()

    gradients = torch.func.grad(likelihood)(values, x)
    for name, value in values.items():
        _require(gradients[name].isfinite().all(), f"the gradient of log_prob in {name} must be finite")
        direction = STEP * torch.randn_like(value)
        ahead, behind = (likelihood(values | {name: value + sign * direction}, x) for sign in (1, -1))
        terms = gradients[name] * direction
        slack = 100 * AGREEMENT * (terms.abs().sum() + STEP)
        _require(abs((ahead - behind) / 2 - terms.sum()) <= slack, f"the gradient of log_prob in {name} is wrong")


def _check_solvers(fit: PenalizedMixture, x: Tensor, given: Any) -> None:
    rounding = 1e-9 * (1 + abs(fit.objective_))
    _require(np.diff(fit.history_).min(initial=0) >= -rounding, "m_step must never lower the objective")
    _require(
        abs(fit.objective_ + fit.module_.with_inputs(given).loss(x)) <= rounding, "the objective of EM must be -loss(x)"
    )
    other = copy.deepcopy(fit.module_)
    fit_mixture(other, x, solver="proximal", given=given)
    gain = float(-other.with_inputs(given).loss(x).detach() - fit.objective_)
    message = f"EM stopped {gain:.3g} short of the proximal solver, so m_step or curvature does not suit loss"
    _require(gain <= AGREEMENT * x.numel(), message)


def _check_draws(model: BaseMixture) -> None:
    count = n_bound(model) or 20
    (rows, clusters), (again, _) = (model.sample(count, torch.Generator("cpu").manual_seed(0)) for _ in range(2))
    is_shaped = rows.shape == (count, model.n_features) and clusters.shape == (count,)
    _require(is_shaped, "sample must return (n, p) and (n,)")
    _require(torch.equal(rows, again), "sample must depend on its generator alone")
    _require(model.log_prob(rows.double()).isfinite().all(), "sample must draw rows that log_prob allows")


def _check_program(model: BaseMixture, x: Tensor) -> None:
    program, offsets = model.program(improper="allow"), []
    from pyro import poutine  # Making a program has loaded Pyro, which the newest torch needs help with.

    for share in (1.0, 0.99):
        sites = {name: value if name == "weights" else share * value for name, value in program.start().items()}
        log_joint = poutine.trace(poutine.condition(program, data=sites)).get_trace(x).log_prob_sum()
        offsets.append(
            log_joint + model.with_values(poutine.condition(program.sample_parameters, data=sites)()).loss(x)
        )
    _require(abs(offsets[0] - offsets[1]) <= STEP * x.numel(), "program() must have -loss as its log joint")


def _check_copies(fit: PenalizedMixture, x: Tensor, given: Any) -> None:
    model, parts = fit.module_, list(fit.module_.modules())
    functions = [value for part in parts for value in vars(part).values() if hasattr(value, "__name__")]
    with tempfile.TemporaryDirectory() as folder:
        save(fit, Path(folder, "model"))
        loaded = load(Path(folder, "model"), models=[*map(parametrize.type_before_parametrizations, parts), *functions])
    copies: dict[str, Any] = {"save": loaded.module_, "deepcopy": copy.deepcopy(model)}
    # Torch pickles no parametrized module, and Python no class that it cannot import by name.
    if not any(parametrize.is_parametrized(part) or not _is_importable(type(part)) for part in parts):
        try:
            copies["pickle"] = pickle.loads(pickle.dumps(model))
        except (pickle.PicklingError, AttributeError) as error:
            raise ValueError(f"the module must pickle: {error}") from error
    for name, other in copies.items():
        is_same = torch.equal(other.with_inputs(given).loss(x), model.with_inputs(given).loss(x))
        _require(is_same, f"{name} must give a model with the same loss")


def _is_importable(kind: type) -> bool:
    return getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
