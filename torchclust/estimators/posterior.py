"""Posterior uncertainty for a fitted mixture, and for SigClust's null eigenvalues."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..inference.significance import null_model
from ..inference.spectrum import fit_factor_model, soft_threshold_for
from ..models import Chunk, DiagonalMixture, FactorModel, PrecisionMixture
from ..penalties import Penalty
from .problem import widen
from .significance import check_null_options, open_for_test
from .validation import as_generator, check_choice, check_integer, check_number, from_numpy, to_numpy

if TYPE_CHECKING:
    from ..inference.sampling import Draws


class Posterior:
    """Draws from a mixture's posterior, on the data's own scale and with the fit's cluster names.

    Attributes:
        draws: `weights` (S, K), `means` (S, K, p) and marginal `variances` (S, K, p).
        membership: (n, K) the rows' membership probabilities, averaged over the draws.
        r_hat: For NUTS, the largest split R-hat among those draws; else None.
        effective_sample_size: For NUTS, the smallest among them; else None.
        n_divergences: For NUTS, the divergent transitions; else None.
        losses: SVI's loss at each step.
    """

    def __init__(self, estimator: Any, found: Draws, chunk: Chunk, n_chains: int | None) -> None:
        from ..inference.sampling import chain_diagnostics, undo_label_switching

        self._estimator, module, scaling = estimator, estimator.module_, estimator._scaling
        self._parameters = undo_label_switching(module, found.parameters, chunk)
        weights, means, variances = self._parameters["logits"].softmax(-1), self._parameters["means"], self._variances()
        self.draws = {
            "weights": to_numpy(weights.double()),
            "means": estimator._unscaled(means),
            "variances": to_numpy(widen(variances.double(), scaling.kept, 0.0) * scaling.scale.square()),
        }
        self.membership, self.losses = self._average(chunk), np.array(found.losses)
        self.r_hat: float | None = None
        self.effective_sample_size: float | None = None
        self.n_divergences = None if n_chains is None else found.n_divergences
        if n_chains is not None:
            r_hat, sizes = chain_diagnostics(
                torch.cat([weights[:, 1:], means.flatten(1), variances.flatten(1)], 1), n_chains
            )
            self.r_hat, self.effective_sample_size = float(r_hat.max()), float(sizes.min())

    def intervals(self, level: float = 0.9, parameter: str = "means") -> pd.DataFrame:
        """Return `mean`, `lower` and `upper` of central credible intervals, indexed by feature and cluster."""
        check_choice("parameter", parameter, tuple(self.draws))
        level, values, classes = check_number("level", level, 0, 1), self.draws[parameter], self._estimator.classes_
        index = pd.Index(classes, name="cluster")
        if parameter != "weights":
            index = pd.MultiIndex.from_product(
                [self._estimator._feature_names(), classes], names=["feature", "cluster"]
            )
            values = values.transpose(0, 2, 1).reshape(len(values), -1)
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return pd.DataFrame({"mean": values.mean(0), "lower": lower, "upper": upper}, index)

    def relevance(self, margin: float = 0.5) -> pd.DataFrame:
        """Return, by feature, the `probability` that two clusters differ by more than `margin`, and the mean `effect`.

        The effect is the larger of two ranges over clusters: of the means, in standard deviations within
        clusters, and of the log standard deviations. A continuous prior never gives an exact zero.
        """
        variances = np.maximum(self.draws["variances"], np.finfo(float).tiny)
        pooled = np.einsum("sk,skp->sp", self.draws["weights"], variances) ** 0.5
        effects = np.maximum(np.ptp(self.draws["means"], axis=1) / pooled, np.ptp(np.log(variances), axis=1) / 2)
        columns = {"probability": (effects > check_number("margin", margin, 0)).mean(0), "effect": effects.mean(0)}
        return pd.DataFrame(columns, self._estimator._feature_names().rename("feature"))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the (n, K) membership probabilities of new rows, averaged over the draws."""
        transform = self._estimator._scaling.transformer(self._parameters["means"].dtype)
        return np.concatenate([self._average(transform(chunk)) for chunk in self._estimator._open(X).chunks()])

    @torch.no_grad()
    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, p) posterior predictive rows and their clusters. Each row has a draw of its own."""
        module, members = self._estimator.module_, self._members()
        generator = as_generator(random_state, module.means.device)
        size = (check_integer("n_samples", n_samples, 1),)
        picks = torch.randint(len(members), size, generator=generator, device=generator.device)
        parts = [
            module.draw(members[pick], count, generator)
            for pick, count in enumerate(picks.bincount().tolist())
            if count
        ]
        rows, clusters = (torch.cat(part)[picks.argsort().argsort()] for part in zip(*parts))
        return self._estimator._unscaled(rows), self._estimator.classes_[to_numpy(clusters)]

    def _members(self) -> list[dict[str, Tensor]]:
        return [dict(zip(self._parameters, values)) for values in zip(*self._parameters.values())]

    @torch.no_grad()
    def _average(self, chunk: Chunk) -> np.ndarray:
        members, density = self._members(), self._estimator.module_.density
        total = sum((density(own)(chunk).softmax(0).double() for own in members), chunk.x.new_zeros(()))
        return to_numpy(total.T / len(members))

    def _variances(self) -> Tensor:
        module, parameters = self._estimator.module_, self._parameters
        if isinstance(module, DiagonalMixture):
            variances = module.to_variances(parameters["departures"])
        elif isinstance(module, PrecisionMixture):
            variances = torch.stack(
                [torch.linalg.inv(one).diagonal(dim1=-2, dim2=-1).clone() for one in parameters["precisions"]]
            )
        else:
            variances = parameters["departures"].exp() + parameters["loadings"].square().sum(1, keepdim=True)
        return variances.expand_as(parameters["means"])


def _draw(
    program: Any, data: tuple[Any, ...], method: str, counts: dict[str, int], generator: Any, progress: Any
) -> Draws:
    from ..inference.sampling import run_nuts, run_svi  # Pyro loads on first use.

    check_choice("method", method, ("svi", "nuts"))
    for name, value in counts.items():
        check_integer(name, value, 1 if name == "n_chains" else 10)
    if counts["n_draws"] * counts["n_chains"] * sum(value.numel() for value in program.values.values()) > 2**28:
        raise ValueError("The draws would take more than 2 GB. Lower n_draws, or refit on fewer features.")
    if method == "svi":
        return run_svi(program, data, generator, counts["n_draws"], counts["n_steps"], progress)
    if program.subsample_size is not None:
        raise ValueError("NUTS needs every row at every step. Leave out subsample_size, or use method='svi'.")
    return run_nuts(program, data, generator, counts["n_draws"], counts["n_warmup"], counts["n_chains"], progress)


def fit_posterior(
    estimator: Any,
    X: Any,
    method: str = "svi",
    *,
    priors: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    known_labels: Any = None,
    n_draws: int = 500,
    n_steps: int = 600,
    n_warmup: int = 300,
    n_chains: int = 2,
    subsample_size: int | None = None,
    improper: str = "widen",
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> Posterior:
    """Return the posterior of a fitted mixture's parameters, started at the fit. Its penalties are the priors.

    Args:
        estimator: A fitted `PenalizedGaussianMixture` or `MixtureSearch`. It is not changed.
        X: The rows that it was fitted on.
        method: `"svi"` is quick and treats the parameters as independent. `"nuts"` is exact in the long run.
        priors: Replacements by site, on the standardized scale, such as `{"means": Horseshoe()}`.
        sample_weight: As for `fit`.
        known_labels: As for `fit`.
        n_draws: The draws, per chain for NUTS.
        n_steps: SVI's steps.
        n_warmup: NUTS's warm-up, per chain.
        n_chains: NUTS's chains.
        subsample_size: SVI's rows per step.
        improper: As for `torchclust.models.MixtureProgram`.
        random_state: A seed or a generator; by default, the estimator's.
        device: Where to compute; by default, where the estimator is.
        progress: Whether to show a bar.
    """
    fitted = copy.deepcopy(getattr(estimator, "best_estimator_", estimator))
    if not hasattr(fitted, "covariance_type"):
        raise TypeError(f"A posterior needs a fitted mixture, got a {type(fitted).__name__}.")
    check_is_fitted(fitted, "module_")
    if device is not None:
        fitted._move(device)
    module, data = fitted.module_, fitted._open(X).annotated(sample_weight, known_labels, lambda value: [value])
    if data.streamed:
        raise ValueError("A posterior needs the rows in memory. Pass an array, and subsample_size for speed.")
    chunk = fitted._scaling.transformer(module.means.dtype)(next(data.chunks()))
    if data.classes is not None and chunk.labels is not None:
        places = pd.Index(fitted.classes_).get_indexer(data.classes)
        if (places < 0).any():
            raise ValueError(f"known_labels has classes that the fit lacks. Use those of {fitted.classes_.tolist()}.")
        codes = from_numpy(np.append(places, -1)).to(chunk.labels)[chunk.labels]
        chunk = Chunk(chunk.x, chunk.weights, codes, chunk.observed)
    used = chunk if chunk.weights is None else chunk[chunk.weights > 0]
    x = used.x if used.observed is None else used.x.masked_fill(used.observed == 0, torch.nan)
    program = module.requires_grad_(False).program(
        priors=priors, subsample_size=subsample_size, free_center=True, improper=improper
    )
    generator = as_generator(fitted.random_state if random_state is None else random_state, x.device)
    counts = {"n_draws": n_draws, "n_steps": n_steps, "n_warmup": n_warmup, "n_chains": n_chains}
    found = _draw(program, (x, used.labels, used.weights), method, counts, generator, progress)
    posterior = Posterior(fitted, found, chunk, n_chains if method == "nuts" else None)
    if posterior.r_hat is not None and (not posterior.r_hat <= 1.1 or posterior.n_divergences):
        warnings.warn(
            f"NUTS may not have explored the posterior: R-hat reaches {posterior.r_hat:.2f}, with "
            f"{posterior.n_divergences} divergences. Raise n_warmup and n_draws, or use a smoother prior.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return posterior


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
    found = _draw(
        model.requires_grad_(False).program(), (x,), method, counts, as_generator(random_state, x.device), progress
    )
    eigenvalues = model.to_eigenvalues(found.parameters["spectrum"]).sort(1, descending=True).values
    return np.pad(to_numpy(eigenvalues), ((0, 0), (0, int((~varying).sum()))))
