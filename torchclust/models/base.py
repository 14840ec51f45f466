"""The contract of every mixture: write `components()`, and register penalties."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._precision import float32_at_least
from .._warnings import warn
from ..penalties.tensors import HELD_FIXED, is_learnable
from . import freedom, inputs, selection, shortcuts
from .components import Part, checked_components, checked_log_weights
from .drawing import current_components, draw_rows
from .exponential import cells_of
from .missing import log_density
from .penalized import PenalizedModule
from .statistics import Chunk, Density, Parameters, Statistics, accumulating
from .substitution import stored_parameters
from .terms import split_penalty

if TYPE_CHECKING:
    from .pyro.distribution import ModelDistribution
    from .pyro.program import MixtureProgram


class BaseMixture(PenalizedModule):
    """A mixture of any density. A subclass adds parameters, writes `components`, and calls `register_penalty`.

    That gives it `log_prob`, `sample`, both solvers, starts, the search, Pyro and saving. The other methods
    have general defaults, and may be overridden with something faster or more exact. A subclass that changes
    the density gets the defaults back, unless it is declared with `keeps_shortcuts=True`. If that costs it a
    closed-form M-step, a fit warns, unless it is declared with `keeps_shortcuts=False`.

    Each argument of `components` is an input of the rows, such as an offset, and is passed as `given={name: values}`.
    A subclass may also write `log_weights(self, ...)`, which turns inputs into (n, K) unnormalized log weights. They
    take the place of `logits`.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of features, p.
        device: The device of the logits.
        dtype: Their dtype.

    Attributes:
        logits: (K,) unnormalized log weights.
    """

    integrates_missing: ClassVar[bool] = False
    """Whether the density itself takes NaN for a missing cell, and integrates it out. One that factors over features
    need not."""

    predicts_missing: ClassVar[bool] = False
    """Whether `joint_log_prob` integrates missing cells out, even if a fit cannot."""

    location_parameter: ClassVar[str | None] = None
    """The (K, p) parameter that moves with the data, if there is one."""

    _keeps_shortcuts: ClassVar[bool | None] = None
    _is_by_components: ClassVar[bool] = False
    _adds_log_weights: ClassVar[bool] = False  # Whether a density that is not by components still reads them.
    _declared: ClassVar[dict[str, dict[str, bool]]] = {}  # The inputs of each method.
    _is_complete = False  # On a shallow copy, whether the rows that it will be passed are known to have no NaN.
    _remembered: inputs.Inputs | None = None  # The inputs of some rows of the fit.
    _fitted_with: tuple[str, ...] = ()  # The inputs that were passed to the fit.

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
        inherited = [name for names in cls._declared.values() for name in names]
        cls._is_by_components, cls._declared = shortcuts.given_by_components(cls), inputs.declared_by(cls)
        if not (cls._is_by_components or cls._adds_log_weights):  # A density of its own may have a helper of this name.
            cls._declared.pop("log_weights", None)
        needed = [name for names in cls._declared.values() for name in names if names[name] and name not in inherited]
        if keeps_shortcuts and needed and cls._is_by_components:
            raise TypeError(
                f"{cls.__name__} takes the input {needed[0]!r}, which its parent's shortcuts would ignore. Declare it "
                "with keeps_shortcuts=False."
            )

    def components(self) -> Distribution:
        """Return the clusters' densities: one distribution with batch shape (K,) and event shape (p,).

        With arguments, which are (n, ...) inputs of the rows, its batch shape is (n, K).
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define components(), which returns a torch Distribution with batch shape "
            "(K,) and event shape (p,)."
        )

    def calibrate(self, x: Tensor, n_samples: float) -> None:
        """Set units, first values or default strengths from the data. Estimators call it once, before fitting.

        Further arguments get the inputs of the same name, for the rows of `x`.

        Args:
            x: (m, p) rows that represent the data, at most 2048 of them.
            n_samples: The number of all rows, or their total weight.
        """

    def input_names(self) -> dict[str, bool]:
        first, second = self._declared.get("components", {}), self._declared.get("log_weights", {})
        return {name: first.get(name, False) or second.get(name, False) for name in (*first, *second)}

    def default_inputs(self, x: Tensor) -> dict[str, Tensor]:
        """Return what optional inputs are when they are not given, as a function of each of the (n, p) rows."""
        return {}

    def fit_warning(self) -> str:
        """Return why the fitted values cannot be trusted, or nothing. An estimator warns of it."""
        return ""

    def _density_parts(self, x: Tensor) -> list[Part]:
        """Return each density's share of (n, p) rows, for the checks of values. Only a model of blocks has several."""
        return [Part(inputs.completed(self, x), x, slice(None))]

    def _bind_features(self, names: Sequence[Hashable]) -> None:
        for name, penalty in self._active().items():
            self.register_penalty(name, penalty.bind(names).to(self._like().device))

    @staticmethod
    def lasso_strength(n_samples: float, n_features: int, n_components: int) -> float:
        """Return a default L1 strength for means in units of standard deviations.

        It is sqrt(log p) standard deviations of the score of a noise coordinate in a cluster of n / K rows,
        so the share of the noise that gets through shrinks with p.
        """
        size = n_samples / n_components
        return math.sqrt(math.log(n_features)) * math.sqrt(size * max(n_components - 1, 1) / n_components)

    @staticmethod
    def fusion_strength(n_samples: float, n_features: int, n_components: int) -> float:
        """Return the same for `PairwiseFusion`, under which a cluster must pull away from K - 1 others."""
        return BaseMixture.lasso_strength(n_samples, n_features, n_components) / max(n_components - 1, 1)

    @property
    def weights(self) -> Tensor:
        """(K,) mixing proportions. Under `log_weights` they are the average over the rows that the model remembers."""
        if not freedom.has_own_weights(self):
            return self.logits.softmax(-1)
        return inputs.typical(self).mixing_log_probs().exp().reshape(-1, self.n_components).mean(0)

    def mixing_log_probs(self) -> Tensor:
        """Return the normalized log weights: (K,), or (n, K) from `log_weights` at the inputs of `with_inputs`."""
        return (checked_log_weights(self) if freedom.has_own_weights(self) else self.logits).log_softmax(-1)

    def forward(self, x: Tensor, given: Any = None) -> Tensor:
        """Return the (...,) log density of (..., p) rows, as `log_prob` does."""
        return self.with_inputs(given).log_prob(x)

    @float32_at_least
    def log_prob(self, x: Tensor, given: Any = None) -> Tensor:
        """Return the (...,) log density of (..., p) rows. `given` holds the inputs of the n rows on their last axis."""
        return self.with_inputs(given).joint_log_prob(x).logsumexp(-1)

    @float32_at_least
    def responsibilities(self, x: Tensor, given: Any = None) -> Tensor:
        """Return the (..., K) membership probabilities of (..., p) rows."""
        return self.with_inputs(given).joint_log_prob(x).softmax(-1)

    @float32_at_least
    def joint_log_prob(self, x: Tensor, parameters: Parameters | None = None, given: Any = None) -> Tensor:
        """Return the (..., K) log weight plus log density of each cluster, at `parameters` or the module's own."""
        self._check_rows(x)
        if not x.numel():  # Torch's distributions cannot reshape an empty batch.
            return x.new_zeros(*x.shape[:-1], self.n_components)
        model, rows = self.with_inputs(given).with_values(parameters)._drawn(), x
        if x.ndim != 2 and (model.input_names() or not model._is_by_components):
            model, rows = inputs.flattened(model, x)
        model = inputs.completed(model, rows)
        joint = model._component_log_probs(rows) + model.mixing_log_probs()
        return joint if rows is x else joint.view(*x.shape[:-1], -1)

    @float32_at_least
    def impute(self, x: Tensor, given: Any = None) -> Tensor:
        """Return (n, p) rows with each NaN replaced by its mean, given the rest of its row."""
        model = inputs.completed(self.with_inputs(given), x)
        shares = model.responsibilities(x)[..., None]
        return torch.where(x.isnan(), (shares * model.conditional_means(x)).sum(1), x)

    def conditional_means(self, x: Tensor) -> Tensor:
        """Return each cluster's means of the missing cells of (n, p) rows, given the others. They broadcast to
        (n, K, p). A density that takes NaN but does not factor over features overrides this, for `impute`."""
        factors = self._is_by_components and cells_of(checked_components(self)) is not None
        if not factors and (x.isnan().any(1) & ~x.isnan().all(1)).any():
            raise NotImplementedError(
                f"The density of {type(self).__name__} does not factor over features, so a missing cell's mean "
                "depends on the others. Define conditional_means()."
            )
        return self._row_moments()[0]

    def chunk(self, x: Tensor) -> Chunk:
        """Wrap (n, p) rows, and the inputs of `with_inputs`, for `density` and `statistics`."""
        chunk = Chunk.of(x) if self.integrates_missing or self._is_by_components else Chunk(x)
        return replace(chunk, given=self._given) if self._given else chunk

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (K, n) joint log density, -inf against a known label."""
        return shortcuts.density_of_rows(self.with_values(parameters), BaseMixture.joint_log_prob)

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
            warn(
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
            warn(HELD_FIXED.format(solver="an optimizer of these groups"), stacklevel=3)
        return groups, None if split.remainder is None else partial(split.remainder, self)

    @torch.no_grad()
    @float32_at_least
    def sample(
        self, n_samples: int, generator: torch.Generator | None = None, given: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and their (n,) clusters. `given` holds the inputs of those n rows."""
        return self.with_inputs(given).draw(self.current(), n_samples, generator)

    def draw(self, parameters: Parameters, n_samples: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and their (n,) clusters, from one unbatched set of parameters."""
        model = self.with_values(parameters)
        inputs.check_present(model, n_samples)
        if freedom.has_own_weights(model):
            by_row = model.mixing_log_probs().exp().expand(n_samples, -1)
            labels = torch.multinomial(by_row, 1, generator=generator)[:, 0]
        else:
            labels = torch.multinomial(model.weights, n_samples, True, generator=generator)
        return model.draw_given(labels, generator), labels

    def draw_given(self, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
        """Return an (n, p) draw from each of (n,) clusters."""
        return draw_rows(self, clusters, generator)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each cluster's (K, p) means and variances. It raises `NotImplementedError` if they are unknown.

        Where they depend on inputs, they are the averages over the rows that the model remembers.
        """
        components = current_components(inputs.typical(self))
        means, variances = components.mean, components.variance
        return (means.mean(0), variances.mean(0)) if len(components.batch_shape) == 2 else (means, variances)

    def _row_moments(self) -> tuple[Tensor, Tensor]:
        """Return the same for each of the n rows of `with_inputs`. They broadcast to (n, K, p)."""
        if not inputs.arguments_of(self, "components"):
            return self.moments()
        components = current_components(self)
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
        """Return (p,) booleans: whether a feature's distribution differs between clusters.

        The density is tried on a few rows, so the layout of the parameters does not matter. There is a warning if that
        cannot tell.
        """
        return selection.selected_features(self.with_values(parameters))

    @float32_at_least
    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the number of free parameters for BIC. Frozen, unused, zero and fused values add nothing."""
        return freedom.count_free(self, parameters)

    def _frozen_parameters(self) -> list[str]:
        """Return the stored parameters that count as given, in BIC and in a program.

        Freezing the whole module, as is usual after training, does not make its values given.
        """
        stored = stored_parameters(self)
        frozen = [name for name, value in stored.items() if not value.requires_grad]
        return frozen if len(frozen) < len(stored) else []

    @float32_at_least
    def feature_importance(self) -> Tensor:
        """Return (p,) weights: the spread of the clusters' means, in standard deviations of the whole mixture; or that
        of their standard deviations, if it is larger."""
        return selection.importance(self)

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

    def distribution(self, given: Any = None) -> ModelDistribution:
        """Return a distribution of event shape (p,) that Pyro can observe. Gradients reach this module's parameters.

        With the inputs of n rows, its batch shape is (n,).
        """
        from .pyro.distribution import ModelDistribution

        return ModelDistribution(self.with_inputs(given))

    def program(self, **options: Any) -> MixtureProgram:
        """Return this model as a Pyro program; `MixtureProgram` lists the options."""
        from .pyro.program import MixtureProgram

        return MixtureProgram(self, **options)

    def extra_repr(self) -> str:
        return f"n_components={self.n_components}, n_features={self.n_features}"

    def _check_rows(self, x: Tensor) -> None:
        if x.shape[-1:] != (self.n_features,):
            raise ValueError(f"Expected rows of {self.n_features} features, got shape {tuple(x.shape)}.")

    def _component_log_probs(self, x: Tensor) -> Tensor:
        return log_density(self, checked_components(self), x[..., None, :])

    def _calibrate_on(self, x: Tensor, n_samples: float, given: inputs.Inputs | None) -> None:
        vars(self).update(_remembered=None, _fitted_with=())
        self.calibrate(x, n_samples, **inputs.arguments_of(inputs.completed(inputs.bound(self, given), x), "calibrate"))

    def _readers(self, x: Tensor) -> list[tuple[Any, Tensor | bool]]:
        """Return each model that reads the bound inputs, with the (n,) rows in which it does."""
        return [(self, True)]

    def _remember(self, x: Tensor, given: inputs.Inputs | None) -> None:
        if self.input_names():
            vars(self).update(_remembered=None, _fitted_with=())
            inputs.check_present(inputs.bound(self, given), len(x))
            places = inputs.evenly(len(x), inputs.REMEMBERED_ROWS, x.device)
            whole = inputs.completed(inputs.part_of(inputs.bound(self, given), places), x[places])._given or {}
            vars(self).update(
                _remembered={key: own.detach() for key, own in whole.items()}, _fitted_with=(*(given or ()),)
            )


def bind_features(model: BaseMixture, names: Sequence[Hashable]) -> None:
    """Resolve any feature names in a model's penalties, as estimators do."""
    model._bind_features(names)
