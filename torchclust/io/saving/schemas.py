"""What a saved file may hold, and under which names.

A file names each fitted value by the key that is declared here, never by the attribute that holds it. To rename
an attribute, change its entry's value and keep its key. To change a key, add a format and a migration.
"""

from __future__ import annotations

from dataclasses import dataclass

from sklearn import model_selection
from torch import nn
from torch.nn.utils.parametrize import ParametrizationList

from ... import estimators, models, penalties
from ...estimators.cohorts.reference import Reference
from ...estimators.preparation.blocks import BlockPreparation
from ...inference.data.scaling import Scaling
from ...models.penalized import SAVED_FIELDS
from ...penalties.restricted import Restricted


@dataclass(frozen=True)
class Schema:
    """One estimator's part of a file. Its settings are saved under the names of its constructor's arguments.

    Attributes:
        kind: The class.
        fitted: The attribute that holds each fitted value, by that value's key in the file.
    """

    kind: type
    fitted: dict[str, str]


OPTIONAL = {"feature_names_in", "adjustment", "plan", "input_columns", "unobserved"}
OPTIONAL |= {"exceptions", "codes", "count_unit", "sparse_width", "reference"}
"""The fitted values that a fitted estimator may lack."""


def _schema(kind: type, public: str, **private: str) -> Schema:
    """Declare public attributes by their names without the last underscore, and private ones as `key="attribute"`."""
    names = f"n_features_in feature_names_in {public}".split()
    return Schema(kind, {name: f"{name}_" for name in names} | {"columns": "_columns"} | private)


_MIXTURE = "module classes weights support history objective n_iter converged labels plan"
_PRIVATE = {"scaling": "_scaling", "input_columns": "_input_columns", "unobserved": "_unobserved"}
_REFERENCE = {"reference": "_reference"}
_CENTERS = "labels cluster_centers feature_weights support"

SCHEMAS = {
    "PenalizedGaussianMixture": _schema(
        estimators.PenalizedGaussianMixture, f"{_MIXTURE} means mean_support", **_PRIVATE, **_REFERENCE
    ),
    "PenalizedMixture": _schema(estimators.PenalizedMixture, _MIXTURE, **_PRIVATE, **_REFERENCE),
    "MixtureSearch": _schema(
        estimators.MixtureSearch, "best_estimator best_params results n_components labels support n_fits n_iter"
    ),
    "SparseKMeans": _schema(estimators.SparseKMeans, f"{_CENTERS} l1_bound objective results", **_REFERENCE),
    "SparseHierarchical": _schema(
        estimators.SparseHierarchical,
        "labels feature_weights support linkage_matrix objective l1_bound results n_iter converged",
        earlier_weights="_earlier_weights",
        **_REFERENCE,
    ),
    "ResampledSparseKMeans": _schema(
        estimators.ResampledSparseKMeans, f"{_CENTERS} confidence l1_bounds selection_frequency", **_REFERENCE
    ),
    "ConsensusClustering": _schema(
        estimators.ConsensusClustering,
        f"{_CENTERS} n_clusters confidence results selection_frequency l1_bounds markers signature signature_accuracy",
        rule_columns="_rule_columns",
        rule_origin="_rule_origin",
        rule_unit="_rule_unit",
        anchors="_anchors",
        coefficients="_coefficients",
        exceptions="_exceptions",
        partitions="_partitions",
        votes="_votes",
        vote_weights="_vote_weights",
        signature_columns="_signature_columns",
        **_REFERENCE,
    ),
    "PreparedClustering": _schema(
        estimators.PreparedClustering, "preparation adjustment clustering cluster_centers", sparse_width="_sparse_width"
    ),
    "CovariateAdjustment": _schema(
        estimators.CovariateAdjustment,
        "levels steps",
        origin="_origin",
        means="_means",
        effects="_effects",
        varies="_varies",
    ),
    "AutoPreparation": _schema(
        estimators.AutoPreparation,
        "support kind steps set_aside",
        undetected="_undetected",
        typical="_typical",
        function="_function",
        pseudocount="_pseudocount",
        constant="_constant",
        logged="_logged",
        means="_means",
        spreads="_spreads",
        center_rows="_center_rows",
        codes="_codes",
        count_unit="_count_unit",
    ),
    "BlockPreparation": _schema(BlockPreparation, "support blocks weights steps", means="_means", loadings="_loadings"),
    "Preparation": _schema(estimators.Preparation, "support", fill="_fill", center="_center", scale="_scale"),
    "Clip": _schema(estimators.Clip, "support"),
    "Log": _schema(estimators.Log, "support"),
    "DudoitFilter": _schema(estimators.DudoitFilter, "support"),
    "MostVariable": _schema(estimators.MostVariable, "support"),
}

MODULE_FIELDS = SAVED_FIELDS | {"transient_buffers": "_non_persistent_buffers_set"}
"""The private attributes of a module, by their keys in the file. Its public ones are saved under their own names."""

_SPLITTERS = (
    "KFold StratifiedKFold GroupKFold StratifiedGroupKFold ShuffleSplit StratifiedShuffleSplit GroupShuffleSplit "
    "LeaveOneOut LeaveOneGroupOut"
)

RECORDS: dict[str, type] = {"Scaling": Scaling, "Reference": Reference}
RECORDS |= {name: getattr(model_selection, name) for name in _SPLITTERS.split()}
"""Objects that are only their public attributes."""

MODULES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(each for each in vars(nn).values() if isinstance(each, type) and issubclass(each, nn.Module)),
        ParametrizationList,
        *(getattr(penalties, name) for name in penalties.__all__),
        Restricted,
        models.DiagonalMixture,
        models.PrecisionMixture,
        models.FactorMixture,
        models.StudentMixture,
        models.NegativeBinomialMixture,
        models.BernoulliMixture,
        models.RegressionMixture,
        models.BlockMixture,
    )
}
"""The modules that `load` builds without being given their class: this library's, and torch's own layers."""
