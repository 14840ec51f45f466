"""Posterior uncertainty for the eigenvalues of SigClust's null."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._precision import full_precision
from ...inference.significance import null_model
from ...inference.significance.spectrum import fit_factor_model, soft_threshold_for
from ...models import FactorModel
from ...penalties import Penalty
from ..draws import draw_from
from ..validation import as_generator, to_numpy
from .splits import check_null_options, open_for_test


@full_precision
def posterior_eigenvalues(
    X: Any,
    method: str = "svi",
    *,
    noise: str | float = "robust",
    penalty: Penalty | float | None = None,
    n_draws: int = 500,
    n_steps: int = 600,
    n_warmup: int = 300,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Return (draws, p) eigenvalues from the factor model's posterior, for `sigclust(X, eigenvalues=...)`.

    The prior is `penalty` on the spectrum, by default the trace at the soft threshold. The eigenvectors and
    the noise variance are held at their estimates. The other arguments are those of `fit_posterior`.
    """
    check_null_options("soft", 2, noise)
    values = open_for_test(X, device).values.double()
    varying = values.amax(0) > values.amin(0)
    x, variance = values[:, varying], null_model(values, "hard", noise).noise_variance
    if penalty is None:
        penalty = soft_threshold_for(FactorModel.from_data(x, variance).sample_eigenvalues, variance)
    model = FactorModel.from_data(x, variance, penalty)
    fit_factor_model(model)
    counts = {"n_draws": n_draws, "n_steps": n_steps, "n_warmup": n_warmup, "n_chains": 1}
    found = draw_from(
        model.requires_grad_(False).program(), (x,), method, counts, as_generator(random_state, x.device), progress
    )
    eigenvalues = model.to_eigenvalues(found.parameters["spectrum"]).sort(1, descending=True).values
    return np.pad(to_numpy(eigenvalues), ((0, 0), (0, int((~varying).sum()))))
