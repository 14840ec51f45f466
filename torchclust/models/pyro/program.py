"""Any mixture as a Pyro program, over the module's own density code."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..._warnings import warn
from .. import inputs
from ..freedom import reads_logits
from ..statistics import Parameters
from ..substitution import sampled_priors, stored_parameters, value_of
from ..terms import has_separable_penalty, loss_without_data, penalizes_level, split_penalty
from .distribution import ModelDistribution, batch_shape, unbatched
from .priors import Flat, makes_proper_prior
from .sites import Program
from .supports import Above, PositiveDefinite

_VAGUE = 10.0
"""The standard deviation, in the parameter's own units, of the prior that mends an improper one."""

_CLEARANCE = 1e-4
"""A start lies this far above its parameter's minimum, since the map onto the support never reaches it."""

_IMPOSSIBLE = -1e30
"""The log weight of a cluster that a label rules out. Enumeration multiplies it by zero, so it must be finite."""


class MixtureProgram(Program):
    """A mixture as a Pyro model, whose log joint is the module's objective up to a constant.

    The sites are `weights` (uniform on the simplex), the module's other parameters by name, and `obs` in
    the plate `rows`. Where the penalty depends on the level of the logits, `logits` replaces `weights`. A
    frozen parameter has no site, and a `PyroSample` keeps its prior. The module is only read.

    Args:
        model: Any `BaseMixture`. Its penalties are the priors, and its values are the start.
        priors: Replacements by site: a Pyro distribution that broadcasts to the parameter, or a function
            of the name and a tensor of its shape, such as `Horseshoe()`. That site's penalty is dropped.
        enumerate: Whether to sample the site `cluster`, for `TraceEnum_ELBO` and `infer_discrete`.
        subsample_size: The rows per step.
        free_center: Whether to add a site `center`, so that the prior shrinks the means toward an unknown
            point and not toward zero. Use it on centered data, whose mean is itself an estimate.
        improper: What to do where a penalty is absent or levels off, and the posterior would be improper:
            `"raise"`, `"widen"` (add a vague proper prior, and warn) or `"allow"` (for MAP estimates only).
        units: A scale for each coordinate, by parameter. A site with no constraint and no prior then holds the
            departure from the module's value in that scale, which helps samplers on unscaled data.
        given: The rows' inputs, for every call that passes none. Pyro's `Jit` losses cannot pass a dictionary.
    """

    def __init__(
        self,
        model: Any,
        *,
        priors: Mapping[str, Any] | None = None,
        enumerate: bool = False,
        subsample_size: int | None = None,
        free_center: bool = False,
        improper: str = "raise",
        units: Mapping[str, Tensor] | None = None,
        given: Any = None,
    ) -> None:
        if improper not in ("raise", "widen", "allow"):
            raise ValueError(f"improper must be 'raise', 'widen' or 'allow', got {improper!r}.")
        self.model, self.enumerate = (model := model.with_inputs(given)), enumerate
        super().__init__(self._free_values(), _own_priors(model) | dict(priors or {}), subsample_size)
        if model.n_components == 1:
            self.values.pop("weights", None)
        for name, value in self.values.items():
            if (floor := model.constraint(name).get("minimum")) is not None:
                self.values[name] = value.clamp(min=floor + _CLEARANCE)
        plain = [name for name in self.values if name not in self.priors and not model.constraint(name)]
        self.units = {name: unit for name, unit in (units or {}).items() if name in plain}
        flat = [name for name in self.values if name not in self.priors and self._is_improper(name)]
        self.widened = flat if improper == "widen" else []
        if flat and improper != "allow":
            cause = f"The penalty on {' and '.join(flat)} is absent or levels off, so the posterior would be improper."
            if improper == "raise":
                raise ValueError(f"{cause} Add Ridge to it, give a prior, or pass improper='widen'.")
            warn(f"{cause} A vague prior was added.", stacklevel=2)
        self.free_center = free_center and self._shrinks_to_a_point()
        if self.free_center:
            self.values["center"] = model.weights.detach() @ self.values[model.location_parameter]

    def _free_values(self) -> Parameters:
        model, frozen = self.model, self.model._frozen_parameters()
        values = {name: value for name, value in stored_parameters(model).items() if name not in frozen}
        values |= {name: value_of(model, name).to(model._like()) for name in sampled_priors(model)}
        values = {
            name: own for name, own in values.items() if own.numel() and (name != "logits" or reads_logits(model))
        }
        if "logits" not in values or "logits" in sampled_priors(model) or penalizes_level(model):
            return values
        return {"weights": values.pop("logits").softmax(-1)} | values

    def _is_improper(self, name: str) -> bool:
        return name in stored_parameters(self.model) and self.model._needs_prior(name) and not self._confines(name)

    def _confines(self, name: str) -> bool:
        """Return whether the penalty keeps a parameter from running off."""
        model = self.model
        penalty = model.penalties().get(name) if has_separable_penalty(model) else partial(_along, model, name)
        # The rows hold the clusters' common level in place. Gaussian mixtures ask the penalty to do that too.
        together = model.location_parameter is not None or name == "logits"
        matrices = bool(model.constraint(name).get("positive_definite"))
        return makes_proper_prior(penalty, self.values[name], matrices=matrices, together=together)

    def _shrinks_to_a_point(self) -> bool:
        name = self.model.location_parameter
        if name not in self.values:
            raise ValueError("free_center needs a model with free means, as a Gaussian mixture has. Leave it out.")
        return name in self.priors or self._confines(name)

    def sample_parameters(self) -> Parameters:
        """Sample the sites outside the plate, and return them as the module's parameters."""
        split = split_penalty(model := self._constant_model())
        parameters = {name: value.detach() for name, value in stored_parameters(model).items()}
        for name, like in self.values.items():
            if name == "weights" and name not in parameters:
                parameters["logits"] = self._weights(like).log()
                if "logits" in split.separable and name not in self.priors:
                    own = self._by_draw(lambda view: split.separable["logits"](view.logits), parameters)
                    pyro.factor("logits_penalty", -own)
            elif not (name == "center" and self.free_center):
                parameters[name] = self._parameter(name, _support(model.constraint(name)), split.separable.get(name))
                if name in self.widened:
                    pyro.factor(f"{name}_vague", -model._vague_penalty(name, parameters[name], _VAGUE))
        if split.remainder is not None:
            pyro.factor("penalty", -self._by_draw(split.remainder, parameters))
        if self.free_center:
            # With a flat center this is only a change of variables, and it keeps the two nearly uncorrelated.
            means = parameters[model.location_parameter]
            shift = pyro.sample("center", Flat(self.values["center"])) - model.weights.detach() @ means
            parameters[model.location_parameter] = means + shift[..., None, :]
        return parameters

    def _constant_model(self) -> Any:
        """Return the model. A trace, which Pyro's `Jit` losses make, can hold only its parameters' values."""
        if not torch.jit.is_tracing():
            return self.model
        return self.model.with_values({name: value.data for name, value in stored_parameters(self.model).items()})

    def _weights(self, like: Tensor) -> Tensor:
        if "weights" in self.priors:
            return self._parameter("weights", None, None)
        return pyro.sample("weights", dist.Dirichlet(torch.ones_like(like)))

    def _by_draw(self, function: Callable[[Any], Tensor], parameters: Parameters, model: Any = None) -> Tensor:
        """Apply `function` to the model at each member of a batch of parameters, as vectorized particles give."""
        model = model or self._constant_model()
        shapes = {name: value_of(model, name).shape for name in parameters}
        batch = batch_shape(parameters, shapes)
        each = torch.stack([function(model.with_values(one)) for one in unbatched(parameters, shapes, batch)])
        return each.view(batch + each.shape[1:])

    def __call__(
        self,
        x: Tensor | None = None,
        labels: Tensor | None = None,
        weights: Tensor | None = None,
        n_rows: int | None = None,
        given: Any = None,
    ) -> Tensor:
        """Observe (n, p) rows, with (n,) known clusters (-1 if unknown) and positive weights; or draw `n_rows`.

        `given` holds the inputs of those rows.
        """
        if self.enumerate and weights is not None:
            raise ValueError("Enumeration cannot weight rows. Leave out enumerate or weights.")
        parameters, model = self.sample_parameters(), self._constant_model().with_inputs(given)
        if x is not None:
            model = inputs.completed(model, x)
        elif n_rows := n_rows or inputs.n_bound(model) or None:
            inputs.check_present(model, n_rows)
        with self._rows(x, n_rows) as rows:
            model = inputs.part_of(model, rows)
            known, clusters = None if labels is None else labels[rows], None
            if self.enumerate:
                logits = self._by_draw(lambda own: torch.atleast_2d(own.mixing_log_probs()), parameters, model)
                prior = dist.Categorical(logits=logits.flatten(max(logits.ndim - 3, 0), -2))
                clusters = pyro.sample("cluster", prior, infer={"enumerate": "parallel"})
            row = ModelDistribution(model, parameters, clusters)
            with contextlib.nullcontext() if weights is None else pyro.poutine.scale(scale=weights[rows]):
                value = pyro.sample("obs", row, obs=None if x is None else x[rows])
                if known is not None and clusters is not None:
                    pyro.factor("labels", _IMPOSSIBLE * ((known >= 0) & (known != clusters)).to(value.dtype))
                elif known is not None:
                    chosen = known[:, None] == torch.arange(self.model.n_components, device=known.device)
                    pyro.factor("labels", torch.where(chosen, row.joint_log_prob(value).log_softmax(-1), 0).sum(-1))
        return value


def _own_priors(model: Any) -> dict[str, Any]:
    """Return the prior of each `PyroSample`, which may be given as a function of the module."""
    return {name: prior if hasattr(prior, "sample") else prior(model) for name, prior in sampled_priors(model).items()}


def _support(limits: Mapping[str, Any]) -> Any:
    if limits.get("minimum") is not None:
        return Above(limits["minimum"])
    return PositiveDefinite() if limits.get("positive_definite") else dist.constraints.real


def _along(model: Any, name: str, value: Tensor) -> Tensor:
    others = {key: own.detach().to(value.dtype) for key, own in stored_parameters(model).items()}
    return loss_without_data(model.with_values(others | {name: value}))
