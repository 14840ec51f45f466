"""What all Gaussian mixtures share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from ..penalties import L1, Penalty
from .statistics import Chunk, Parameters, Statistics

if TYPE_CHECKING:
    from .distribution import ModelDistribution
    from .program import MixtureProgram

Density = Callable[[Chunk], Tensor]
LOG_TWO_PI = math.log(2 * math.pi)


def as_penalty(penalty: Penalty | float | None) -> Penalty | None:
    """Read a number as L1 at that strength, and 0 as no penalty."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    try:
        strength = float(penalty)
    except (TypeError, ValueError):
        raise TypeError(f"A penalty must be a number or a Penalty such as L1(2.0), got {penalty!r}.") from None
    return L1(strength) if strength else None


class Mixture(nn.Module):
    """A Gaussian mixture with a penalty on its means and one on its covariance parameter.

    Methods that take `parameters` are functions of that dictionary, not of the module's own values,
    and accept leading batch dimensions. EM, autograd and Pyro all reach the density through them.

    Attributes:
        logits: (K,) unnormalized log weights.
        means: (K, p) cluster means. They start at zero; set them, or fit them, to break the symmetry.
        reference_variances: (p,) the data's variance by feature, to which floors are relative.
    """

    covariance_parameter: ClassVar[str]
    """The name of the parameter that `covariance_penalty` acts on."""
    reference_variances: Tensor
    shared: bool
    """Whether all clusters have one covariance."""

    def __init__(
        self,
        n_components: int,
        n_features: int,
        mean_penalty: Penalty | float | None,
        covariance_penalty: Penalty | float | None,
        device: Any,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        if n_components < 1 or n_features < 1:
            raise ValueError(f"A mixture needs a cluster and a feature at least, got {n_components} and {n_features}.")
        self.n_components, self.n_features = int(n_components), int(n_features)
        self.logits = nn.Parameter(torch.zeros(n_components, device=device, dtype=dtype))
        self.means = nn.Parameter(self.logits.new_zeros(n_components, n_features))
        self.register_buffer("reference_variances", self.logits.new_ones(n_features))
        self.mean_penalty, self.covariance_penalty = as_penalty(mean_penalty), as_penalty(covariance_penalty)

    @property
    def weights(self) -> Tensor:
        """(K,) mixing proportions."""
        return self.logits.softmax(-1)

    @property
    def variance_floor(self) -> Tensor:
        """(p,) the least variance: a millionth of the data's, or what the dtype can resolve."""
        return self.reference_variances * max(1e-6, 1e3 * torch.finfo(self.means.dtype).eps)

    def forward(self, x: Tensor) -> Tensor:
        """The same as `log_prob`."""
        return self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the (...,) log density of (..., p) rows."""
        return self.joint_log_prob(x).logsumexp(-1)

    def responsibilities(self, x: Tensor) -> Tensor:
        """Return the (..., K) membership probabilities of (..., p) rows."""
        return self.joint_log_prob(x).softmax(-1)

    def joint_log_prob(self, x: Tensor, parameters: Parameters | None = None) -> Tensor:
        """Return log pi_k + log N(x; mu_k, Sigma_k), of shape (batch..., rows..., K)."""
        if x.shape[-1:] != (self.n_features,):
            raise ValueError(f"Expected rows of {self.n_features} features, got shape {tuple(x.shape)}.")
        parameters = self.current() if parameters is None else parameters
        # The density expands its square, which cancels badly far from the origin. Move the origin.
        origin = parameters["means"].detach().reshape(-1, self.n_features).mean(0)
        density = self.density({**parameters, "means": parameters["means"] - origin})
        joint = density(self.chunk(x.reshape(-1, self.n_features) - origin)).mT
        return joint.reshape(*joint.shape[:-2], *x.shape[:-1], self.n_components)

    def penalty(self) -> Tensor:
        """Return the sum of the penalties."""
        values = [penalty(getattr(self, name)) for name, penalty in self.penalties().items() if penalty is not None]
        return sum(values, self.means.new_zeros(()))

    def loss(self, x: Tensor) -> Tensor:
        """Return the penalty minus the summed log-likelihood."""
        return self.penalty() - self.log_prob(x).sum()

    @torch.no_grad()
    def sample(self, n_samples: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Return (n, p) draws and their (n,) clusters."""
        return self.draw(self.current(), n_samples, generator)

    def draw(self, parameters: Parameters, n_samples: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Sample from one unbatched set of parameters."""
        labels = torch.multinomial(parameters["logits"].softmax(-1), n_samples, True, generator=generator)
        return parameters["means"][labels] + self._draw_noise(parameters, labels, generator), labels

    def distribution(self) -> ModelDistribution:
        """Return a distribution that Pyro can observe. Gradients reach this module's parameters."""
        from .distribution import ModelDistribution

        return ModelDistribution(self)

    def program(self, **options: Any) -> MixtureProgram:
        """Return this model as a Pyro program; `MixtureProgram` lists the options."""
        from .program import MixtureProgram

        return MixtureProgram(self, **options)

    def current(self) -> Parameters:
        """Return the module's own parameters by name."""
        return dict(self.named_parameters(recurse=False))

    @torch.no_grad()
    def assign(self, parameters: Parameters) -> None:
        """Copy unbatched values into the module."""
        for name, value in parameters.items():
            getattr(self, name).copy_(value)

    def penalties(self) -> dict[str, Penalty | None]:
        """Return the two penalties by the name of their parameter."""
        return {"means": self.mean_penalty, self.covariance_parameter: self.covariance_penalty}

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Return groups for a proximal optimizer, with each parameter's penalty and constraint.

        The optimizer then owns the penalties, so differentiate `-log_prob(x).sum()` and not `loss(x)`.
        """
        penalties = self.penalties()
        return [
            {"params": [value], "penalty": penalties.get(name), **self._constraint(name)}
            for name, value in self.current().items()
        ]

    def chunk(self, x: Tensor) -> Chunk:
        """Wrap (n, p) rows for `density` and `statistics`."""
        return Chunk(x)

    def density(self, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (..., K, n) joint log density, -inf against a label."""
        components = self._components(parameters, parameters["logits"].log_softmax(-1))

        def joint(chunk: Chunk) -> Tensor:
            value = components(chunk)
            if chunk.labels is None:
                return value
            clusters = torch.arange(self.n_components, device=value.device)[:, None]
            return value.masked_fill((chunk.labels >= 0) & (chunk.labels != clusters), -math.inf)

        return joint

    def accumulator(self, parameters: Parameters) -> Callable[[Chunk], Statistics]:
        """Return the E-step at `parameters`, as a function from a chunk to its statistics."""
        density = self.density(parameters)

        def e_step(chunk: Chunk) -> Statistics:
            joint = density(chunk)
            peak = joint.amax(-2, keepdim=True)
            # Subnormal numbers slow exp and matrix products tenfold, so stop short of them.
            responsibilities = joint.sub_(peak).clamp_min_(3 * math.log(torch.finfo(joint.dtype).eps)).exp_()
            total = responsibilities.sum(-2, keepdim=True)
            log_likelihood = chunk.total((peak + total.log()).squeeze(-2))
            return self.statistics(chunk, responsibilities.div_(total), parameters, log_likelihood)

        return e_step

    def statistics(
        self,
        chunk: Chunk,
        responsibilities: Tensor,
        parameters: Parameters | None = None,
        log_likelihood: Tensor | None = None,
    ) -> Statistics:
        """Return the statistics of a chunk under (..., K, n) responsibilities."""
        weighted = responsibilities if chunk.weights is None else responsibilities * chunk.weights
        counts = weighted.sum(-1)
        if log_likelihood is None:
            log_likelihood = counts.new_zeros(counts.shape[:-1], dtype=torch.float64)
        moments = self._moments(parameters or self.current(), chunk, weighted)
        return Statistics(log_likelihood, counts, weighted @ chunk.x, moments)

    def support(self, parameters: Parameters | None = None) -> Tensor:
        """Return (..., p) booleans: False for a feature that cannot change any membership probability."""
        raise NotImplementedError

    def mean_support(self, parameters: Parameters | None = None) -> Tensor:
        """Return (..., p) booleans: whether a feature's mean differs between clusters."""
        return self._differs(
            (parameters or self.current())["means"] / self.reference_variances.sqrt(), self.mean_penalty
        )

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        """Return the (...,) number of free parameters, as BIC counts them."""
        free = self._free_means(parameters).sum((-2, -1))
        return self.n_components - 1 + free + self._covariance_freedom(parameters)

    def curvature(self, counts: Tensor) -> Parameters:
        """Return the diagonal of the complete-data information at (K,) cluster sizes."""
        raise NotImplementedError

    def elements(self) -> tuple[int, int]:
        """Return the size of one model's largest temporaries: per row of data, and regardless of rows."""
        return self.n_components, self.n_components * self.n_features

    def extra_repr(self) -> str:
        return f"n_components={self.n_components}, n_features={self.n_features}"

    def _components(self, parameters: Parameters, log_weights: Tensor) -> Density:
        raise NotImplementedError

    def _moments(self, parameters: Parameters, chunk: Chunk, weighted: Tensor) -> dict[str, Tensor]:
        raise NotImplementedError

    def _draw_noise(self, parameters: Parameters, labels: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def _covariance_freedom(self, parameters: Parameters) -> Tensor | int:
        raise NotImplementedError

    def _constraint(self, name: str) -> dict[str, Any]:
        return {}

    def _standard_normal(self, n_rows: int, n_columns: int, generator: torch.Generator | None) -> Tensor:
        return self.means.new_empty(n_rows, n_columns).normal_(generator=generator)

    def _resolution(self, penalty: Penalty | None) -> float:
        """The size below which a standardized value counts as zero. Only a proximal map gives exact zeros."""
        exact = penalty is None or penalty.has_prox
        return 30 * torch.finfo(self.means.dtype).eps ** 0.8 if exact else 1e-3

    def _differs(self, values: Tensor, penalty: Penalty | None) -> Tensor:
        return (values.amax(-2) - values.amin(-2)).detach() > self._resolution(penalty)

    def _free_means(self, parameters: Parameters) -> Tensor:
        """Mark the means that are neither zero nor fused with an earlier cluster's."""
        means = parameters["means"] / self.reference_variances.sqrt()
        free = means.abs() > self._resolution(self.mean_penalty)
        for cluster in range(1, self.n_components):
            free[..., cluster, :] &= (means[..., :cluster, :] != means[..., cluster, None, :]).all(-2)
        return free
