"""A mixture along the strengths of one penalty."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.mixture.fitting import batch_limit, fit_labels, fit_starts, partition_like
from ...inference.mixture.grids import NoGridError, strength_grid
from ...inference.mixture.loss import free_parameters
from ...inference.mixture.path import fit_path, matching_orders
from ...inference.mixture.plan import Plan
from ...inference.mixture.search import bic
from ...inference.mixture.state import Fits, Reason, members_of, select
from ...inference.mixture.steps import chunk_size
from ...inference.runtime import progress_bar, spans
from ...models.penalized import Target, names_in
from ...models.substitution import value_of
from ...models.terms import penalized_name
from ...penalties.tensors import as_number
from ..containers import from_dlpack
from ..validation import as_generator, check_integer, check_number, to_numpy
from .base import MixtureEstimator
from .training import cluster_names, feature_names, log_likelihood_shift, mean_weights, starting_clusters

N_STRENGTHS = 50
"""The length of a path whose strengths are derived from the data."""


@dataclass(frozen=True)
class RegularizationPath:
    """A mixture at S strengths of one penalty. A cluster keeps its number along the path.

    Attributes:
        parameter: The name of the penalized parameter in the module.
        strengths: (S,) as they were given, or falling.
        means: (S, K, p) on the data's own scale, or NaN for a density that has none.
        weights: (S, K) mixing proportions.
        labels: (S, n) clusters, under the names in `classes`.
        support: (S, p) the selected features.
        values: (S, ...) the penalized parameter, on the module's scale. Constant features are zeros.
        table: A row per strength: `strength`, `objective`, `log_likelihood`, `degrees_of_freedom`, `bic`,
            `n_selected`, `converged` and `collapsed`.
        classes: (K,) the clusters' names.
        feature_names: The (p,) features' names, or their positions.
    """

    parameter: Target
    strengths: np.ndarray
    means: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    labels: np.ndarray = field(repr=False)
    support: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    table: pd.DataFrame = field(repr=False)
    classes: np.ndarray = field(repr=False)
    feature_names: pd.Index = field(repr=False)


@torch.inference_mode(False)
@full_precision
def regularization_path(
    estimator: Any,
    X: Any,
    parameter: Target = "mean_penalty",
    strengths: Any = None,
    *,
    sample_weight: Any = None,
    known_labels: Any = None,
    given: Any = None,
) -> RegularizationPath:
    """Fit a mixture at many strengths of one penalty, from warm starts and in batches.

    Args:
        estimator: A `PenalizedGaussianMixture` or a `PenalizedMixture`, fitted or not, whose settings are used; or a
            fitted `MixtureSearch`, for those of its winner. It is not changed.
        X: (n, p) rows.
        parameter: `"mean_penalty"`, `"covariance_penalty"`, or the name of any parameter that has a penalty. For a
            model without means, the default stands for its only penalty.
        strengths: The strengths, or how many to derive from the data: by default 50, which fall geometrically from
            one that erases the parameter.
        sample_weight: As for `fit`.
        known_labels: As for `fit`.
        given: As for `fit`.
    """
    chosen = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(chosen, MixtureEstimator):
        raise TypeError(
            "regularization_path needs a PenalizedGaussianMixture, a PenalizedMixture or a fitted MixtureSearch, got a "
            f"{type(estimator).__name__}."
        )
    settings, strengths = copy.copy(chosen), from_dlpack(strengths)
    settings._vary(parameter)
    rows = settings._read(X, sample_weight, known_labels, given)
    generator = as_generator(settings.random_state, rows.device, settings.distributed)
    plan = settings._plan(settings._model(rows, generator), rows)
    name = penalized_name(plan.model, parameter)
    plan.warn()
    if isinstance(settings.init, str):
        partitions = settings._partitions(rows, plan, generator)
        cold = partial(fit_starts, plan, rows, partitions)
    else:
        labels = starting_clusters(rows, settings.init, settings.n_components)
        partitions, cold = partition_like(plan, rows, labels), partial(fit_labels, plan, rows, labels)
    listed = _strengths(strengths, plan, rows, partitions, name)
    if not listed.all() and name in plan.policy.needs_penalty:
        settings._check_rank(rows, settings.n_components)
    falling, places = np.unique(-listed, return_inverse=True)
    own = [0.0 if penalty is None else as_number(penalty.strength) for penalty in plan.model.penalties().values()]
    points = torch.tensor([own] * len(falling), dtype=torch.float64, device=rows.device)
    points[:, list(plan.model.penalties()).index(name)] = points.new_tensor((-falling).tolist())
    with progress_bar(None, "Path", settings.progress) as bar:
        solver = settings._solver(plan, generator, bar.update)
        fits = fit_path(plan, rows, partial(cold, solver), points, solver)
    orders = matching_orders(plan, rows, fits)
    if rows.classes is not None:  # Known classes keep their places.
        orders = _keeping_first(orders, len(rows.classes))
    back = fits.reasons.new_tensor(places.tolist())
    path = _described(rows, plan, fits[back], orders[back], name, listed)
    if failed := int((~path.table["converged"]).sum()):
        remedy = fits.unsolved or "Raise max_iter, or leave those strengths out; a cluster may have collapsed there."
        message = f"{failed} of the path's {len(listed)} fits did not converge, as its table shows. {remedy}"
        warn(message, ConvergenceWarning, stacklevel=5)
    return path


def _strengths(given: Any, plan: Plan, rows: Rows, partitions: Tensor, name: Target) -> np.ndarray:
    if given is not None and not isinstance(given, numbers.Integral):
        values = np.ravel(to_numpy(given) if isinstance(given, Tensor) else given)
        if not len(values):
            raise ValueError("strengths is empty. Give some strengths, or leave it out.")
        return np.array([check_number("Each of strengths", value, 0, closed=True) for value in values], float)
    count = N_STRENGTHS if given is None else check_integer("strengths", given, 2)
    try:
        if not isinstance(name, str) or name not in free_parameters(plan.model):
            raise NoGridError(name)
        ends = strength_grid(plan.policy, rows, partitions, name, 2)
        if len(ends) < 2:
            raise NoGridError(name)
    except NoGridError:
        raise ValueError(f"No strengths can be derived for the penalty on {name!r}. List them in strengths.") from None
    return np.geomspace(ends[0], ends[1], count)


def _keeping_first(orders: Tensor, count: int) -> Tensor:
    first = torch.arange(count, device=orders.device).expand(len(orders), -1)
    return torch.cat([first, orders[orders >= count].view(len(orders), -1)], 1)


@torch.no_grad()
def _described(
    rows: Rows, plan: Plan, fits: Fits, orders: Tensor, name: Target, strengths: np.ndarray
) -> RegularizationPath:
    model, scaling, steps = plan.model, rows.scaling, plan.steps
    views = [model.with_values(member) for member in members_of(fits.parameters)]

    def matched(values: Tensor) -> Tensor:
        return values[torch.arange(len(orders), device=orders.device)[:, None], orders]

    try:
        means = scaling.unscaled(matched(torch.stack([view.moments()[0] for view in views])))
    except NotImplementedError:
        means = scaling.scale.new_full((*orders.shape, len(scaling.kept)), torch.nan)
    first = names_in(name)[0]
    values = torch.stack([value_of(view, first) for view in views])
    values = matched(values) if first in model.cluster_parameters() else values
    if not scaling.kept.all() and values.shape[-1] == model.n_features:
        values = scaling.widen(values, 0.0, square=bool(model.constraint(first).get("positive_definite")))
    support = scaling.widen(steps.support(fits.parameters), False) & rows.unscaled.summary.varying
    labels = []
    for batch in spans(len(orders), batch_limit(plan, rows)):
        density = steps.density(select(fits.parameters, batch))
        chunks = rows.chunks(chunk_size(steps, batch.stop - batch.start))
        labels.append(torch.cat([density(chunk).argmax(1) for chunk in chunks], 1))
    log_likelihood = to_numpy(fits.log_likelihood) + log_likelihood_shift(rows)
    freedom, classes = (
        to_numpy(steps.degrees_of_freedom(fits.parameters)),
        cluster_names(rows.classes, model.n_components),
    )
    table = {
        "strength": strengths,
        "objective": to_numpy(fits.objective),
        "log_likelihood": log_likelihood,
        "degrees_of_freedom": freedom,
        "bic": bic(log_likelihood, freedom, rows.weight),
        "n_selected": to_numpy(support.sum(1)),
        "converged": to_numpy(fits.reasons == Reason.CONVERGED),
        "collapsed": to_numpy(fits.reasons == Reason.COLLAPSED),
    }
    return RegularizationPath(
        name,
        strengths,
        to_numpy(means),
        to_numpy(matched(torch.stack([mean_weights(view, rows) for view in views]))),
        classes[to_numpy(orders.argsort(1).gather(1, torch.cat(labels)))],
        to_numpy(support),
        to_numpy(values.double()),
        pd.DataFrame(table),
        classes,
        pd.Index(feature_names(rows)),
    )
