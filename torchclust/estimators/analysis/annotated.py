"""The matrix that `analyze` takes from an AnnData or from large sparse input, and the results that it writes back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..blocks import blocks_in, is_mudata, joined
from ..containers import (
    ANALYSED_CELLS,
    PER_SAMPLE,
    WRITER,
    coordinate_names,
    densified,
    is_anndata,
    own_results,
    sparse_values,
)
from ..names import by_occurrence
from ..partition.prepared import PreparedClustering
from ..preparation.sheets import listed
from ..validation import MAX_DENSIFIED
from .result import Analysis
from .tables import feature_importance

_PER_FEATURE = ("selected", "weight", "signature")


@dataclass(frozen=True)
class Extract:
    """The values of an AnnData or of a sparse matrix, as a dense frame.

    Attributes:
        data: The frame.
        kept: The positions of its features in the layer.
        steps: What was done to get it, in sentences.
        width: That of a bare sparse matrix, whose kept features are named by their positions.
        blocks: The number of features in each block, if there are several.
        keys: For the features of an AnnData, each one's name and how many before it in the layer have that name.
    """

    data: pd.DataFrame
    kept: np.ndarray
    steps: list[str]
    width: int | None = None
    blocks: dict[str, int] | None = None
    keys: pd.MultiIndex | None = None

    @classmethod
    def of(cls, X: Any, layer: str | None, use_rep: str | None) -> Extract | None:
        """Return what is analyzed of `X`, or None if that is all of it as it is."""
        if (blocks := blocks_in(X)) is not None:
            return cls._of_blocks(blocks, X.obs_names if is_mudata(X) else None, layer, use_rep)
        if is_anndata(X):
            if layer is not None and use_rep is not None:
                raise ValueError("layer and use_rep each name the matrix to analyze. Give one of them.")
            return cls._of_layer(X, layer) if use_rep is None else cls._of_embedding(X, use_rep)
        is_large = len(getattr(X, "shape", ())) == 2 and X.shape[0] * X.shape[1] > MAX_DENSIFIED
        matrix = sparse_values(X) if is_large and isinstance(X, pd.DataFrame) else X
        if not is_large or not sparse.issparse(matrix):
            return None
        values, kept, note = densified(matrix, ANALYSED_CELLS, MAX_DENSIFIED)
        if isinstance(X, pd.DataFrame):
            return cls(pd.DataFrame(values, X.index, X.columns[kept], copy=False), kept, [note] if note else [])
        return cls(pd.DataFrame(values, columns=kept, copy=False), kept, [note] if note else [], X.shape[1])

    @classmethod
    def _of_blocks(cls, blocks: dict[str, Any], order: Any, layer: str | None, use_rep: str | None) -> Extract:
        """A layer or an embedding is taken from each block that has it, and the others give their values."""
        annotated = {name: block for name, block in blocks.items() if is_anndata(block)}
        layered = {name for name, each in annotated.items() if layer in each.layers or (layer == "raw" and each.raw)}
        embedded = {name for name, each in annotated.items() if use_rep in each.obsm}
        if (layer not in (None, "X") and not layered) or (use_rep is not None and not embedded):
            raise ValueError(f"No block is an AnnData with {layer or use_rep!r}. Leave out layer and use_rep.")
        parts, steps, uses = dict(blocks), [], dict[str, pd.Index]()
        for name, block in blocks.items():
            if own := cls.of(block, layer if name in layered else None, use_rep if name in embedded else None):
                parts[name] = own.data
                uses |= {} if own.keys is None else {name: own.keys.get_level_values(1)}
                steps += [f"In {name!r}: {step}" for step in own.steps]
                steps += [f"In {name!r}: We analyzed the layer {layer!r}."] * (name in layered)
        data, widths = joined(parts, order)
        earlier = np.concatenate([uses.get(name, -1 - np.arange(width)) for name, width in widths.items()])
        keys = pd.MultiIndex.from_arrays([data.columns, earlier])
        return cls(data, np.arange(data.shape[1]), steps, blocks=widths, keys=keys)

    @classmethod
    def _of_embedding(cls, adata: Any, name: str) -> Extract:
        if name not in adata.obsm:
            has = f"It has {listed(list(adata.obsm))}" if len(adata.obsm) else "It has none, so leave use_rep out"
            raise ValueError(f"use_rep names {name!r}, which is not in the AnnData's obsm. {has}.")
        values = adata.obsm[name]
        if np.ndim(values) != 2:
            raise ValueError(f"obsm[{name!r}] has the shape {values.shape}. Give as use_rep a table of coordinates.")
        if not isinstance(values, pd.DataFrame):
            values = values.toarray() if sparse.issparse(values) else np.asarray(values)
            values = pd.DataFrame(values, adata.obs_names, coordinate_names(name, values.shape[1]), copy=False)
        return cls(values, np.arange(values.shape[1]), [f"We analyzed the embedding {name!r}."])

    @classmethod
    def _of_layer(cls, adata: Any, layer: str | None) -> Extract:
        """Take X, a layer or `raw`. A large sparse matrix keeps only its most variable features."""
        layers = {"X": adata} | ({} if adata.raw is None else {"raw": adata.raw})
        if layer in adata.layers:
            values, features = adata.layers[layer], adata.var_names
        elif (holder := layers.get(layer or "X")) is not None and holder.X is not None:
            values, features = holder.X, holder.var_names
        else:
            choices = [*(name for name, each in layers.items() if each.X is not None), *adata.layers]
            embeddings = f", or as use_rep one of {listed(list(adata.obsm))} from its obsm" * bool(len(adata.obsm))
            raise ValueError(
                f"The AnnData has no matrix {layer or 'X'!r}. Give as layer one of {listed(choices)}{embeddings}."
            )
        values = values.to_memory() if hasattr(values, "to_memory") else values  # It is backed by a file.
        kept, note = np.arange(len(features)), None
        if sparse.issparse(values) and min(values.shape):
            values, kept, note = densified(values, ANALYSED_CELLS, MAX_DENSIFIED)
        values = values.toarray() if sparse.issparse(values) else np.asarray(values)
        data = pd.DataFrame(values, adata.obs_names, features[kept], copy=False)
        return cls(data, kept, [note] if note else [], keys=by_occurrence(features)[kept])

    def restore(self, result: Analysis) -> Analysis:
        """Tell of the filter in a result, and give its positions as the input has them."""
        columns, model = self.kept[result.signature_columns].tolist(), result.model
        if self.width is not None:
            if not isinstance(model, PreparedClustering):
                model = PreparedClustering._of_fitted(self.data, None, model)
            model._sparse_width = self.width
        return replace(result, model=model, preparation=[*self.steps, *result.preparation], signature_columns=columns)


def foreign_obs(adata: Any) -> pd.DataFrame:
    """Return `obs` without the results of earlier analyses."""
    return adata.obs.drop(columns=own_results(adata.uns), errors="ignore")


def check_writable(adata: Any) -> None:
    """Raise, before any work is done, if results could not be written into an AnnData."""
    parts = [adata, *(adata.mod.values() if is_mudata(adata) else ())]
    if any(each.is_view and each.isbacked for each in parts):
        raise ValueError(
            "key_added cannot write into a view of an AnnData that is backed by a file. Pass adata.to_memory(), or "
            "leave key_added out."
        )


def _write_features(adata: Any, key: str, features: pd.DataFrame, prefix: str = "") -> None:
    own = by_occurrence(prefix + adata.var_names)
    for name, absent in zip(_PER_FEATURE, (False, 0.0, False)):
        adata.var[f"{key}_{name}"] = features[name].reindex(own, fill_value=absent).to_numpy()


def write_results(
    adata: Any, key: str, extract: Extract, result: Analysis, params: dict[str, Any], seed: int | None
) -> None:
    """Write the clusters to `obs`, the features' parts to `var`, and the verdict to `uns`."""
    levels = [str(label) for label in np.unique(result.labels)]
    adata.obs[key] = pd.Categorical(result.labels.astype(str), categories=levels)
    for name in PER_SAMPLE:
        adata.obs[f"{key}_{name}"] = result.clusters[name].to_numpy()
    model, places = getattr(result.model, "clustering_", result.model), np.arange(len(extract.kept))
    parts = model.support_, feature_importance(model), np.isin(places, result.signature_columns)
    features = pd.DataFrame(dict(zip(_PER_FEATURE, parts)), extract.keys)
    if is_mudata(adata):
        for name, block in adata.mod.items():
            _write_features(block, key, features, f"{name}:")
    elif params["use_rep"] is None:
        _write_features(adata, key, features)
    else:  # The features are no variables, and what an earlier analysis said of those is outdated.
        adata.var = adata.var.drop(columns=[f"{key}_{name}" for name in _PER_FEATURE], errors="ignore")
    adata.uns.pop(f"{key}_colors", None)  # Scanpy's colours for the clusters that these replace.
    params = params | {"seed": None if seed is None else str(seed)}  # HDF5 holds no integer of over 64 bits.
    adata.uns[key] = {
        "written_by": WRITER,
        "params": {name: value for name, value in params.items() if value is not None},
        "summary": " ".join(result.summary),
        "markers": result.markers.reset_index(drop=True).rename(index=str),
        **{name: getattr(result, name) for name in ("n_clusters", "verdict", "significant", "pvalue")},
    }
