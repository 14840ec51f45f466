"""The methods paragraph of an analysis, with its references. It tells only of the steps that were taken."""

from __future__ import annotations

from dataclasses import dataclass

from ..._version import __version__
from ...inference.partition.consensus import MOST_FITTED, MOST_ROWS
from ..preparation.covariates import FEWEST_SAMPLES
from ..preparation.sheets import listed
from .evidence import Evidence
from .result import Analysis
from .summary import decisive_pair, describe_pvalue, too_few

REFERENCES = {
    "Bi 2012": "Bi, W. (2012). Enhancements of sparse clustering with resampling and considerations on tuning "
    "parameter. PhD thesis, University of Pittsburgh.",
    "Kimes et al. 2017": "Kimes, P. K., Liu, Y., Hayes, D. N. and Marron, J. S. (2017). Statistical significance for "
    "hierarchical clustering. Biometrics 73, 811-821.",
    "Langsrud 2005": "Langsrud, Ø. (2005). Rotation tests. Statistics and Computing 15, 53-60.",
    "Liu et al. 2008": "Liu, Y., Hayes, D. N., Nobel, A. and Marron, J. S. (2008). Statistical significance of "
    "clustering for high-dimension, low-sample size data. Journal of the American Statistical Association 103, "
    "1281-1293.",
    "Pan and Shen 2007": "Pan, W. and Shen, X. (2007). Penalized model-based clustering with application to variable "
    "selection. Journal of Machine Learning Research 8, 1145-1164.",
    "Rousseeuw 1987": "Rousseeuw, P. J. (1987). Silhouettes: a graphical aid to the interpretation and validation of "
    "cluster analysis. Journal of Computational and Applied Mathematics 20, 53-65.",
    "Strehl and Ghosh 2002": "Strehl, A. and Ghosh, J. (2002). Cluster ensembles: a knowledge reuse framework for "
    "combining multiple partitions. Journal of Machine Learning Research 3, 583-617.",
    "Traag et al. 2019": "Traag, V. A., Waltman, L. and van Eck, N. J. (2019). From Louvain to Leiden: guaranteeing "
    "well-connected communities. Scientific Reports 9, 5233.",
    "Witten and Tibshirani 2010": "Witten, D. M. and Tibshirani, R. (2010). A framework for feature selection in "
    "clustering. Journal of the American Statistical Association 105, 713-726.",
    "Xie, Pan and Shen 2008": "Xie, B., Pan, W. and Shen, X. (2008). Penalized model-based clustering with "
    "cluster-specific diagonal covariance matrices and grouped variables. Electronic Journal of Statistics 2, 168-212.",
    "Zhou, Pan and Shen 2009": "Zhou, H., Pan, W. and Shen, X. (2009). Penalized model-based clustering with "
    "unconstrained covariance matrices. Electronic Journal of Statistics 3, 1473-1496.",
}
"""The full reference for each citation."""


@dataclass(frozen=True)
class Wording:
    """A method's words for its `model`, and for its `choice` of the number of clusters."""

    model: str
    choice: str = "was found by splitting them for as long as the test rejected (Kimes et al. 2017)"


@dataclass(frozen=True)
class Protocol:
    """What a result does not tell of how it was made.

    Attributes:
        evidence: The test that decided.
        wording: The method's.
        k_is_given: Whether the user fixed K, directly or through known labels.
        alpha: The test's level.
        seed: The `random_state` that repeats the analysis, or None if that was a generator.
    """

    evidence: Evidence
    wording: Wording
    k_is_given: bool
    alpha: float
    seed: int | None


