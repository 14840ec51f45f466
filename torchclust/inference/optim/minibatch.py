"""A mixture's objective for a training loop that sees a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._precision import full_precision, widened
from ..._warnings import warn
from ...models import BaseMixture
from ...models.checks import CollectedChecks
from ...models.contract import check_is_mixture, check_objective
from ...models.statistics import Parameters
from ...models.substitution import stored_parameters
from ...models.terms import loss_without_data, split_penalty
from ..processes import add_across
from .accelerated import AcceleratedProximalGradient
from .optimizers import ProximalAdam, ProximalOptimizer, is_thresholded

_MISCOUNT = 0.01
"""The share by which a pass may miss the number of rows. A `DistributedSampler` repeats a few to even out shards."""

_COUNTED_TWICE = (
    "A proximal optimizer holds this model's penalties, and this loss includes them too. If it steps on this loss, "
    "they count twice, and at the wrong scale. Take the optimizer from the loss's make_optimizer()."
)

UNREAD = "The loader yields {names}, but the model takes no inputs, so that is not used. Yield the rows alone."


def split_batch(batch: Any) -> tuple[Any, dict[str, Any]]:
    """Return the rows of a loader's batch, and the entries of its dictionaries. Other items, such as targets, are not
    for a mixture."""
    rows, *others = batch if isinstance(batch, tuple | list) else [batch]
    if isinstance(rows, Mapping):
        raise TypeError(
            f"A batch is a dictionary of {', '.join(map(repr, rows))}, which does not say which entry holds the rows. "
            "Yield (x, given): the rows first, and then a dictionary of their inputs."
        )
    entries = [pair for each in others if isinstance(each, Mapping) for pair in each.items()]
    if len(given := dict(entries)) < len(entries):
        twice = next(name for name, _ in entries if [key for key, _ in entries].count(name) > 1)
        raise ValueError(f"A batch holds the input {twice!r} twice. Yield one dictionary of inputs.")
    return rows, given


class MinibatchLoss(nn.Module):
    """`model.loss(all_rows) / n_samples`, estimated from a batch: the mean of `-log_prob`, plus the penalty per row.

    It is a module that holds the model, so it can be moved, saved and wrapped in `DistributedDataParallel`. It
    differentiates the whole penalty, as any optimizer needs, until `make_optimizer` hands that to a proximal one.

    Args:
        model: Any mixture, with its penalties.
        n_samples: The number of all training rows, over all processes.
    """

    def __init__(self, model: BaseMixture, n_samples: int) -> None:
        super().__init__()
        check_is_mixture(model, "MinibatchLoss expected")
        if not n_samples >= 1:
            raise ValueError(f"n_samples must be the number of all training rows, got {n_samples}.")
        self.model, self.n_samples = model, n_samples
        self._thresholds = self._is_checked = self._is_anchored = False
        for place, value in enumerate(stored_parameters(model).values()):
            for kind in ("anchor", "gradient"):
                self.register_buffer(f"{kind}_{place}", torch.zeros_like(widened(value)))

    @full_precision
    def forward(self, batch: Any, given: Any = None) -> Tensor:
        """Return the estimate from (m, p) rows and their inputs, or from a loader's tuple `(x, given)`.

        On a GPU the host does not wait. So after the first batch, values that the density refuses give NaN.
        """
        model, x = self._rows(batch if given is None else (split_batch(batch)[0], given))
        if x.is_cpu or torch.compiler.is_compiling():
            return self._estimate(model, x)
        with CollectedChecks() as checks:
            loss = self._estimate(model, x)
        return checks.marked(loss)

    def _estimate(self, model: BaseMixture, x: Tensor) -> Tensor:
        loss = self._penalty() / self.n_samples - model.log_prob(x).mean()
        return loss + self._correction(model, x) if self._is_anchored and loss.requires_grad else loss

    def make_optimizer(self, kind: Any = ProximalAdam, others: Iterable[Any] = (), **options: Any) -> Any:
        """Return a proximal optimizer that applies the model's penalties, per row, and keeps its constraints.

        The loss keeps its value, and stops differentiating what the optimizer applies.

        Args:
            kind: `ProximalAdam`, `ProximalSGD`, or a subclass of `ProximalOptimizer` that takes noisy gradients.
            others: More parameters to train, such as an encoder's.
            **options: The optimizer's own, such as `lr`.
        """
        if not (isinstance(kind, type) and issubclass(kind, ProximalOptimizer)):
            raise TypeError(
                f"make_optimizer takes ProximalAdam or ProximalSGD, got {kind!r}. Build any other optimizer yourself, "
                "on this loss's parameters()."
            )
        if issubclass(kind, AcceleratedProximalGradient):
            raise TypeError("A line search needs the loss of all rows. Use ProximalAdam or ProximalSGD.")
        groups = [group | {"penalty_scale": 1 / self.n_samples} for group in self.model.split_groups()[0]]
        optimizer = kind(groups + ([{"params": others}] if (others := list(others)) else []), **options)
        self._thresholds = True
        return optimizer

    @full_precision
    def anchor(self, batches: Iterable[Any], distributed: bool = False) -> Tensor:
        """Take the gradient on all rows here, and use it to remove the noise from later batches' gradients.

        A batch then contributes only how its gradient has changed since (SVRG; Xiao and Zhang 2014). Without this,
        noise keeps lifting coefficients off zero at any learning rate. Call it before each epoch.

        Args:
            batches: One pass over the rows, such as the training loader.
            distributed: Whether each process passes over its own share.

        Returns:
            The exact objective per row.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("anchor takes gradients, which inference mode forbids. Call it where you train.")
        values = {name: widened(value.detach()).clone() for name, value in stored_parameters(self.model).items()}
        like = widened(self.model.logits)
        sums = [like.new_zeros(shape, dtype=torch.float64) for shape in ((), (), *(v.shape for v in values.values()))]
        for model, x in map(self._rows, batches):
            for total, part in zip(sums, (len(x), *_summed_loss(model, values, x))):
                total += part
        count, loss, *gradients = add_across(sums, distributed)
        if abs(float(count) - self.n_samples) > _MISCOUNT * self.n_samples:
            raise ValueError(
                f"anchor saw {int(count)} rows, but n_samples is {self.n_samples}. Give it every row once, without "
                "drop_last, and pass distributed=True if each process has its own share."
            )
        means = [gradient / count for gradient in gradients]
        for own, new in zip(self._kept("anchor") + self._kept("gradient"), (*values.values(), *means)):
            own.copy_(new)
        self._is_anchored = True
        return (loss / count + self._penalty().detach() / self.n_samples).to(like.dtype)

    def get_extra_state(self) -> bool:
        return self._is_anchored

    def set_extra_state(self, state: Any) -> None:
        self._is_anchored = bool(state)

    def extra_repr(self) -> str:
        return f"n_samples={self.n_samples}"

    def _rows(self, batch: Any) -> tuple[BaseMixture, Tensor]:
        """Return the model with the batch's inputs, and its rows."""
        x, given = split_batch(batch)
        if not isinstance(x, Tensor) or x.ndim != 2 or not len(x):
            found = f"the shape {tuple(x.shape)}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(f"A batch must be an (m, p) tensor with a row at least, got {found}. Use a DataLoader.")
        if given and not self.model.input_names():
            if not self._is_checked:
                warn(UNREAD.format(names=", ".join(map(repr, given))), stacklevel=2)
            given = {}
        model, x = self.model.with_inputs(given or None), x.to(widened(self.model.logits))
        if not self._is_checked and not torch.compiler.is_compiling() and not torch.is_inference_mode_enabled():
            check_objective(model, x.detach())
            self._is_checked = True
            if not self._thresholds and any(map(is_thresholded, self.model.parameters())):
                warn(_COUNTED_TWICE, stacklevel=2)
        return model, x

    def _penalty(self) -> Tensor:
        """Return the whole penalty, with the gradient of the part that no optimizer applies."""
        if not self._thresholds:
            return loss_without_data(self.model)
        with torch.no_grad():
            whole = loss_without_data(self.model)
        if not torch.is_grad_enabled() or (remainder := split_penalty(self.model).remainder) is None:
            return whole
        rest = remainder(widened(self.model))
        return whole + (rest - rest.detach())

    def _correction(self, model: BaseMixture, x: Tensor) -> Tensor:
        """Return a zero whose gradient is that of all rows at the anchor, minus that of this batch there."""
        if x.requires_grad:
            raise ValueError("An anchor holds only for rows that stay fixed, but these are being trained. Use none.")
        current = stored_parameters(self.model)
        _, *gradients = _summed_loss(model, dict(zip(current, self._kept("anchor"))), x)
        terms = [
            ((value - value.detach()) * (whole - own / len(x))).sum()
            for value, whole, own in zip(current.values(), self._kept("gradient"), gradients)
        ]
        return torch.stack(terms).sum()

    def _kept(self, kind: str) -> list[Tensor]:
        return [value for name, value in self.named_buffers(recurse=False) if name.startswith(kind)]


@torch.enable_grad()
def _summed_loss(model: BaseMixture, values: Parameters, x: Tensor) -> list[Tensor]:
    """Return minus the log-likelihood of the rows at `values`, and then its gradients."""
    leaves = {name: widened(value.detach()).requires_grad_() for name, value in values.items()}
    loss = -widened(model).with_values(leaves).log_prob(x.detach()).sum()
    return [loss.detach(), *torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)]
