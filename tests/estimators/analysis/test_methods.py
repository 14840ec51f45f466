import re

import numpy as np
import pandas as pd
import pytest

import torchclust as tc
from tests.helpers import blobs, noisy
from torchclust.estimators.analysis.methods import REFERENCES

QUICK = {"n_sim": 39, "n_resamples": 3, "random_state": 7}
CITATION = re.compile(r"\(([A-Z][\w ,.]+ \d{4})\)")


def test_the_paragraph_gives_this_analysis_steps_and_figures():
    sheet = pd.DataFrame({"batch": np.repeat(["a", "b"], 12), "treated": [0, 1] * 12})
    rates = np.random.default_rng(0).lognormal(4, 1, 200) * np.where(
        sheet[["treated"]].to_numpy() & (np.arange(200) < 40), 4, 1
    )
    result = tc.analyze(np.random.default_rng(0).poisson(rates), annotations=sheet, adjust_for="batch", **QUICK)
    gap = result.pairs["gap"].item()
    for part in (
        f"24 samples of 200 features with torchclust {tc.__version__} (seed 7)",
        "We scaled each sample to a total of",
        "We adjusted each feature for 'batch'",
        "For the test alone, we thinned",
        f"{len(result.scan.null_distribution)} random rotations",
        f"it rejected that hypothesis (p = {result.pvalue:.2g}",
        "the p-value is approximate",
        "The number of clusters, 2, was chosen from 2 to 8",
        f"lay {gap:.1f} standard deviations apart",
        "A gap divided",
        "Cramér's V",
    ):
        assert part in result.methods
    assert "outlier" not in result.methods


def test_noise_gets_no_word_of_markers_or_of_a_method_that_found_nothing():
    result = tc.analyze(np.random.default_rng(0).normal(size=(20, 50)), **QUICK)
    assert result.verdict == "none"
    assert "did not reject" in result.methods
    assert not re.search("consensus|marker|approximate|annotations", result.methods)
    assert [each[:4] for each in result.references] == ["Lang", "Liu,"]


@noisy
@pytest.mark.parametrize(
    ("options", "present", "absent"),
    [
        ({"n_clusters": 3}, "3, was fixed beforehand", "silhouette"),
        ({"method": "sparse-kmeans"}, "each of 3 subsamples (Bi 2012)", "scan"),
        ({"covariance_type": "tied_diag"}, "(Kimes et al. 2017)", "Xie"),
        ({"known_labels": [0, 1] + [None] * 58}, "(Xie, Pan and Shen 2008), given the classes", "consensus"),
    ],
)
def test_each_method_is_named_and_every_citation_has_its_reference(options, present, absent):
    result = tc.analyze(blobs(gap=7)[0], **options, **QUICK)
    assert present in result.methods
    assert absent not in result.methods
    assert result.references == sorted(REFERENCES[each] for each in CITATION.findall(result.methods))


@noisy
def test_the_seed_that_it_states_repeats_an_unseeded_analysis():
    x = blobs(30, gap=2)[0]
    first = tc.analyze(x, n_sim=39, n_resamples=3)
    second = tc.analyze(x, n_sim=39, n_resamples=3, random_state=int(re.search(r"seed (\d+)", first.methods)[1]))
    np.testing.assert_array_equal(second.scan.null_distribution, first.scan.null_distribution)
    assert second.methods == first.methods
    assert "seed" not in tc.analyze(x, **QUICK | {"random_state": np.random.default_rng(0)}).methods


@noisy
def test_outliers_are_named_and_not_counted_among_the_tested():
    x = blobs(40, 30, gap=7)[0]
    x[5] += 30 * np.random.default_rng(0).normal(size=30)
    methods = tc.analyze(pd.DataFrame(x).add_prefix("s", axis=0), **QUICK).methods
    assert "1 sample as an outlier ('s5'), left out" in methods
    assert "whether 39 of the samples" in methods


def test_the_vote_of_many_rows_is_stated(many_rows):
    assert "Leiden communities (Traag et al. 2019)" in tc.analyze(blobs(120, gap=7)[0], 2, **QUICK).methods
