"""Models as Pyro programs, over the modules' own density code."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..penalties import Penalty
from .distribution import ModelDistribution
from .factor import FactorModel
from .mixture import Mixture
from .priors import Flat, makes_proper_prior
from .statistics import Parameters
from .supports import Above, PositiveDefinite

_VAGUE = 10.0  # The standard deviation, in the data's own, of the prior that mends an improper one.


class _Program:
    """Samples each parameter outside the plate: from the user's prior, or flat with the penalty as a factor."""

    def __init__(self, values: Parameters, priors: Mapping[str, Any] | None, subsample_size: int | None) -> None:
        self.priors, self.subsample_size = dict(priors or {}), subsample_size
        for name, prior in self.priors.items():
            if name not in values:
                raise ValueError(f"There is no parameter {name!r} to give a prior. Choose from {', '.join(values)}.")
            if not isinstance(prior, torch.distributions.Distribution) and not callable(prior):
                raise TypeError(f"The prior of {name!r} must be a Pyro distribution or a function like Horseshoe().")
        self.values = {name: value.detach().clone() for name, value in values.items()}

    def start(self) -> Parameters:
        """Return the module's values by site, for `init_to_value`. Start there: at zero, clusters are identical."""
        sites: Parameters = {}
        for name, value in self.values.items():
            prior = self.priors.get(name)
            sites |= prior.start(name, value) if prior is not None and hasattr(prior, "start") else {name: value}
        return {name: value.clone() for name, value in sites.items()}

    def _parameter(self, name: str, support: Any, penalty: Penalty | None, scale: float = 1.0) -> Tensor:
        like, prior = self.values[name], self.priors.get(name)
        if prior is not None and not isinstance(prior, torch.distributions.Distribution):
            return prior(name, like)
        if prior is not None:
            prior = prior.expand(like.shape[: like.ndim - len(prior.event_shape)])
            prior = dist.Independent(prior, len(prior.batch_shape))
            if not isinstance(support, PositiveDefinite):
                return pyro.sample(name, prior)
        value = pyro.sample(name, Flat(like, support))
        if prior is not None:
            pyro.factor(f"{name}_prior", prior.log_prob(value))
        elif penalty is not None:
            each = [penalty(one) for one in value.reshape(-1, *like.shape)]
            pyro.factor(f"{name}_penalty", -scale * torch.stack(each).view(value.shape[: -like.ndim]))
        return value

    def _rows(self, x: Tensor | None, n_rows: int | None) -> Any:
        if x is None and n_rows is None:
            raise ValueError("Give the rows x to observe, or n_rows to draw new ones.")
        size, device = len(x) if x is not None else n_rows, next(iter(self.values.values())).device
        return pyro.plate("rows", size, None if x is None else self.subsample_size, dim=-1, device=str(device))


