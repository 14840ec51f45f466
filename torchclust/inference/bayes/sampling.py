"""Posterior draws by SVI or NUTS, without touching Pyro's or torch's global state."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ...models import pyro as _programs  # noqa: F401  It makes Pyro importable on the newest torch.

# isort: split
import pyro
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ...models.randomness import drawing_from
from ...models.statistics import Parameters
from ..runtime import progress_bar

FIRST_SCALE, LOCATION_RATE, SCALE_RATE, LEAST_RATE_SHARE = 0.05, 0.02, 0.05, 0.02
"""SVI's first standard deviations and Adam's rates, in the units of standardized data, and where the rates end.

Scales travel far on their log axis, while the means start close to where they belong.
"""

NUTS_UNIT, NUTS_JITTER, TREE_DEPTH, ACCEPTANCE = 0.1, 0.3, 8, 0.85
"""NUTS moves in this unit, starts this many units from the fit, and has these limits. They suit standardized data."""

ADAM_DECAYS = (0.9, 0.99)
"""A fit has only hundreds of steps, so the second moment must forget faster than Adam's default."""


@dataclass(frozen=True)
class Draws:
    """A sample from a posterior.

    Attributes:
        parameters: (S, ...) the module's parameters by name, one chain after another.
        losses: SVI's loss at each step; empty for NUTS.
        divergent: The positions of the draws at which NUTS diverged.
    """

    parameters: Parameters
    losses: list[float]
    divergent: tuple[int, ...] = ()


@contextlib.contextmanager
def _isolated(generator: torch.Generator) -> Iterator[None]:
    """Pyro draws from the global generator and keeps a global store, so borrow both and put them back."""
    device = generator.device
    # Pyro makes its own tensors on the default device. In torch 2.6 `get_default_device` overlooks a `with` block.
    elsewhere = torch.empty(0).device != device
    with (
        drawing_from(generator),
        pyro.get_param_store().scope(),
        pyro.poutine.block(),
        torch.enable_grad(),
        device if elsewhere else contextlib.nullcontext(),
    ):
        yield


@torch.no_grad()
def _as_parameters(program: Any, draws: list[Parameters]) -> Parameters:
    each = [pyro.poutine.condition(program.sample_parameters, data=sites)() for sites in draws]
    return {name: torch.stack([one[name] for one in each]) for name in each[0]}


def run_svi(
    program: Any, data: tuple[Any, ...], generator: torch.Generator, n_draws: int, n_steps: int, progress: bool | None
) -> Draws:
    """Fit a mean-field Gaussian from the program's start, by Adam with a falling rate."""
    with _isolated(generator), progress_bar(n_steps, "SVI", progress) as bar:
        guide = AutoNormal(program, init_loc_fn=init_to_value(values=program.start()), init_scale=FIRST_SCALE)
        guide(*data)
        elbo, losses = Trace_ELBO(max_plate_nesting=1), []
        groups = [
            {"params": guide.locs.parameters(), "lr": LOCATION_RATE},
            {"params": guide.scales.parameters(), "lr": SCALE_RATE},
        ]
        optimizer = torch.optim.Adam(groups, betas=ADAM_DECAYS)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, LEAST_RATE_SHARE + 2 * (1 - step / n_steps) ** 2)
        )
        for _ in range(n_steps):
            loss = elbo.differentiable_loss(program, guide, *data)
            if not loss.isfinite():
                raise ValueError("SVI's loss is not finite. Check that each prior's support holds the fitted values.")
            optimizer.zero_grad()
            loss.backward(inputs=list(guide.parameters()))
            optimizer.step()
            schedule.step()
            losses.append(float(loss.detach()))
            bar.update()
        with torch.no_grad():
            return Draws(_as_parameters(program, [guide(*data) for _ in range(n_draws)]), losses)


