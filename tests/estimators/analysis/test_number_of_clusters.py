"""How many clusters `analyze` finds: small groups, many groups, many rows, and what it says when it is unsure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import counts, expression, same, triplicates
from torchclust.estimators.analysis import evidence
from torchclust.estimators.analysis.samples import Samples

QUICK = {"n_sim": 99, "n_resamples": 2, "random_state": 0}


def raised(sizes, shifts, p=300, seed=0):
    """Groups of these sizes, each raised on 20 features of its own."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = np.random.default_rng(seed).normal(8, 1, (len(labels), p))
    x[:, : 20 * len(sizes)] += (np.eye(len(sizes)) * shifts).repeat(20, 1)[labels]
    return x, labels


def words(n_topics, seed=0, n=300):
    """Short texts of unequal lengths, in which each topic favours some words."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % n_topics
    rates = np.where(rng.random((n_topics, 1500)) < 0.07, 8, 1) / (np.arange(1500) + 10)
    return rng.poisson((rates / rates.sum(1, keepdims=True))[labels] * rng.lognormal(3.8, 0.6, (n, 1))), labels


@pytest.mark.parametrize(
    ("sizes", "shifts"), [([147, 3], [0, 4]), ([194, 3, 3], [0, 5, 5]), ([50, 50, 50, 4], [2, 2, 2, 4])]
)
def test_small_far_groups_are_clusters(sizes, shifts):
    x, labels = raised(sizes, shifts)
    result = tc.analyze(x, max_clusters=6, **QUICK)
    assert result.verdict == "distinct"
    assert same(result.labels, labels)


@pytest.mark.parametrize(("sizes", "shifts"), [([200, 200, 190, 5], [2, 2, 2, 4]), ([594, 6], [0, 5])])
def test_among_many_rows_each_counts_in_the_test_and_the_vote(sizes, shifts, many_rows):
    x, labels = raised(sizes, shifts, p=100)
    result = tc.analyze(x, max_clusters=6, **QUICK)
    assert (result.verdict, len(result.scan.labels)) == ("distinct", len(x))
    assert same(result.labels, labels)


def test_a_graph_that_misplaces_a_few_rows_does_not_overrule_the_models():
    x, labels = raised([1000, 1000, 900, 10], [2, 2, 2, 4])
    model = tc.ConsensusClustering(4, max_clusters=2, n_resamples=1, random_state=5)
    assert same(model.fit_predict(tc.AutoPreparation().fit_transform(x)), labels)


def test_the_scan_in_blocks_holds_its_level_and_finds_what_one_block_would_miss(many_rows):
    def rejects(seed, apart=0.0, df=None, n=600):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(n, 8)) + apart * np.outer(np.arange(n) % 2, np.eye(8)[0])
        x = x if df is None else x * np.sqrt(df / rng.chisquare(df, (n, 1)))

        samples = Samples.of(pd.DataFrame(x), None, None, "cpu")
        return (
            evidence.Tester(samples, 0.05, 2, {"random_state": seed, "device": "cpu", "progress": False})
            .scan()
            .significant
        )

    assert sum(rejects(seed) for seed in range(20)) <= 3
    assert sum(rejects(seed, df=5) for seed in range(10)) <= 1
    assert sum(rejects(seed, 2.2) for seed in range(10)) >= 8 > sum(rejects(seed, 2.2, n=100) for seed in range(10))


def test_thirty_groups_need_no_option_and_their_levels_are_kept():
    x, labels = raised([5] * 30, 4, p=600)
    result = tc.analyze(x, **QUICK)
    assert same(result.labels, labels)
    assert list(result.levels) == result.by_k["k"].tolist() == result.levels.nunique().tolist()
    np.testing.assert_array_equal(result.levels[30], result.labels)
    assert "unsettled" not in " ".join(result.summary)


def test_groups_too_many_for_the_range_to_reach_by_steps_are_found(many_rows, monkeypatch):
    monkeypatch.setattr("torchclust.inference.partition.levels.MOST_SUMMARIZED", 720)
    rng, labels = np.random.default_rng(0), np.arange(720) % 60
    x = rng.normal(size=(720, 60)) + 15 * np.eye(60)[labels]
    assert same(tc.ConsensusClustering(max_clusters=None, n_resamples=1, random_state=0).fit_predict(x), labels)


def test_copies_among_many_rows_stay_together(many_rows, monkeypatch):
    monkeypatch.setattr("torchclust.inference.partition.neighbours.MOST_COMMUNITIES", 8)
    rng, labels = np.random.default_rng(0), np.arange(300) % 3
    x = (rng.normal(size=(12, 5)) + 20 * np.eye(5)[labels[:12]])[np.arange(300) % 12]
    assert same(tc.ConsensusClustering(3, max_clusters=3, n_resamples=1, random_state=0).fit_predict(x), labels)


def test_a_pvalue_near_the_level_leaves_the_number_unsettled():
    x = expression(shift=0)[0]
    pvalue = tc.analyze(x, **QUICK).pvalue
    said = ["is unsettled whether" in " ".join(tc.analyze(x, alpha=pvalue / by, **QUICK).summary) for by in (1.5, 5)]
    assert said == [True, False]


def test_a_limit_is_kept_and_stated():
    x = raised([6] * 6, 3)[0]
    with pytest.warns(UserWarning, match="Raise max_clusters"):
        result = tc.analyze(x, max_clusters=5, **QUICK)
    assert result.by_k["k"].max() == 5
    assert "K is capped at 4: the samples allow no more" in " ".join(tc.analyze(triplicates()[0], **QUICK).summary)
    with pytest.warns(UserWarning, match="max_clusters caps them at 2"):
        assert tc.analyze(raised([20] * 3, 4)[0], max_clusters=2, method="sparse-kmeans", **QUICK).n_clusters == 2
    with pytest.raises(ValueError, match="above max_clusters"):
        tc.analyze(x, 6, max_clusters=5)


def test_an_unsettled_number_is_called_so():
    rng = np.random.default_rng(2)
    angles = rng.uniform(0, 2 * np.pi, 60)  # A ring can be cut into any number of arcs.
    x = np.c_[np.cos(angles), np.sin(angles)] @ rng.normal(size=(2, 50)) + rng.normal(0, 0.3, (60, 50))
    assert "The number of clusters is unsettled" in " ".join(tc.analyze(x, **QUICK).summary)


def test_the_picture_of_levels_has_a_bar_for_each_cluster():
    result = tc.analyze(expression()[0], **QUICK)
    bars = tc.plot.levels(result, Figure().subplots(), most=3).patches
    assert [bar.get_height() for bar in bars[:2]] == [10, 10]
    assert (len(bars), sum(bar.get_height() for bar in bars)) == (2 + 3 + 4, 3 * 20)


def test_topics_of_text_are_found_and_one_topic_is_none():
    x, labels = words(3)
    result = tc.analyze(sparse.csr_array(x), max_clusters=6, **QUICK)
    assert result.model.preparation_.kind_ == "sparse counts"
    assert adjusted_rand_score(labels, result.labels) > 0.8
    assert adjusted_rand_score(labels[:50], result.model.predict(x[:50])) > 0.8
    verdicts = [tc.analyze(words(1, seed, 120)[0], max_clusters=2, **QUICK).verdict for seed in range(6)]
    assert verdicts.count("none") >= 5


@pytest.mark.filterwarnings("ignore:The clusters follow")
def test_a_large_sparse_matrix_is_reduced_and_its_model_takes_whole_rows(monkeypatch, tmp_path):
    for name in ("MAX_DENSIFIED", "ANALYSED_CELLS"):
        monkeypatch.setattr(f"torchclust.estimators.analysis.annotated.{name}", 20 * 100)
    x, labels = counts(fold=6, depth=1)
    x = sparse.csr_matrix(x[:, ::-1])
    result = tc.analyze(x, **QUICK)
    assert "We kept the 100 most variable of 400" in result.preparation[0]
    assert result.signature == result.signature_columns
    assert result.features["mean_0"][399] == pytest.approx(x[result.labels == 0, 399].mean())
    tc.save(result.model, tmp_path / "model")
    assert same(tc.load(tmp_path / "model").predict(x.tocoo()), labels)
    with pytest.raises(ValueError, match="399 features"):
        result.model.predict(x[:, 1:])
