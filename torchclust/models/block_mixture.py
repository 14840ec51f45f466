"""The product of several models, each on its own columns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..penalties import Penalty
from . import inputs
from .base import BaseMixture
from .columns import divided
from .components import Part, component_log_probs, support_of
from .contract import check_is_mixture
from .freedom import has_own_weights
from .missing import possible_value
from .penalized import PenalizedModule, Target, names_in, overrides_penalty
from .statistics import Chunk, Parameters
from .substitution import stored_parameters
from .terms import loss_without_data

Blocks = Mapping[str, tuple[Callable[[int, int], BaseMixture], Any]]


def blocks(**parts: tuple[Callable[[int, int], BaseMixture], Any]) -> Callable[..., BlockMixture]:
    """Return a factory for the product of several models on their own columns, with one set of weights.

    Args:
        **parts: For each block's name, the factory of its model and its columns: a slice, positions, a mask, or a
            DataFrame's column names. Every column belongs to exactly one block.

    Examples:
        >>> from torchclust.models import BernoulliMixture, NegativeBinomialMixture, blocks
        >>> factory = blocks(rna=(NegativeBinomialMixture, range(40)), mutations=(BernoulliMixture, range(40, 50)))
        >>> factory(3, 50).mutations.effects.shape
        torch.Size([3, 10])
    """
    for name, part in parts.items():
        if not (isinstance(part, tuple | list) and len(part) == 2 and callable(part[0])) or isinstance(
            part[0], torch.nn.Module
        ):
            raise TypeError(f"The block {name!r} must be a pair (factory, columns), with a class or a function first.")
    if not parts:
        raise ValueError("blocks needs a block at least, such as blocks(rna=(factory, columns)).")
    return partial(BlockMixture, parts=parts)


class BlockMixture(BaseMixture):
    """What the factory from `blocks` builds. Given the cluster, the blocks are independent.

    Each block's model is the attribute of its name, and its parameters and penalties are named like `"rna.effects"`.
    An input goes to every block that takes it, or with a name like `"rna.offset"` to that block alone. A row lacks a
    block if all its cells there are NaN, and its inputs for that block are then not read.

    Args:
        n_components: The number of clusters, K.
        n_features: The number of all columns.
        parts: The arguments of `blocks`.
        data_columns: The names of all columns. Estimators pass them.

    Attributes:
        block_names: The blocks, in order.
    """

    integrates_missing = _adds_log_weights = True

    def __init__(
        self, n_components: int, n_features: int, parts: Blocks, data_columns: Sequence[Hashable] | None = None
    ) -> None:
        super().__init__(n_components, n_features)
        self.block_names = list(parts)
        for name, places in divided({name: own[1] for name, own in parts.items()}, n_features, data_columns).items():
            if hasattr(self, name) or "." in name:
                raise ValueError(f"A block cannot be called {name!r}, since the model uses that name. Choose another.")
            block = parts[name][0](n_components, len(places))
            check_is_mixture(block, f"The factory of the block {name!r} must return")
            if (block.n_components, block.n_features) != (n_components, len(places)):
                raise ValueError(f"The factory of the block {name!r} must pass its two arguments on to BaseMixture.")
            is_plain = block.logits.requires_grad and not any("logits" in names_in(each) for each in block._active())
            if has_own_weights(block) or not is_plain or isinstance(block, BlockMixture):
                raise ValueError(
                    f"Blocks share one set of weights, so {name!r} cannot have log_weights, frozen or penalized "
                    "logits, or blocks of its own. Leave those out, or give them to a subclass of BlockMixture."
                )
            self.add_module(name, block := copy.deepcopy(block))
            self.register_buffer(f"{name}_columns", torch.tensor(places, device=self.logits.device))
            block.logits = self.logits

    def block(self, name: str) -> Any:
        """Return a block's model, with its share of the inputs of `with_inputs`."""
        model, given = self._modules[name], self._given or {}
        assert model is not None
        known, prefix = model.input_names(), f"{name}."  # type: ignore[operator]
        own = {key: value for key, value in given.items() if key in known or (inputs.ANY in known and "." not in key)}
        own |= {key.removeprefix(prefix): value for key, value in given.items() if key.startswith(prefix)}
        return inputs.bound(model, own, self._is_complete) if own or self._is_complete else model

    def columns(self, name: str) -> Tensor:
        """Return the places of a block's columns."""
        return getattr(self, f"{name}_columns")

    def input_names(self) -> dict[str, bool]:
        names = [key for name, own in self._each() for each in own.input_names() for key in (each, f"{name}.{each}")]
        return dict.fromkeys(names, False) | super().input_names()

    def joint_log_prob(self, x: Tensor, parameters: Parameters | None = None, given: Any = None) -> Tensor:
        """Return the (..., K) log weights plus the log densities of the blocks that each row has."""
        # Defining this marks the density as one that `components` does not give.
        return super().joint_log_prob(x, parameters, given)

    def _density_parts(self, x: Tensor) -> list[Part]:
        found = []
        for name in self.block_names:
            model, values, present = self.block(name), x[:, self.columns(name)], None
            inputs.check_present(model, len(x))
            if not self._is_complete:
                present = ~values.isnan().all(1)
                model = inputs.bound(model, {key: _masked(own, present) for key, own in (model._given or {}).items()})
                stand_in = possible_value(support_of(inputs.part_of(model, slice(1))), values)
                values = torch.where(present[:, None], values, stand_in.reshape(-1, *stand_in.shape[-1:])[0])
            found.append(Part(inputs.completed(model, values), values, self.columns(name), present))
        return found

    def penalties(self) -> dict[Target, Penalty | None]:
        own = {_within(name, key): each for name, block in self._each() for key, each in block.penalties().items()}
        return own | super().penalties()

    def penalty(self) -> Tensor:
        own = [block for _, block in self._each() if overrides_penalty(block)]
        return sum((loss_without_data(block) - block._registered_total() for block in own), super().penalty())

    def _bind_features(self, names: Sequence[Hashable]) -> None:
        for name, block in self._each():
            block._bind_features([names[place] for place in self.columns(name).tolist()])

    def fit_warning(self) -> str:
        return " ".join(f"In the block {name!r}: {own}" for name, block in self._each() if (own := block.fit_warning()))

    def constraint(self, name: str) -> dict[str, Any]:
        block, own = self._holder(name)
        return {} if block is None else block.constraint(own)

    def curvature(self, counts: Tensor) -> Parameters:
        found = ((name, block.curvature(counts)) for name, block in self._each())
        return {f"{name}.{key}": value for name, own in found for key, value in own.items() if key != "logits"}

    def cluster_parameters(self) -> list[str]:
        own = [f"{name}.{key}" for name, block in self._each() for key in block.cluster_parameters() if key != "logits"]
        return [name for name in super().cluster_parameters() if self._holder(name)[0] is None] + own

    def elements(self) -> tuple[int, int]:
        per_row, fixed = zip(*(block.elements() for _, block in self._each()))
        return sum(per_row), sum(fixed)

    def support(self, parameters: Parameters | None = None) -> Tensor:
        return self._joined([block.support() for block in self.with_values(parameters)._bound_blocks()])

    def feature_importance(self) -> Tensor:
        weights = self.weights.log()
        return self._joined([own.with_values({"logits": weights}).feature_importance() for own in self._bound_blocks()])

    def degrees_of_freedom(self, parameters: Parameters) -> Tensor:
        model, shares = self.with_values(parameters), self.n_components - 1
        own = {name: block.degrees_of_freedom(model.block(name).current()) - shares for name, block in self._each()}
        if has_own_weights(self):  # Only the differences between log weights count.
            gate = [value for name, value in stored_parameters(self).items() if "." not in name and name != "logits"]
            shares = sum(value.numel() for value in gate) * shares // self.n_components
        return torch.stack(list(own.values())).sum() + shares * self.logits.requires_grad

    def moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(block.moments() for block in self._bound_blocks()))
        return self._joined(means), self._joined(variances)

    def _row_moments(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(block._row_moments() for block in self._bound_blocks()))
        return self._joined(means), self._joined(variances)

    def conditional_means(self, x: Tensor) -> Tensor:
        means = x.new_empty(len(x), self.n_components, self.n_features)
        for name in self.block_names:
            own = inputs.completed(self.block(name), values := x[:, self.columns(name)])
            usable = torch.ones_like(values[:, 0], dtype=torch.bool)
            for each in (own._given or {}).values():
                usable = usable & each.isfinite().reshape(len(x), -1).all(1)
            own = inputs.bound(own, {key: _masked(each, usable) for key, each in (own._given or {}).items()})
            means[..., self.columns(name)] = torch.where(
                usable[:, None, None], own.conditional_means(values), torch.nan
            )
        return means

    def draw_given(self, clusters: Tensor, generator: torch.Generator | None) -> Tensor:
        models = self._bound_blocks()
        for block in models:
            inputs.check_present(block, len(clusters))
        return self._joined([block.draw_given(clusters, generator).to(self.logits.dtype) for block in models])

    def _component_log_probs(self, x: Tensor) -> Tensor:
        total = x.new_zeros(())
        for model, values, _, present in self._density_parts(x):
            own = component_log_probs(model, values)
            total = total + (own if present is None else own.masked_fill(~present[:, None], 0))
        return total

    def _calibrate_on(self, x: Tensor, n_samples: float, given: inputs.Inputs | None) -> None:
        for block, values, own in self._present_rows(x, given):
            block._calibrate_on(values, n_samples * len(values) / len(x), own)
        super()._calibrate_on(x, n_samples, given)

    def _readers(self, x: Tensor) -> list[tuple[Any, Tensor | bool]]:
        own = [(self.block(name), ~x[:, self.columns(name)].isnan().all(1)) for name in self.block_names]
        return [(inputs.bound(self, inputs.arguments_of(self, "log_weights")), True), *own]

    def _remember(self, x: Tensor, given: inputs.Inputs | None) -> None:
        for block, values, own in self._present_rows(x, given):
            block._remember(values, own)
        super()._remember(x, given and {name: own.nan_to_num(1.0, 1.0, 1.0) for name, own in given.items()})

    def _present_rows(self, x: Tensor, given: inputs.Inputs | None) -> Iterator[tuple[Any, Tensor, Any]]:
        """Yield each block's own module, with the rows that have it and their inputs."""
        inputs.check_present(inputs.bound(self, given), len(x))
        for name, block in self._each():
            values = x[:, self.columns(name)]
            if not (present := ~values.isnan().all(1)).any():
                raise ValueError(f"No row has a value in the block {name!r}. Leave that block and its columns out.")
            yield block, values[present], inputs.part_of(inputs.bound(self, given).block(name), present)._given

    def _store_penalty(self, name: Target, penalty: Penalty | None) -> None:
        holders, own = zip(*map(self._holder, names_in(name)))
        if holders[0] is None or any(each is not holders[0] for each in holders):
            return super()._store_penalty(name, penalty)
        return holders[0]._store_penalty(own[0] if isinstance(name, str) else own, penalty)

    def _is_separable(self) -> bool:
        is_plain = type(self).penalty is BlockMixture.penalty and type(self).loss is PenalizedModule.loss
        is_plain = is_plain and all(isinstance(name, str) for name in self._active())
        return is_plain and all(block._is_separable() for _, block in self._each())

    def _needs_prior(self, name: str) -> bool:
        block, own = self._holder(name)
        return super()._needs_prior(name) if block is None else block._needs_prior(own)

    def _each(self) -> list[tuple[str, Any]]:
        return [(name, self._modules[name]) for name in self.block_names]

    def _holder(self, name: str) -> tuple[Any, str]:
        """Return the block that has a parameter, or None, and its name there."""
        first, _, rest = name.partition(".")
        return (self._modules[first], rest) if first in self.block_names else (None, name)

    def _bound_blocks(self) -> list[Any]:
        return [self.block(name) for name in self.block_names]

    def _joined(self, found: Sequence[Tensor]) -> Tensor:
        """Put each block's (..., q) values in its columns."""
        shape = torch.broadcast_shapes(*(own.shape[:-1] for own in found))
        order = torch.cat([self.columns(name) for name in self.block_names]).argsort()
        return torch.cat([own.expand(*shape, -1) for own in found], -1)[..., order]


def _within(block: str, name: Target) -> Target:
    return f"{block}.{name}" if isinstance(name, str) else tuple(f"{block}.{each}" for each in name)


def _masked(value: Tensor, kept: Tensor) -> Tensor:
    """Put 1 in the other rows of an input of floats, where it may be NaN, or the log of a total of zero."""
    return torch.where(kept.view(-1, *[1] * (value.ndim - 1)), value, 1.0) if value.is_floating_point() else value


def block_parts(model: BlockMixture, chunk: Chunk) -> list[Part]:
    """Return each block's model and its share of a chunk's rows."""
    return inputs.for_chunk(model, chunk)._density_parts(chunk.with_nan())
