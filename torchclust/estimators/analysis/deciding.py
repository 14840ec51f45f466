"""The two tests that can decide a verdict, as the rest of an analysis needs to know them."""

from __future__ import annotations

from dataclasses import dataclass

from ...inference.significance.index import MOST_WHOLE_ROWS


@dataclass(frozen=True)
class DecidingTest:
    """How a test is described, and how much effort the tests beside it get.

    Attributes:
        name: The `method` of `sigclust`.
        comparison: What it compares with the rotations, for the methods paragraph.
        outliers_fate: What became of the outliers, for the same paragraph.
        caption: That of its null distribution in the report.
        guide: How to read the report's table of tests.
        most_whole_rows: The most rows at which the tests beside it draw whole data sets.
        most_per_cluster: The most random rows of a cluster that the tests of a pair take, or None for all.
        pair_alpha: The level that those tests need the draws for, or None for the analysis' own.
    """

    name: str
    comparison: str
    outliers_fate: str
    caption: str
    guide: str
    most_whole_rows: int = MOST_WHOLE_ROWS
    most_per_cluster: int | None = None
    pair_alpha: float | None = None


SCAN = DecidingTest(
    "scan",
    comparison="k-means statistics of the leading principal components with those",
    outliers_fate=", left out of the test and the clustering and labelled afterwards",
    caption="The scan test: the clearest grouping of these samples, against those that one Gaussian gives.",
    guide=(
        "The verdict starts from the first row's scan p-value, which says that there is structure and not how many "
        "clusters. The rotation and soft tests see only the best split in two, so they miss groups that lie off the "
        "largest variance."
    ),
    most_whole_rows=100,
    most_per_cluster=500,
    pair_alpha=0.5,  # Descriptive p-values meet no cutoff, so they need none of the draws that Holm's would add.
)

ROTATION = DecidingTest(
    "rotation",
    comparison="the 2-means cluster index with that",
    outliers_fate="",
    caption="The rotation test: the best split of the data, against those of Gaussians with its eigenvalues.",
    guide=(
        "The verdict starts from the first row's rotation p-value, which noisy samples and heavy tails can also make "
        "small. Further splits are held to stricter cutoffs, so that any false split is unlikely."
    ),
)
