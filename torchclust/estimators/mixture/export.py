"""A posterior's draws in ArviZ's layout."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd


def as_inference_data(
    groups: dict[str, dict[str, np.ndarray]], n_chains: int, by_cluster: Collection[str], labels: dict[str, Any]
) -> Any:
    """Return ArviZ's container: an `InferenceData`, or from ArviZ 1.0 on an `xarray.DataTree`.

    Args:
        groups: By group and name, (S, ...) draws, one chain after another.
        n_chains: The number of chains.
        by_cluster: The names whose first axis after the draws is the cluster.
        labels: The names along the dimensions `cluster`, `feature` and `row`.
    """
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error

    def dimensions(group: str, name: str, shape: tuple[int, ...]) -> list[str]:
        if group == "log_likelihood":
            return ["row"]
        own = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        if shape[-1:] == (len(labels["feature"]),):
            own[-1] = "feature"
        if name in by_cluster:
            own[0] = "cluster"
        return own

    datasets: dict[str, Any] = {}
    for group, draws in groups.items():
        chains = {name: values.reshape(n_chains, -1, *values.shape[1:]) for name, values in draws.items()}
        dataset = xarray.Dataset(
            {
                name: (["chain", "draw", *dimensions(group, name, each.shape[2:])], each)
                for name, each in chains.items()
            },
            attrs={"inference_library": "torchclust"},
        )
        names = {
            name: _distinct(labels[name]) if name in labels else np.arange(size) for name, size in dataset.sizes.items()
        }
        datasets[group] = dataset.assign_coords(names)
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _distinct(names: Any) -> np.ndarray:
    """Return names that can select along a dimension: a repeated one gets its position added."""
    index = pd.Index(names).to_flat_index()
    if index.is_unique and index.inferred_type in ("string", "integer", "floating"):
        return index.to_numpy()
    repeats = index.duplicated()
    return np.array([f"{name}.{place}" if repeats[place] else str(name) for place, name in enumerate(index)], object)
