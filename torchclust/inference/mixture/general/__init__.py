"""The steps that a model without a family gets from the distribution that its `components` return."""

from __future__ import annotations

import torch
from torch.distributions import Poisson

from ....models import BaseMixture, Chunk
from ....models.components import checked_components
from ....models.contract import CHECKED_ROWS
from ....models.exponential import cells_of, form_of, is_kind_of
from ....models.freedom import has_own_weights
from ....models.inputs import Inputs, arguments_of, completed, for_chunk
from ....models.shortcuts import given_by_components
from ....models.student import DiagonalStudent
from ..scores import ScoreStarts
from ..starts import Starts
from ..steps import Steps
from .cells import PROBED_ROWS, CellSteps
from .expanded import ExponentialSteps, HeavyTailedSteps
from .offsets import OffsetSteps


def starts_for(steps: Steps, sample: Chunk) -> Starts:
    """Return the starts that suit these steps, on data like `sample`."""
    # Without inputs, the score of a single cell is a function of its value, which the raw values' ranks already show.
    is_plain = isinstance(steps, CellSteps | HeavyTailedSteps) or (
        isinstance(steps, ExponentialSteps) and steps.form.by_cell
    )
    return (Starts if is_plain and not _inputs_of(steps.model, sample) else ScoreStarts)(steps)


def steps_for(model: BaseMixture, sample: Chunk) -> Steps:
    """Return the fastest steps that hold for the model, and for data like `sample`."""
    if not given_by_components(type(model)):
        return Steps(model)
    few = sample[:PROBED_ROWS]
    with torch.enable_grad():  # A form may ask what depends on the parameters.
        components = checked_components(completed(for_chunk(model, few), few.with_nan()))
    form, cells, x = form_of(components), cells_of(components), sample.with_nan().detach().double()
    if (is_gated := has_own_weights(model)) or _inputs_of(model, sample):
        if not is_gated and is_kind_of(cells, Poisson) and len(components.batch_shape) == 2:
            steps = OffsetSteps(model, sample[:CHECKED_ROWS])
            if not steps.exposures(sample[:CHECKED_ROWS]).isnan().any():
                return steps
        return Steps(model) if cells is None else CellSteps(model, few, varies_by_row=True)
    if form is not None and (fixed := form.fixed(components if cells is None else cells, x)) is not None:
        return ExponentialSteps(model, form, fixed, has_gaps=sample.observed is not None and form.by_cell)
    if is_kind_of(components, DiagonalStudent) and isinstance(df := vars(components)["df"], int | float):
        return HeavyTailedSteps(model, df, x)
    return Steps(model) if cells is None else CellSteps(model, few)


def _inputs_of(model: BaseMixture, sample: Chunk) -> Inputs:
    """Return the inputs that the components get."""
    return arguments_of(completed(for_chunk(model, row := sample[:1]), row.with_nan()), "components")