class MixtureProgram(_Program):
    """A mixture as a Pyro model, whose log joint is the module's objective up to a constant.

    The sites are `weights` (uniform on the simplex), the module's other parameters by name, and `obs` in
    the plate `rows`. The module is only read.

    Args:
        model: The mixture. Its penalties are the priors, and its values are the start.
        priors: Replacements by site: a Pyro distribution that broadcasts to the parameter, or a function
            of the name and a tensor of its shape, such as `Horseshoe()`. That site's penalty is dropped.
        enumerate: Whether to sample the site `cluster`, for `TraceEnum_ELBO` and `infer_discrete`.
        subsample_size: The rows per step.
        free_center: Whether to add a site `center`, so that the prior shrinks the means toward an unknown
            point and not toward zero. Use it on centered data, whose mean is itself an estimate.
        improper: What to do where a penalty is absent or levels off, and the posterior would be improper:
            `"raise"`, `"widen"` (add a vague proper prior, and warn) or `"allow"` (for MAP estimates only).
    """

    def __init__(
        self,
        model: Mixture,
        *,
        priors: Mapping[str, Any] | None = None,
        enumerate: bool = False,
        subsample_size: int | None = None,
        free_center: bool = False,
        improper: str = "raise",
    ) -> None:
        if improper not in ("raise", "widen", "allow"):
            raise ValueError(f"improper must be 'raise', 'widen' or 'allow', got {improper!r}.")
        values = {"weights": model.weights} | {k: v for k, v in model.current().items() if k != "logits" and v.numel()}
        super().__init__(values, priors, subsample_size)
        self.model, self.enumerate = model, enumerate
        if model.n_components == 1:
            del self.values["weights"]
        if "departures" in self.values:  # The start must lie inside the floor, not on it.
            floor = model._constraint("departures")["minimum"]
            self.values["departures"] = self.values["departures"].clamp(min=floor + 1e-4)
        flat = [name for name in self.values if name not in self.priors and self._is_improper(name)]
        self.widened = flat if improper == "widen" else []
        if flat and improper != "allow":
            cause = f"The penalty on {' and '.join(flat)} is absent or levels off, so the posterior would be improper."
            if improper == "raise":
                raise ValueError(f"{cause} Add Ridge to it, give a prior, or pass improper='widen'.")
            warnings.warn(f"{cause} A vague prior was added.", stacklevel=2)
        self.free_center = free_center and (
            "means" in self.priors or makes_proper_prior(model.mean_penalty, model.means)
        )
        if self.free_center:
            self.values["center"] = (model.weights @ model.means).detach()

    def _is_improper(self, name: str) -> bool:
        # An empty cluster's parameters leave the likelihood, and p loadings can outgrow n rows.
        model = self.model
        at_risk = name == "loadings" or (model.n_components > 1 and (name == "means" or not model.shared))
        return (
            name in model.penalties() and at_risk and not makes_proper_prior(model.penalties()[name], self.values[name])
        )

    def sample_parameters(self) -> Parameters:
        """Sample the sites outside the plate, and return them as the module's parameters."""
        model = self.model
        parameters = {name: value.detach() for name, value in model.current().items()}
        if "weights" in self.values:
            uniform = dist.Dirichlet(torch.ones_like(self.values["weights"]))
            weights = (
                self._parameter("weights", None, None) if "weights" in self.priors else pyro.sample("weights", uniform)
            )
            parameters["logits"] = weights.log()
        for name in [name for name in parameters if name in self.values]:
            limits = model._constraint(name)
            support = (
                Above(limits["minimum"])
                if "minimum" in limits
                else PositiveDefinite()
                if limits
                else dist.constraints.real
            )
            parameters[name] = self._parameter(name, support, model.penalties().get(name))
            if name in self.widened:
                pyro.factor(f"{name}_vague", -self._vague(name, parameters[name]))
        if self.free_center:
            # With a flat center this is only a change of variables, and it keeps the two nearly uncorrelated.
            shift = pyro.sample("center", Flat(self.values["center"])) - model.weights.detach() @ parameters["means"]
            parameters["means"] = parameters["means"] + shift[..., None, :]
        return parameters

    def _vague(self, name: str, value: Tensor) -> Tensor:
        variances = self.model.reference_variances
        if name == "precisions":
            return (value.diagonal(dim1=-2, dim2=-1) @ variances).sum(-1) / _VAGUE**2
        squares = value.square() if name == "departures" else value.square() / variances
        return squares.sum((-2, -1)) / (2 * _VAGUE**2)

    def __call__(
        self,
        x: Tensor | None = None,
        labels: Tensor | None = None,
        weights: Tensor | None = None,
        n_rows: int | None = None,
    ) -> Tensor:
        """Observe (n, p) rows, with (n,) known clusters (-1 if unknown) and positive weights; or draw `n_rows`."""
        if self.enumerate and weights is not None:
            raise ValueError("Enumeration cannot weight rows. Leave out enumerate or weights.")
        parameters = self.sample_parameters()
        with self._rows(x, n_rows) as rows:
            known, clusters = None if labels is None else labels[rows], None
            if self.enumerate:
                prior = dist.Categorical(logits=parameters["logits"])
                clusters = pyro.sample("cluster", prior, infer={"enumerate": "parallel"})
            row = ModelDistribution(self.model, parameters, clusters)
            with contextlib.nullcontext() if weights is None else pyro.poutine.scale(scale=weights[rows]):
                value = pyro.sample("obs", row, obs=None if x is None else x[rows])
                if known is not None and clusters is not None:
                    pyro.factor("labels", -1e30 * ((known >= 0) & (known != clusters)).to(value.dtype))
                elif known is not None:
                    chosen = known[:, None] == torch.arange(self.model.n_components, device=known.device)
                    pyro.factor("labels", torch.where(chosen, row.joint_log_prob(value).log_softmax(-1), 0).sum(-1))
        return value


class FactorProgram(_Program):
    """A factor model as a Pyro model, with the sites `spectrum` and `obs`. Any penalty is proper on its support.

    Args:
        model: The model. Only the spectrum along its `directions` is sampled; the rest stays at zero.
        priors: A replacement for the prior of `spectrum`, on [0, 1 / noise_variance).
        subsample_size: The rows per step.
    """

    def __init__(
        self, model: FactorModel, *, priors: Mapping[str, Any] | None = None, subsample_size: int | None = None
    ) -> None:
        count, self.top = (
            model.n_features if model.directions is None else len(model.directions),
            1 / model.noise_variance,
        )
        super().__init__({"spectrum": model.spectrum[:count].clamp_min(0.01 * self.top)}, priors, subsample_size)
        self.model = model

    def sample_parameters(self) -> Parameters:
        """Sample the site outside the plate, and return it as the module's parameters."""
        model, own = self.model, self.model.spectrum_penalty

        def widen(spectrum: Tensor) -> Tensor:
            return torch.nn.functional.pad(spectrum, (0, model.n_features - spectrum.shape[-1]))

        penalty: Any = None if own is None else lambda spectrum: own(widen(spectrum))
        support = dist.constraints.interval(0.0, self.top)
        return {"spectrum": widen(self._parameter("spectrum", support, penalty, model.n_samples / 2))}

    def __call__(self, x: Tensor | None = None, n_rows: int | None = None) -> Tensor:
        """Observe (n, p) rows, or draw `n_rows`."""
        row = ModelDistribution(self.model, self.sample_parameters())
        with self._rows(x, n_rows) as rows:
            return pyro.sample("obs", row, obs=None if x is None else x[rows])