def run_nuts(
    program: Any,
    data: tuple[Any, ...],
    generator: torch.Generator,
    n_draws: int,
    n_warmup: int,
    n_chains: int,
    progress: bool | None,
) -> Draws:
    """Run chains of `n_draws` each, one after another, from small perturbations of the program's start."""
    with _isolated(generator), progress_bar(n_chains * (n_warmup + n_draws), "NUTS", progress) as bar:
        strategy = init_to_value(values=program.start())
        start, potential, maps, _ = initialize_model(program, data, max_plate_nesting=1, init_strategy=strategy)
        sizes, origin = (
            [value.numel() for value in start.values()],
            torch.cat([value.flatten() for value in start.values()]),
        )

        def by_site(point: Tensor) -> Parameters:
            # One vector spares the sampler a loop over sites.
            parts = (origin + NUTS_UNIT * point).split(sizes)
            return {name: part.view(value.shape) for (name, value), part in zip(start.items(), parts)}

        evaluate = _compiled(lambda point: potential(by_site(point)), origin, _is_traceable(program))

        def energy(state: Parameters) -> Tensor:
            try:
                return evaluate(state["point"])
            except (RuntimeError, ValueError) as error:
                if "cholesky" not in str(error) and "to satisfy the constraint" not in str(error):
                    raise
                # A wild step in the warm-up; NaN makes the sampler reject it.
                return state["point"].sum() * torch.nan

        draws, divergent = list[Parameters](), list[int]()
        for _ in range(n_chains):
            kernel = NUTS(potential_fn=energy, max_tree_depth=TREE_DEPTH, target_accept_prob=ACCEPTANCE)
            first = {"point": NUTS_JITTER * torch.randn_like(origin)}
            chain = MCMC(kernel, n_draws, n_warmup, first, hook_fn=lambda *_: bar.update(), disable_progbar=True)
            with pyro.validation_enabled(False):
                chain.run()
            divergent += [len(draws) + place for place in chain._diagnostics[0]["divergences"]]
            for point in chain.get_samples()["point"]:
                draws.append({name: maps[name].inv(value) for name, value in by_site(point).items()})
        return Draws(_as_parameters(program, draws), [], tuple(divergent))


_TRACING = threading.Lock()


def _is_traceable(program: Any) -> bool:
    """A trace freezes branches on values, so only code that is known to have none may be traced."""
    parts = [*program.model.modules(), *program.priors.values()]
    return all(type(part).__module__.split(".")[0] in ("torchclust", "torch", "pyro") for part in parts)


class _FixedLengths(torch.overrides.TorchFunctionMode):
    """Answers `len` of a tensor without the tracer's warning that shapes may change. Here they never do."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return int(args[0].shape[0]) if func is Tensor.__len__ else func(*args, **kwargs or {})


def _traced(function: Callable[[Tensor], Tensor], example: Tensor) -> Any:
    """Do what `torch.jit.trace` does, without its warnings, on which no user could act."""
    core: Any = torch._C
    with _TRACING, _FixedLengths():
        warned = core._jit_get_tracer_state_warn()
        core._jit_set_tracer_state_warn(False)
        try:
            return core._create_function_from_trace("potential", function, (example,), lambda _: "", True, False, [])
        finally:
            core._jit_set_tracer_state_warn(warned)


def _compiled(function: Callable[[Tensor], Tensor], like: Tensor, traceable: bool) -> Callable[[Tensor], Tensor]:
    """Return `function` as a trace, which skips Pyro's handlers and is several times faster, if the two agree."""
    first, second = NUTS_JITTER * torch.randn_like(like), torch.randn_like(like)
    if not traceable:
        return function
    with pyro.validation_enabled(False):
        try:
            traced = _traced(function, first)
        except (RuntimeError, AttributeError, TypeError):
            return function

        def run(point: Tensor) -> Tensor:
            with torch.jit.optimized_execution(False):
                return traced(point)

        return run if torch.allclose(run(second), function(second)) else function


def chain_diagnostics(values: Tensor, n_chains: int) -> tuple[Tensor, Tensor]:
    """Return the split R-hat and the effective sample size of each column of (S, m) draws."""
    chains = values.double().cpu().unflatten(0, (n_chains, -1))
    with torch.device("cpu"):
        r_hat, sizes = split_gelman_rubin(chains), effective_sample_size(chains)
    # A chain that never moved gives NaN. Negative autocorrelation can give a negative size, which means a large one.
    return r_hat.nan_to_num(torch.inf), sizes.masked_fill(sizes < 0, len(values)).nan_to_num(0.0)