def write_methods(result: Analysis, protocol: Protocol) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites."""
    sentences = [
        f"We analyzed {len(result.clusters)} samples of {len(result.features)} features with torchclust {__version__}"
        + ("." if protocol.seed is None else f" (seed {protocol.seed})."),
        *result.preparation,
        *_outliers(result, protocol.evidence.test.outliers_fate),
        _test(result, protocol),
        *_clustering(result, protocol),
        _verdict(result),
        *_description(result),
    ]
    paragraph = " ".join(sentences)
    return paragraph, [reference for citation, reference in REFERENCES.items() if citation in paragraph]


def _outliers(result: Analysis, fate: str) -> list[str]:
    if not result.outliers:
        return []
    count = len(result.outliers)
    flagged = f"We flagged {count} {'sample as an outlier' if count == 1 else 'samples as outliers'}"
    return [f"{flagged} ({listed(result.outliers)}){fate}."]


def _test(result: Analysis, protocol: Protocol) -> str:
    evidence, n_sim = protocol.evidence, protocol.evidence.n_draws
    test = f"a {evidence.test.name} test, which compares {evidence.test.comparison}"
    count = len(evidence.tested)
    samples = "the samples" if count == len(result.clusters) else f"{count} of the samples"
    approximate = "" if evidence.is_exact else "; the p-value is approximate"
    return (
        f"We tested whether {samples} come from one Gaussian distribution (Liu et al. 2008) with {test} of {n_sim} "
        f"random rotations of the data (Langsrud 2005). At level {protocol.alpha:g} it "
        f"{'rejected' if result.significant else 'did not reject'} that hypothesis "
        f"({describe_pvalue(result.pvalue, n_sim)}{approximate})."
    )


def _clustering(result: Analysis, protocol: Protocol) -> list[str]:
    if result.n_clusters == 1:
        return ["We report no clusters."]
    count = "was fixed beforehand" if protocol.k_is_given else protocol.wording.choice
    return [
        f"We clustered the samples by {protocol.wording.model}.",
        f"The number of clusters, {result.n_clusters}, {count}.",
    ]


def consensus_wording(result: Analysis) -> Wording:
    """Return the words for the consensus, and for its way to choose K."""
    model = (
        "a consensus (Strehl and Ghosh 2002) of k-means and shared-covariance Gaussian mixtures, fitted to "
        "principal components and neighbour graphs of the samples"
    )
    factors = "the silhouette (Rousseeuw 1987), the root of the voters' agreement"
    if len(result.clusters) - len(result.outliers) > MOST_ROWS:
        model += (
            f" (a sample of {MOST_ROWS}, with each vote extended to all), or where it scored better by a consensus of "
            "hierarchies over the Leiden communities (Traag et al. 2019) of all samples' neighbour graphs"
        )
        factors = "the root of the silhouette (Rousseeuw 1987), the graph's modularity, the voters' agreement"
    elif result.n_clusters > MOST_FITTED:
        model += f", and beyond {MOST_FITTED} clusters of hierarchies by Ward's rule and by those graphs' links"
    if len(result.by_k) == 1:
        return Wording(model, "was the only one tried")
    choice = (
        f"was chosen from {result.by_k['k'].min()} to {result.by_k['k'].max()} by the product of {factors} "
        "and the gaps between clusters, unless wide gaps parted all clusters of a larger number, "
        f"and it won {result.by_k['stability'][result.by_k['selected']].iloc[0]:.0%} of resamples"
    )
    return Wording(model, choice)


def _verdict(result: Analysis) -> str:
    if len(result.clusters) < FEWEST_SAMPLES:
        return too_few(len(result.clusters))
    if result.verdict == "none":
        caution = ", so the clusters only describe them" * (result.n_clusters > 1)
        return f"These samples give no evidence of groups{caution}."
    measured = ""
    if (pair := decisive_pair(result)) is not None:
        measured = (
            f" (the closest clusters across the clearest division lay {pair.gap:.1f} standard deviations apart along "
            f"a leave-one-out discriminant, where a gap needs {pair.needed:.1f})"
        )
    if result.verdict == "distinct":
        return f"A gap divided the samples into at least two distinct groups{measured}."
    return f"No gap divided the samples{measured}, so the structure may be a gradient or overlapping groups."


def _description(result: Analysis) -> list[str]:
    if result.n_clusters == 1:
        return []
    size = len(result.signature)
    sentences = [
        "We ranked markers by moderated effect size, and give them no p-values because the clusters were found in the "
        "same data.",
        f"A nearest-centroid rule on {size} {'feature' if size == 1 else 'features'} reproduced the clusters in "
        f"{result.signature_accuracy:.0%} of the samples under cross-validation.",
    ]
    if result.survival is not None:
        sentences.append(
            "We estimated each cluster's survival by the Kaplan-Meier method, and compared the clusters by the "
            f"log-rank test (chi-square {result.survival.statistic:.3g} on {result.survival.degrees_of_freedom} "
            f"degrees of freedom, p = {result.survival.pvalue:.2g})."
        )
    if result.associations["strength"].notna().any():
        sentences.append(
            "We compared the clusters with the samples' annotations by Cramér's V, or for amounts by the correlation "
            "ratio of the ranks, with p-values by permutation."
        )
    return sentences
