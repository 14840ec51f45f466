"""The tables of an analysis, for any of its models."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...inference.data.columns import mean_filled, varying
from ...inference.partition.centers import Centered
from ...inference.partition.markers import describe
from ..partition.markers import marker_table
from ..partition.resampled import own_confidence
from ..validation import as_generator, as_table, encode_labels, from_numpy, to_numpy


class Description(NamedTuple):
    """The fields of `Analysis` that describe its clusters."""

    markers: pd.DataFrame
    signature: list[Any]
    signature_columns: list[int]
    signature_accuracy: float
    by_k: pd.DataFrame
    levels: pd.DataFrame


def level_table(model: Any, index: pd.Index | None = None) -> pd.DataFrame:
    """Return a consensus' labels at every K of its `results_`, with a column for each."""
    table = pd.DataFrame({size: model.labels_at(size) for size in model.results_["k"].tolist()})
    return (table if index is None else table.set_axis(index.to_flat_index())).rename_axis(index="sample", columns="k")


def membership(model: Any, data: pd.DataFrame, fitted: bool = False) -> pd.DataFrame:
    """Return each row's cluster, with a confidence or else the distance to its center."""
    columns = {"cluster": model.labels_ if fitted else model.predict(data)}
    if hasattr(model, "predict_proba"):
        columns["confidence"] = model.predict_proba(data).max(1)
    elif not fitted:
        columns["distance"] = np.asarray(model.transform(data))[np.arange(len(data)), columns["cluster"]]
    else:
        columns["confidence"] = own_confidence(model) if hasattr(model, "confidence_") else np.ones(len(data))
    return pd.DataFrame(columns, data.index.to_flat_index()).rename_axis("sample")


def feature_importance(model: Any) -> np.ndarray:
    """Return (p,) weights: the model's own, or how far a mixture's clusters differ in each feature."""
    model = getattr(model, "clustering_", model)
    model = getattr(model, "best_estimator_", model)
    if hasattr(model, "feature_weights_"):
        return model.feature_weights_
    return to_numpy(model._scaling.widen(model.module_.feature_importance().detach().double(), 0.0)) * model.support_


def feature_table(model: Any, data: pd.DataFrame) -> pd.DataFrame:
    """Return a row per feature, most important first, with each cluster's mean in `data`."""
    table = pd.DataFrame({"selected": model.support_, "weight": feature_importance(model)})
    if hasattr(model, "selection_frequency_"):
        table["selection_frequency"] = model.selection_frequency_
    names = pd.unique(pd.Series(model.labels_).sort_values(key=lambda names: names.astype(str)))
    table = table.join(pd.DataFrame({f"mean_{name}": data[model.labels_ == name].mean().to_numpy() for name in names}))
    table.index = data.columns.to_flat_index().rename("feature")
    return table.sort_values(["selected", "weight"], ascending=False, kind="stable")


def cluster_means(data: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """Return a row per feature, with its mean in each of the (n,) clusters."""
    return data.groupby(labels).mean().T.add_prefix("mean_").set_axis(data.columns.to_flat_index().rename("feature"))


def description(labels: np.ndarray, data: pd.DataFrame, options: dict[str, Any]) -> Description:
    """Describe the (n,) clusters of a model that has no description of its own, in the rows that it saw."""
    values = data.to_numpy()
    varies = varying(values)
    values = values[:, varies]
    x = Centered(as_table(mean_filled(values), options["device"]).values).values
    codes, names = encode_labels(labels)
    found = describe(x, from_numpy(codes).to(x.device), len(names), as_generator(options["random_state"], x.device))
    unscored = dict.fromkeys(("silhouette", "agreement", "score", "separation"), np.nan)
    by_k = pd.DataFrame([{"k": len(names), **unscored, "smallest": np.bincount(codes).min(), "selected": True}])
    by_k = by_k.assign(parted=np.nan, modularity=np.nan, stability=np.nan)
    levels = pd.DataFrame({len(names): labels}, data.index.to_flat_index()).rename_axis(index="sample", columns="k")
    columns = np.flatnonzero(varies)[to_numpy(found.signature)]
    signature = data.columns[columns].tolist(), columns.tolist(), found.accuracy
    return Description(marker_table(found, data.columns[varies], names), *signature, by_k, levels)
