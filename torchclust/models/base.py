"""The contract of every mixture: write `components()`, and register penalties."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._precision import float32_at_least
from ..penalties.tensors import HELD_FIXED, is_learnable
from . import selection, shortcuts
from .contract import checked_components
from .penalized import PenalizedModule
from .randomness import drawing_from, seeded_globally
from .statistics import Chunk, Density, Parameters, Statistics, accumulating
from .substitution import stored_parameters
from .terms import split_penalty

if TYPE_CHECKING:
    from .pyro.distribution import ModelDistribution
    from .pyro.program import MixtureProgram

_DRAWS_AT_ONCE = 2**22
"""The most elements that one call of a distribution's `sample` returns."""


class BaseMixture(PenalizedModule):
    """A mixture of any density. A subclass adds parameters, writes `components`, and calls `register_penalty`.

    That gives it `log_prob`, `sample`, both solvers, starts, the search, Pyro and saving. The other methods
    have general defaults, and may be overridden with something faster or more exact. A subclass that changes
    the density gets the defaults back, unless it is declared with `keeps_shortcuts=True`. If that costs it a
    closed-form M-step, a fit warns, unless it is declared with `keeps_shortcuts=False`.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        device: The device of the logits.
        dtype: Their dtype.

    Attributes:
        logits: (K,) unnormalized log weights.
    """

    integrates_missing: ClassVar[bool] = False
    """Whether the density takes NaN for a missing cell, and integrates it out."""

    location_parameter: ClassVar[str | None] = None
    """The (K, p) parameter that moves with the data, if there is one."""

    _keeps_shortcuts: ClassVar[bool | None] = None

    def __init__(
        self, n_components: int, n_features: int, device: Any = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        if n_components < 1 or n_features < 1:
            raise ValueError(f"A mixture needs a cluster and a feature at least, got {n_components} and {n_features}.")
        self.n_components, self.n_features = int(n_components), int(n_features)
        self.logits = nn.Parameter(torch.zeros(n_components, device=device, dtype=dtype))

    def __init_subclass__(cls, keeps_shortcuts: bool | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._keeps_shortcuts = keeps_shortcuts
        shortcuts.drop_stale(cls, BaseMixture)

    def components(self) -> Distribution:
        """Return the clusters' densities: one distribution with batch shape (K,) and event shape (p,)."""
        raise NotImplementedError(
            f"{type(self).__name__} must define components(), which returns a torch Distribution with batch shape "
            "(K,) and event shape (p,)."
        )

    def calibrate(self, x: Tensor, n_samples: float) -> None:
        """Set units, first values or default strengths from the data. Estimators call it once, before fitting.

        Args:
            x: (m, p) rows that represent the data, at most 2048 of them.
            n_samples: The number of all rows, or their total weight.
        """

    @staticmethod
    def lasso_strength(n_samples: float, n_features: int, n_components: int) -> float:
        """Return a default L1 strength for means in units of standard deviations.

        It is sqrt(log p) standard deviations of the score of a noise coordinate in a cluster of n / K rows,
        so the share of the noise that gets through shrinks with p.
        """
        size = n_samples / n_components
        return math.sqrt(math.log(n_features)) * math.sqrt(size * max(n_components - 1, 1) / n_components)

    @property
    def weights(self) -> Tensor:
        """(K,) mixing proportions."""
        return self.logits.softmax(-1)

    def forward(self, x: Tensor) -> Tensor:
        """Return the (...,) log density of (..., p) rows, as `log_prob` does."""
        return self.log_prob(x)

    @float32_at_least
    def log_prob(self, x: Tensor) -> Tensor:
        """Return the (...,) log density of (..., p) rows."""
        return self.joint_log_prob(x).logsumexp(-1)

    @float32_at_least
    def responsibilities(self, x: Tensor) -> Tensor:
        """Return the (..., K) membership probabilities of (..., p) rows."""
        return self.joint_log_prob(x).softmax(-1)

    @float32_at_least
    def joint_log_prob(self, x: Tensor, parameters: Parameters | None = None) -> Tensor:
        """Return the (..., K) log weight plus log density of each cluster, at `parameters` or the module's own."""
        self._check_rows(x)
        if not x.numel():  # Torch's distributions cannot reshape an empty batch.
            return x.new_zeros(*x.shape[:-1], self.n_components)
        model = self.with_values(parameters)._drawn()
        return checked_components(model).log_prob(x[..., None, :]) + model.logits.log_softmax(-1)

    def chunk(self, x: Tensor) -> Chunk:
        """Wrap (n, p) rows for `density` and `statistics`."""
        return Chunk.of(x) if self.integrates_missing else Chunk(x)

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (K, n) joint log density, -inf against a known label."""
        model = self.with_values(parameters)
        return shortcuts.density_of_rows(lambda x: BaseMixture.joint_log_prob(model, x))

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        """Return the E-step at `parameters`, as a function from a chunk to its statistics."""
        return accumulating(self, self.density(parameters), parameters)

    def statistics(
        self,
        chunk: Chunk,
        responsibilities: Tensor,
        parameters: Parameters | None = None,
        log_likelihood: Tensor | None = None,
    ) -> Statistics:
        """Return the counts and sums of a chunk under (..., K, n) responsibilities, for a closed-form M-step."""
        return Statistics.of(chunk, chunk.weighted(responsibilities), log_likelihood, {})

    def curvature(self, counts: Tensor) -> Parameters:
        """Return the diagonal of the complete-data information at (K,) cluster sizes, by parameter.

        Solvers measure it by autograd for the parameters that are left out.
        """
        return {}

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return groups for a proximal optimizer, with each parameter's penalty and constraint.

        The optimizer then owns the penalties, so differentiate `-log_prob(x).sum()` and not `loss(x)`.
        """
        groups, remainder = self.split_groups()
        if remainder is not None:
            warnings.warn(
                "Part of this model's penalty belongs to no single parameter, so the groups leave it out. Use "
                "`groups, remainder = model.split_groups()`, and add remainder() to the loss that you differentiate.",
                stacklevel=2,
            )
        return groups

    def split_groups(self) -> tuple[list[dict[str, Any]], Callable[[], Tensor] | None]:
        """Return the optimizer's groups, and a function for the rest of the penalty if they do not hold it all."""
        split = split_penalty(self)
        groups = list(split.groups(self).values())
        if any(is_learnable(group["penalty"]) for group in groups):
            warnings.warn(HELD_FIXED.format(solver="an optimizer of these groups"), stacklevel=3)
        return groups, None if split.remainder is None else partial(split.remainder, self)

    @torch.no_grad()
    @float32_at_least
    def sample(self, n_samples: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and their (n,) clusters."""
        return self.draw(self.current(), n_samples, generator)

    def draw(self, parameters: Parameters, n_samples: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and their (n,) clusters, from one unbatched set of parameters."""
        model = self.with_values(parameters)
        labels = torch.multinomial(model.weights, n_samples, True, generator=generator)
        return model.draw_given(labels, generator), labels

    def draw_given(self, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
        """Return an (n, p) draw from each of (n,) clusters."""
        components = self._current_components()
        with drawing_from(generator):
            parts = clusters.split(max(_DRAWS_AT_ONCE // (self.n_components * self.n_features), 1))
            return torch.cat([components.sample(own.shape).take_along_dim(own[:, None, None], 1) for own in parts])[
                :, 0
            ]

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each cluster's (K, p) means and variances. It raises `NotImplementedError` if they are unknown."""
        components = self._current_components()
        return components.mean, components.variance

    def cluster_parameters(self) -> list[str]:
        """Return the names of the stored parameters whose first axis is the cluster."""
        count = self.n_components
        return [
            name
            for name, value in stored_parameters(self).items()
            if value.shape[:1] == (count,) and (value.ndim > 1 or count != self.n_features or "logits" in name)
        ]

    @float32_at_least
    def support(self, parameters: Parameters | None = None) -> Tensor:
        """Return (p,) booleans: whether a feature's own parameters differ between clusters.

        Those are the parameters with an entry for each cluster and feature. Where others could also set the
        clusters apart in one feature, the tensors of `components()` are compared too.
        """
        model, shape = self.with_values(parameters), (self.n_components, self.n_features)
        values = {name: value.detach() for name, value in model.current().items() if name != "logits"}
        own = {name: value for name, value in values.items() if selection.feature_axis(value, *shape)}
        if not own or any(value.squeeze().ndim > 1 for name, value in values.items() if name not in own):
            tensors = selection.tensors_of(checked_components(model))
            own |= {f"{place}": value for place, value in enumerate(tensors) if selection.feature_axis(value, *shape)}
        selected = self._like().new_full(shape[1:], not own and self.n_components > 1, dtype=torch.bool)
        for name, value in own.items():
            axis = selection.feature_axis(value, *shape) or 1
            selected |= selection.differs_by_feature(value, axis, selection.zero_tolerance(self, name, value))
        return selected

    @float32_at_least
    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the number of free parameters, as BIC counts them: frozen, zero and fused values add nothing."""
        model, frozen = self.with_values(parameters), self._frozen_parameters()
        by_cluster, values = model.cluster_parameters(), stored_parameters(model)
        total = self._like().new_tensor((self.n_components - 1) * ("logits" not in frozen), dtype=torch.long)
        for name, value in values.items():
            if name not in frozen and "logits" not in name.split(".") and value.numel():
                value = value.detach().triu() if self.constraint(name).get("positive_definite") else value.detach()
                tolerance = selection.zero_tolerance(self, name, value)
                count = selection.penalty_counts(self.penalties().get(name), value, tolerance, value.ndim)
                if count is None:
                    count = selection.free_entries(value, 0 if name in by_cluster else None, tolerance, tolerance).sum()
                total = total + count
        return total

    def _frozen_parameters(self) -> list[str]:
        """Return the stored parameters that count as given, in BIC and in a program.

        Freezing the whole module, as is usual after training, does not make its values given.
        """
        stored = stored_parameters(self)
        frozen = [name for name, value in stored.items() if not value.requires_grad]
        return frozen if len(frozen) < len(stored) else []

    @float32_at_least
    def feature_importance(self) -> Tensor:
        """Return (p,) weights: the spread of the clusters' means, in standard deviations of the whole mixture."""
        try:
            means, variances = self.moments()
        except NotImplementedError:
            return self.support().to(self._like().dtype)
        between = self.weights @ (means - self.weights @ means).square()
        return (between / (between + self.weights @ variances)).sqrt().nan_to_num(1.0)

    def _needs_prior(self, name: str) -> bool:
        """Return whether a flat prior on a parameter is improper, since an empty cluster's value is free."""
        return self.n_components > 1 and name in self.cluster_parameters()

    def _vague_penalty(self, name: str, value: Tensor, width: float) -> Tensor:
        """Return minus the log density of a wide prior on (...,) draws of a parameter, `width` times its own size."""
        own = stored_parameters(self)[name].detach()
        squares = ((value - own.mean()) / (width * (1 + own.square().mean().sqrt()))).square()
        return squares.reshape(*value.shape[: value.ndim - own.ndim], -1).sum(-1) / 2

    def elements(self) -> tuple[int, int]:
        """Return the size of one model's largest temporaries: per row of data, and regardless of rows."""
        return self.n_components * self.n_features, max(value.numel() for value in self.parameters())

    def distribution(self) -> ModelDistribution:
        """Return a distribution of event shape (p,) that Pyro can observe. Gradients reach this module's parameters."""
        from .pyro.distribution import ModelDistribution

        return ModelDistribution(self)

    def program(self, **options: Any) -> MixtureProgram:
        """Return this model as a Pyro program; `MixtureProgram` lists the options."""
        from .pyro.program import MixtureProgram

        return MixtureProgram(self, **options)

    def extra_repr(self) -> str:
        return f"n_components={self.n_components}, n_features={self.n_features}"

    def _check_rows(self, x: Tensor) -> None:
        if x.shape[-1:] != (self.n_features,):
            raise ValueError(f"Expected rows of {self.n_features} features, got shape {tuple(x.shape)}.")

    def _current_components(self) -> Distribution:
        """Return the components, unless a subclass has since given the density another way."""
        components = checked_components(self)
        if not shortcuts.components_hold(type(self)):
            with seeded_globally(0, self._like().device):
                rows = components.sample()
            if not torch.allclose(BaseMixture.joint_log_prob(self, rows), self.joint_log_prob(rows), 1e-4, 1e-4):
                raise NotImplementedError(
                    f"{type(self).__name__} changes the density but not components(), which draws and moments come "
                    "from. Define components() to match."
                )
        return components
