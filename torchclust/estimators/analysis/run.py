"""The whole job in one call: whether there are clusters, which they are, and the features behind them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...inference.significance import draws_for
from ..mixture import PenalizedGaussianMixture
from ..problem import COVARIANCE_TYPES, DIAGONAL
from ..search import MixtureSearch
from ..significance import SigClustResult, sigclust, sigclust_pairs
from ..sparse import ResampledSparseKMeans, SparseKMeans
from ..tree import SigClustTree, sigclust_tree
from ..validation import as_generator, as_table, check_choice, check_integer, encode_labels, per_row, to_numpy

METHODS = ("sparse-kmeans", "mixture")
_MOST_PAIRED = 8
_NEVER = 2**62  # A node size that is never reached, so that only the root is tested.


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found.

    Attributes:
        n_clusters: The number of clusters that was fitted.
        significant: Whether the rotation test rejects one Gaussian.
        pvalue: That test's p-value.
        pvalue_soft: Soft SigClust's p-value for the same split, or NaN where it has none.
        summary: The findings, in a few plain sentences.
        clusters: A row per sample: `cluster` and `confidence`.
        features: A row per feature, most important first: `selected`, `weight` and each cluster's mean.
        tests: A row per test. `kind` says whether its p-values are exact or descriptive.
        model: The fitted estimator.
        tree: The tested splits.
        soft: The soft test, with the eigenvalues and the noise estimate; or None.
    """

    n_clusters: int
    significant: bool
    pvalue: float
    pvalue_soft: float
    summary: list[str] = field(repr=False)
    clusters: pd.DataFrame = field(repr=False)
    features: pd.DataFrame = field(repr=False)
    tests: pd.DataFrame = field(repr=False)
    model: Any = field(repr=False)
    tree: SigClustTree = field(repr=False)
    soft: SigClustResult | None = field(repr=False)

    @property
    def labels(self) -> np.ndarray:
        """(n,) the clusters."""
        return self.clusters["cluster"].to_numpy()


def analyze(
    X: Any,
    n_clusters: int | None = None,
    *,
    method: str | None = None,
    covariance_type: str | None = None,
    known_labels: Any = None,
    alpha: float = 0.05,
    n_sim: int = 1000,
    n_resamples: int = 100,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> Analysis:
    """Test for clusters, find them, and select the features behind them.

    The tests see all features, never the selected ones, so selection cannot make noise look like clusters.

    Args:
        X: (n, p) rows. Only the diagonal mixtures accept NaN, and the tests then skip incomplete features.
        n_clusters: K. By default the samples are split by 2-means for as long as the rotation test allows.
        method: `"sparse-kmeans"`, or `"mixture"`, which `covariance_type` and `known_labels` also imply.
        covariance_type: The mixture's; `"diag"` by default.
        known_labels: Classes for some samples, as for `PenalizedGaussianMixture`. K is at least their number.
        alpha: The chance of claiming clusters in one Gaussian.
        n_sim: The least number of draws per test.
        n_resamples: The subsamples behind sparse k-means' confidence.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show bars.
    """
    for_mixture = covariance_type is not None or known_labels is not None
    check_choice("method", method := method or METHODS[for_mixture], METHODS)
    check_choice("covariance_type", covariance_type := covariance_type or "diag", COVARIANCE_TYPES)
    if for_mixture and method != "mixture":
        raise ValueError("A covariance type and known labels are for the mixture. Leave the method out, or choose it.")
    if n_clusters is not None:
        check_integer("n_clusters", n_clusters, 1)
    table = as_table(X, device, allow_nan=method == "mixture" and covariance_type in DIAGONAL, min_rows=3)
    data = pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)
    generator, complete = as_generator(random_state, table.values.device), _complete(data)
    options: dict[str, Any] = {
        "random_state": generator.initial_seed(),
        "device": table.values.device,
        "progress": progress,
    }
    min_size = 10 if n_clusters is None else _NEVER
    tree = sigclust_tree(complete, alpha, "rotation", n_sim, split="kmeans", min_size=min_size, **options)
    size = n_clusters or max(tree.n_clusters, _count_classes(known_labels, data))
    if method == "mixture":
        model = _fit_mixture(data, size, covariance_type, known_labels, options)
    else:
        model = (ResampledSparseKMeans(size, n_resamples, **options) if size > 1 else SparseKMeans(1, **options)).fit(
            data
        )
    clusters = membership(model, data, fitted=True)
    features = _features(model, data)
    tests, soft = _tests(complete, tree, model.labels_, alpha, n_sim, options)
    root = tests.iloc[0]
    figures = size, bool(root["significant"]), float(root["pvalue_rotation"]), float(root["pvalue_soft"])
    summary = _summary(root, clusters, features, size, n_clusters is not None or size != tree.n_clusters)
    return Analysis(*figures, summary, clusters, features, tests, model, tree, soft)


