"""Putting checked rows in a model's coordinates, and what their names and labels say about a fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._warnings import warn
from ...inference.data.rows import Rows
from ...inference.data.scaling import Scaling
from ...inference.mixture.steps import Steps, chunk_size
from ...inference.processes import add_across, gather
from ...models import BaseMixture, Chunk
from ...models.freedom import has_own_weights
from ...models.inputs import completed, for_chunk
from ...models.shortcuts import given_by_components
from ...models.terms import penalizes_level
from ..validation import check_distinct, count_distinct, encode_labels, from_numpy, per_row

SAME_WEIGHT = 0.01
"""A converged fit's weights lie at least this near to its mean memberships."""


def scaled_for_fit(raw: Rows, standardize: bool | None) -> Rows:
    """Learn a scaling and apply it. True standardizes the columns and False only centers them, both without the
    constant ones. None leaves the data as it is.
    """
    summary, dtype = raw.summary, raw.head.x.dtype
    if summary.weight == 0:
        raise ValueError("Every sample_weight is zero. Give at least two rows a positive weight.")
    if not summary.varying.any():
        raise ValueError("Every feature is constant: the data has 1 distinct row, and nothing to cluster.")
    if (empty := int((summary.cells == 0).sum())) > 0:
        warn(f"{empty} features have no observed value, and are left out of the model.", stacklevel=4)
    rows = raw.scaled(Scaling.identity(summary) if standardize is None else Scaling.of(summary, standardize))
    if not (variances_of(rows).log().isfinite().all() and (1 / rows.scaling.scale).to(dtype).isfinite().all()):
        raise ValueError(f"The data's variances are beyond the range of {dtype}. Rescale it first.")
    return rows


def variances_of(rows: Rows) -> Tensor:
    """Return those of the scaled rows' columns that are not constant."""
    summary = rows.unscaled.summary
    return (summary.scatter / summary.cells / rows.scaling.scale.square())[summary.varying].to(
        rows.unscaled.head.x.dtype
    )


def feature_names(rows: Rows) -> Sequence[Hashable]:
    """Return the names of all columns, or their positions."""
    return range(rows.unscaled.n_features) if rows.columns is None else rows.columns.tolist()


def log_likelihood_shift(rows: Rows) -> float:
    """Return what takes a log-likelihood of all rows from the model's scale to the data's own."""
    own = sum(float(chunk.total(rows.scaling.log_density_shift(chunk))) for chunk in rows.unscaled.chunks())
    return sum(gather(own, rows.distributed))


@torch.no_grad()
def mean_weights(model: BaseMixture, rows: Rows) -> Tensor:
    """Return the clusters' (K,) weights in float64. Where they depend on the rows, that is their mean over all rows."""
    plain, is_gated = model.logits.double().softmax(0), has_own_weights(model)
    if not is_gated and given_by_components(type(model)):
        return plain
    total = torch.zeros_like(plain)
    for chunk in rows.chunks(chunk_size(Steps(model))):
        own = completed(for_chunk(model, chunk), chunk.with_nan())
        shares = (
            own.mixing_log_probs() if is_gated else chunk.mask_other_clusters(own.joint_log_prob(chunk.with_nan()).T).T
        )
        total += chunk.total(shares.double().softmax(-1).expand(len(chunk), -1).T)
    total = add_across([total], rows.distributed)[0] / rows.weight
    # A density of a model's own may add to the logits. If it does not, free ones end at the mean memberships.
    is_free = model.logits.requires_grad and not penalizes_level(model)
    return total if is_gated or (is_free and (total - plain).abs().amax() > SAME_WEIGHT) else plain


def _with_inputs(chunk: Chunk) -> Tensor:
    parts = (own.reshape(len(chunk), -1).to(chunk.x.dtype).nan_to_num(0.0) for own in (chunk.given or {}).values())
    return torch.cat([chunk.x, *parts], 1) if chunk.given else chunk.x


def n_distinct(rows: Rows, enough: int) -> int:
    """Count rows that differ in a cell or an input, stopping at `enough`."""
    count = count_distinct([_with_inputs(rows.sample)], enough)
    if count < enough and not rows.distributed:
        blocks = (_with_inputs(own if own.weights is None else own[own.weights > 0]) for own in rows.chunks())
        count = count_distinct(blocks, enough)
    return count


def check_size(rows: Rows, n_components: int) -> None:
    """Raise if the rows or their known classes rule out this many clusters."""
    check_distinct(n_distinct(rows, n_components), n_components, "n_components")
    if rows.classes is not None and len(rows.classes) > n_components:
        raise ValueError(f"known_labels has {len(rows.classes)} classes, so raise n_components to at least that.")


def starting_clusters(rows: Rows, init: object, n_components: int) -> Tensor:
    """Return the (n,) clusters that a label per row stands for, in the order of the known classes."""
    codes, own = encode_labels(per_row(init, "init", rows.index, rows.count()))
    names = own.tolist()
    if rows.distributed:
        names = encode_labels(np.array([name for part in gather(names, True) for name in part], object))[1].tolist()
    if (codes < 0).any() or len(names) > n_components:
        raise ValueError(f"init must give every row one of at most n_components={n_components} labels.")
    known = [] if rows.classes is None else rows.classes.tolist()
    order = [*known, *(name for name in names if name not in known)]
    order = order if len(order) <= n_components else names
    return from_numpy(np.array([order.index(name) for name in own.tolist()], dtype=np.int64)[codes]).to(rows.device)


def cluster_names(classes: np.ndarray | None, n_components: int) -> np.ndarray:
    """Name the clusters: the known classes first, then the next free numbers or `new_1`, `new_2`, ..."""
    if classes is None:
        return np.arange(n_components)
    extra = n_components - len(classes)
    if not extra:
        return classes
    if classes.dtype.kind in "iuf":
        return np.append(classes, classes.max() + 1 + np.arange(extra))
    free = (name for number in range(1, n_components + 1) if (name := f"new_{number}") not in classes.tolist())
    return np.array([*classes.tolist(), *free][:n_components], dtype=object)
