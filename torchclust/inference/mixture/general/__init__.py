"""The steps that a model without a family gets from the distribution that its `components` return."""

from __future__ import annotations

import torch

from ....models import BaseMixture, Chunk
from ....models.contract import checked_components
from ....models.exponential import cells_of, form_of, is_kind_of
from ....models.shortcuts import given_by_components
from ....models.student import DiagonalStudent
from ..steps import Steps
from .cells import CellSteps
from .expanded import ExponentialSteps, HeavyTailedSteps


def steps_for(model: BaseMixture, sample: Chunk) -> Steps:
    """Return the fastest steps that hold for the model, and for data like `sample`."""
    if not given_by_components(type(model)):
        return Steps(model)
    with torch.enable_grad():  # A form may ask what depends on the parameters.
        components = checked_components(model)
    form, cells, x = form_of(components), cells_of(components), sample.with_nan().detach().double()
    if form is not None and (fixed := form.fixed(components if cells is None else cells, x)) is not None:
        return ExponentialSteps(model, form, fixed)
    if is_kind_of(components, DiagonalStudent) and isinstance(df := vars(components)["df"], int | float):
        return HeavyTailedSteps(model, df, x)
    return Steps(model) if cells is None else CellSteps(model, sample.with_nan().detach())
