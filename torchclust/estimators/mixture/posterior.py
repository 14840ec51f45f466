"""Posterior uncertainty for a fitted mixture, and for SigClust's null eigenvalues."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference.bayes import summaries
from ...inference.mixture.state import members_of
from ...inference.nests import nested_map
from ...models import Chunk
from ..draws import draw_from
from ..validation import as_generator, check_choice, check_number, from_numpy, to_numpy
from .export import as_inference_data
from .streams import annotated

if TYPE_CHECKING:
    from ...inference.bayes.sampling import Draws

LARGEST_R_HAT = 1.1
"""Chains whose split R-hat exceeds this have not mixed (Gelman and Rubin 1992)."""


class Posterior:
    """Draws from a mixture's posterior, on the data's own scale and with the fit's cluster names.

    Attributes:
        draws: `weights` (S, K), `means` (S, K, p) and marginal `variances` (S, K, p). For
            `PenalizedMixture` the last two need a density that has them, and the model's parameters follow by name.
        membership: (n, K) the rows' membership probabilities, averaged over the draws.
        r_hat: For NUTS, the largest split R-hat among those draws; else None.
        effective_sample_size: For NUTS, the smallest among them; else None.
        n_divergences: For NUTS, the divergent transitions; else None.
        losses: SVI's loss at each step.
    """

    # A pickle of the first release has no value for these.
    _n_chains = 1
    _divergent: tuple[int, ...] | None = None
    _is_doubtful = False

    def __init__(self, estimator: Any, found: Draws, chunk: Chunk, n_chains: int | None) -> None:
        from ...inference.bayes.sampling import chain_diagnostics

        self._estimator, module, scaling = estimator, estimator.module_, estimator._scaling
        self._parameters = summaries.undo_label_switching(module, found.parameters, chunk)
        moments = summaries.moments_by_draw(module, self._parameters)
        own = {name: value for name, value in self._parameters.items() if name != "logits"}
        unscale = {"means": scaling.unscaled, "variances": lambda values: scaling.unscaled_variances(values, 0.0)}
        self.draws = {name: to_numpy(unscale.get(name, torch.Tensor.double)(value)) for name, value in moments.items()}
        if estimator._takes_raw_values:
            self.draws |= {name: to_numpy(value.double()) for name, value in own.items() if name not in self.draws}
        self.membership, self.losses = self._average(chunk), np.array(found.losses)
        self._is_doubtful = summaries.could_be_noise(self.draws, chunk)
        self.r_hat: float | None = None
        self.effective_sample_size: float | None = None
        self.n_divergences = None if n_chains is None else len(found.divergent)
        if n_chains is not None:
            self._n_chains, self._divergent = n_chains, found.divergent
            r_hat, sizes = chain_diagnostics(summaries.monitored(moments, own), n_chains)
            self.r_hat, self.effective_sample_size = float(r_hat.max()), float(sizes.min())

    def __getstate__(self) -> dict[str, Any]:
        """As with the estimator, a pickle holds the draws on the CPU."""
        return vars(self) | {"_parameters": {name: value.cpu() for name, value in self._parameters.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        device = state["_estimator"].module_.logits.device
        vars(self).update(state, _parameters={name: value.to(device) for name, value in state["_parameters"].items()})

    def intervals(self, level: float = 0.9, parameter: str = "means") -> pd.DataFrame:
        """Return `mean`, `lower` and `upper` of central credible intervals, indexed by feature and cluster.

        `parameter` is a key of `draws`. A (K, p) parameter gets p K rows, and any other gets a row for each of its
        values.
        """
        check_choice("parameter", parameter, tuple(self.draws))
        level, values, classes = check_number("level", level, 0, 1), self.draws[parameter], self._estimator.classes_
        names = self._estimator._feature_names()
        if values.shape[1:] == (len(classes), len(names)):
            index = pd.MultiIndex.from_product([names, classes], names=["feature", "cluster"])
            values = values.transpose(0, 2, 1)
        elif parameter in ("weights", *self._estimator.module_.cluster_parameters()) and values.ndim == 2:
            index = pd.Index(classes, name="cluster")
        else:
            index = names.rename("feature") if values.shape[1:] == names.shape else None
        values = values.reshape(len(values), -1)
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return pd.DataFrame({"mean": values.mean(0), "lower": lower, "upper": upper}, index)

    def relevance(self, margin: float = 0.5) -> pd.DataFrame:
        """Return, for each of the p features, the `probability` that two clusters differ by more than `margin`, and the
        mean `effect`.

        The effect is the larger of two ranges over clusters: of the means, in standard deviations within
        clusters, and of the log standard deviations. A continuous prior never gives an exact zero.
        """
        if not self.draws.keys() >= set(summaries.MOMENTS):
            raise ValueError("relevance needs components with a finite mean and variance. Use intervals or draws.")
        if self._is_doubtful:
            message = (
                "The clusters came from the same data, and differ no more than clusters cut from noise do. The "
                "probabilities take them as real, so they overstate the evidence. Test them with sigclust first."
            )
            warn(message, stacklevel=2)
        effects = summaries.effect_sizes(*(self.draws[name] for name in ("weights", *summaries.MOMENTS)))
        columns = {"probability": (effects > check_number("margin", margin, 0)).mean(0), "effect": effects.mean(0)}
        return pd.DataFrame(columns, self._estimator._feature_names().rename("feature"))

    def predict_proba(self, X: Any, *, given: Any = None) -> np.ndarray:
        """Return the (n, K) membership probabilities of new rows, averaged over the draws."""
        chunks = self._estimator._scaled_chunks(self._estimator._open(X, given))
        return np.concatenate([self._average(chunk) for chunk in chunks])

    @full_precision
    def sample(
        self, n_samples: int = 1, random_state: Any = None, *, given: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, p) posterior predictive rows and their clusters. Each row has a draw of its own."""
        estimator, (model, count) = self._estimator, self._estimator._for_draws(n_samples, given)
        generator = as_generator(random_state, estimator.module_.logits.device)
        rows, clusters = summaries.predictive_rows(model, self._parameters, count, generator)
        return to_numpy(estimator._scaling.unscaled(rows)), estimator.classes_[to_numpy(clusters)]

    def to_arviz(self, X: Any = None, *, given: Any = None) -> Any:
        """Return the draws for ArviZ's diagnostics and plots. It needs `pip install arviz`.

        The group `posterior` holds `draws`, by chain, draw, cluster and feature; SVI's are one chain. For NUTS,
        `sample_stats` marks the divergent transitions.

        Args:
            X: The rows, if you want the group `log_likelihood`, which `arviz.loo` needs. Each row counts once.
            given: Their inputs.
        """
        estimator, count, groups = self._estimator, len(self.draws["weights"]), {"posterior": self.draws}
        if self._divergent is not None:
            groups["sample_stats"] = {"diverging": np.isin(np.arange(count), self._divergent)}
        labels = {"cluster": estimator.classes_, "feature": estimator._feature_names()}
        if X is not None:
            each = copy.copy(estimator)
            scores = []
            for values in members_of(self._parameters):
                each.module_ = estimator.module_.with_values(values)
                scores.append(each.score_samples(X) if given is None else each.score_samples(X, given=given))
            groups["log_likelihood"] = {"obs": np.stack(scores)}
            labels["row"] = X.index if isinstance(X, pd.DataFrame) else np.arange(len(scores[0]))
        by_cluster = {"weights", *summaries.MOMENTS, *estimator.module_.cluster_parameters()}
        return as_inference_data(groups, self._n_chains, by_cluster, labels)

    @full_precision
    def _average(self, chunk: Chunk) -> np.ndarray:
        return to_numpy(summaries.mean_memberships(self._estimator.module_, self._parameters, chunk))