def _complete(data: pd.DataFrame) -> np.ndarray:
    values = data.to_numpy()
    whole = ~np.isnan(values).any(0)
    if not whole.any():
        raise ValueError("Every feature has a missing value, and the tests need complete ones. Impute them first.")
    if not whole.all():
        warnings.warn(
            f"The tests use only the {whole.sum()} of {len(whole)} features with no missing value.", stacklevel=3
        )
    return values if whole.all() else values[:, whole]


def _count_classes(known_labels: Any, data: pd.DataFrame) -> int:
    if known_labels is None:
        return 1
    codes, names = encode_labels(per_row(known_labels, "known_labels", data.index, len(data), partial=True))
    return len(names) - (-1 in names.tolist() and not (codes < 0).any())


def _fit_mixture(data: pd.DataFrame, size: int, kind: str, known_labels: Any, options: dict[str, Any]) -> Any:
    # A search pays for the diagonal types. For the others it costs minutes, so they take the default strengths.
    estimator = MixtureSearch if kind in DIAGONAL else PenalizedGaussianMixture
    return estimator(size, covariance_type=kind, **options).fit(data, known_labels=known_labels)


def membership(model: Any, data: pd.DataFrame, fitted: bool = False) -> pd.DataFrame:
    """Return each row's cluster, with a confidence or else the distance to its center."""
    columns = {"cluster": model.labels_ if fitted else model.predict(data)}
    if hasattr(model, "predict_proba"):
        columns["confidence"] = model.predict_proba(data).max(1)
    elif not fitted:
        columns["distance"] = np.asarray(model.transform(data)).min(1)
    else:
        columns["confidence"] = getattr(model, "confidence_", np.ones((len(data), 1))).max(1)
    return pd.DataFrame(columns, data.index).rename_axis("sample")


def feature_importance(model: Any) -> np.ndarray:
    """Return (p,) weights: sparse k-means' own, or the spread of a mixture's standardized means and log variances."""
    model = getattr(model, "best_estimator_", model)
    if hasattr(model, "feature_weights_"):
        return model.feature_weights_
    module, weights = model.module_, np.zeros(model.n_features_in_)
    varying = [module.means / module.reference_variances.sqrt()]
    if model.covariance_type == "diag":
        varying.append(module.variances.log() / 2**0.5)
    spread: Any = sum(module.weights @ (part - module.weights @ part).square() for part in varying)
    weights[to_numpy(model._scaling.kept)] = to_numpy(spread) ** 0.5
    return weights * model.support_