@torch.inference_mode(False)
@full_precision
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
    given: Any = None,
) -> Posterior:
    """Return the posterior of a fitted mixture's parameters, started at the fit. Its penalties are the priors.

    Args:
        estimator: A fitted mixture or `MixtureSearch`. It is not changed.
        X: The (n, p) rows that it was fitted on.
        method: `"svi"` is quick and treats the parameters as independent. `"nuts"` is exact in the long run.
        priors: Replacements by site, on the module's scale, such as `{"means": Horseshoe()}`.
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
        given: As for `fit`.
    """
    fitted = copy.deepcopy(getattr(estimator, "best_estimator_", estimator))
    if not hasattr(type(fitted), "to_module_scale"):
        raise TypeError(f"A posterior needs a fitted mixture, got a {type(fitted).__name__}.")
    check_is_fitted(fitted, "module_")
    if device is not None:
        fitted._move(device)
    module, data = fitted.module_, annotated(fitted._open(X, given), sample_weight, known_labels)
    if data.is_streamed:
        raise ValueError("A posterior needs the rows in memory. Pass an array, and subsample_size for speed.")
    chunk = nested_map(Tensor.clone, next(fitted._scaled_chunks(data)))  # Autograd refuses inference mode's tensors.
    if data.classes is not None and chunk.labels is not None:
        places = pd.Index(fitted.classes_).get_indexer(data.classes)
        if (places < 0).any():
            raise ValueError(f"known_labels has classes that the fit lacks. Use those of {fitted.classes_.tolist()}.")
        codes = from_numpy(np.append(places, -1)).to(chunk.labels)[chunk.labels]
        chunk = replace(chunk, labels=codes)
    used = chunk if chunk.weights is None else chunk[chunk.weights > 0]
    x, raw = used.with_nan(), fitted._takes_raw_values
    # Centering estimates a mean, which `free_center` allows for. Raw values have no unit that samplers could assume.
    scale: dict[str, Any] = {"units": summaries.sampling_units(module, used)} if raw else {"free_center": True}
    scale |= {"given": used.given} if used.given else {}
    program = module.program(priors=priors, subsample_size=subsample_size, improper=improper, **scale)
    module.requires_grad_(False)
    generator = as_generator(fitted.random_state if random_state is None else random_state, x.device)
    counts = {"n_draws": n_draws, "n_steps": n_steps, "n_warmup": n_warmup, "n_chains": n_chains}
    found = draw_from(program, (x, used.labels, used.weights), method, counts, generator, progress)
    posterior = Posterior(fitted, found, chunk, n_chains if method == "nuts" else None)
    if posterior.r_hat is not None and (not posterior.r_hat <= LARGEST_R_HAT or posterior.n_divergences):
        warn(
            f"NUTS may not have explored the posterior: R-hat reaches {posterior.r_hat:.2f}, with "
            f"{posterior.n_divergences} divergences. Raise n_warmup and n_draws, or use a smoother prior.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return posterior