def _features(model: Any, data: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame({"selected": model.support_, "weight": feature_importance(model)})
    if hasattr(model, "selection_frequency_"):
        table["selection_frequency"] = model.selection_frequency_
    for name in pd.unique(pd.Series(model.labels_).sort_values(key=lambda names: names.astype(str))):
        table[f"mean_{name}"] = data[model.labels_ == name].mean().to_numpy()
    table.index = data.columns.rename("feature")
    return table.sort_values(["selected", "weight"], ascending=False, kind="stable")


def _tests(
    values: np.ndarray, tree: SigClustTree, labels: np.ndarray, alpha: float, n_sim: int, options: dict[str, Any]
) -> tuple[pd.DataFrame, SigClustResult | None]:
    records, softs = [], []
    for node in tree.table[tree.table["tested"]].itertuples():
        rows = tree.members[node.node]
        soft, note = _soft(values[rows], tree.splits[node.node], draws_for(node.cutoff, n_sim), options)
        softs.append(soft)
        records.append(
            {
                "test": f"split of node {node.node}" if node.node else "any clusters",
                "kind": "family-wise" if node.node else "exact",
                "n_samples": len(rows),
                "statistic": node.statistic,
                "pvalue_rotation": node.pvalue,
                "pvalue_soft": np.nan if soft is None else soft.pvalue,
                "cutoff": node.cutoff,
                "significant": node.significant,
                "n_sim": node.n_sim,
                "note": note,
            }
        )
    if 1 < len(set(labels)) <= _MOST_PAIRED:
        records += _pairs(values, labels, alpha, n_sim, options)
    return pd.DataFrame(records), softs[0]


def _soft(values: np.ndarray, sides: Any, n_sim: int, options: dict[str, Any]) -> tuple[SigClustResult | None, str]:
    """The soft test only stands beside the verdict, so what goes wrong with it becomes a note."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return sigclust(values, sides, "soft", n_sim, **options), " ".join(str(each.message) for each in caught)
        except ValueError as error:
            return None, f"No soft test: {error}"


def _pairs(values: np.ndarray, labels: Any, alpha: float, n_sim: int, options: dict[str, Any]) -> list[dict[str, Any]]:
    found = {}
    for method in ("rotation", "soft"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These p-values are only descriptive, and a failure leaves a note.
            try:
                found[method] = sigclust_pairs(values, labels, method, n_sim, alpha=alpha, **options)
            except ValueError:
                break
    return [
        {
            "test": f"cluster {pair.group_a} vs {pair.group_b}",
            "kind": "descriptive",
            "n_samples": pair.n_a + pair.n_b,
            "statistic": pair.statistic,
            "pvalue_rotation": pair.pvalue,
            "pvalue_soft": found["soft"]["pvalue"][pair.Index] if "soft" in found else np.nan,
            "n_sim": pair.n_sim,
            "note": pair.note,
        }
        for pair in found.get("rotation", pd.DataFrame()).itertuples()
    ]


def describe_pvalue(pvalue: float, n_sim: int) -> str:
    """Return "p = 0.012", and say so when no smaller value was attainable."""
    return f"p = {pvalue:.2g}" + (f", the least that {n_sim} draws can give" if pvalue <= 1 / (1 + n_sim) else "")


def _summary(root: pd.Series, clusters: pd.DataFrame, features: pd.DataFrame, size: int, given: bool) -> list[str]:
    soft = "" if np.isnan(root["pvalue_soft"]) else f"; soft SigClust: p = {root['pvalue_soft']:.2g}"
    evidence = f"(rotation test: {describe_pvalue(root['pvalue_rotation'], root['n_sim'])}{soft})"
    if root["significant"]:
        lines = [f"The samples split more clearly than one Gaussian would {evidence}."]
    else:
        lines = [f"There is no evidence of clusters: one Gaussian could give these samples {evidence}."]
    if size == 1:
        return lines
    sizes = ", ".join(
        f"cluster {name} has {count}"
        for name, count in clusters["cluster"].value_counts().sort_index(key=lambda names: names.astype(str)).items()
    )
    reason = "as asked" if given else "chosen by significance"
    caution = "" if root["significant"] else " They describe the data and may be noise."
    lines.append(f"{size} clusters, {reason}: {sizes} samples.{caution}")
    lines.append(
        f"{(clusters['confidence'] >= 0.9).sum()} of {len(clusters)} samples have a confidence of at least 90%."
    )
    chosen = features.index[features["selected"]]
    leaders = f", led by {', '.join(map(str, chosen[:5]))}" if len(chosen) else ""
    lines.append(f"{len(chosen)} of {len(features)} features were selected{leaders}.")
    return lines
