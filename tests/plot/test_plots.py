import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram
from scipy.stats import zscore
from sklearn.decomposition import PCA

import torchclust as tc
from tests.helpers import blobs, counts, mixture, noisy

X, LABELS = blobs(60, 20, gap=8, shared=0)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def test_the_null_and_the_observed_index(ax):
    result = tc.sigclust(X, n_sim=50, random_state=0)
    assert tc.plot.null_distribution(result, ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == result.statistic
    assert sum(bar.get_height() for bar in ax.patches) == 50


def test_eigenvalues_and_noise(ax):
    result = tc.sigclust(X, n_sim=20, random_state=0)
    np.testing.assert_allclose(
        tc.plot.eigenvalues(result, ax).lines[0].get_ydata(), np.linalg.eigvalsh(np.cov(X.T))[::-1]
    )
    peak = tc.plot.noise(X, result, Figure().subplots()).lines[0].get_ydata().max()
    assert peak == pytest.approx((2 * np.pi * result.noise_variance) ** -0.5, rel=0.01)


@pytest.mark.parametrize("split", ["ward", "kmeans"])
def test_the_dendrogram_labels_each_tested_node(ax, split):
    tree = tc.sigclust_tree(X, n_sim=50, split=split, random_state=0)
    shown = sorted(text.get_text() for text in tc.plot.dendrogram(tree, ax).texts if "p =" in text.get_text())
    assert shown == sorted(f"p = {value:.2g}" for value in tree.table["pvalue"].dropna())


@noisy
@pytest.mark.parametrize("estimator", [tc.SparseKMeans(random_state=0), tc.MixtureSearch((1, 2), random_state=0)])
def test_features_and_tuning(ax, estimator):
    estimator.fit(X)
    assert {label.get_text() for label in tc.plot.feature_weights(estimator, ax, top=3).get_yticklabels()} == set("012")
    assert tc.plot.heatmap(X, estimator, Figure().subplots(), top=3).images[0].get_array().shape == (3, 60)
    marked = tc.plot.tuning_curve(estimator, Figure().subplots()).collections[-1].get_offsets()[0, 0]
    assert marked == getattr(estimator, "l1_bound_", None) or marked == estimator.best_params_["mean_strength"]


def test_samples(ax):
    first, second = (points.get_offsets()[:, 0] for points in tc.plot.components(X, LABELS, ax).collections)
    assert first.max() < second.min() or second.max() < first.min()
    bands = tc.plot.confidence(mixture().fit(X), X, Figure().subplots()).patches
    assert bands[0].get_data().values.sum() == pytest.approx(30)


def test_the_gap_and_the_ringed_samples(ax):
    result = tc.analyze(X, 2, prepare=None, n_sim=99, n_resamples=2, random_state=0)
    bars = [[bar for bar in each if bar.get_height()] for each in tc.plot.gap(result, ax=ax).containers]
    assert [sum(bar.get_height() for bar in each) for each in bars] == [30, 30]
    assert bars[0][-1].get_x() + 4 < bars[1][0].get_x()
    with pytest.raises(ValueError, match="no pair"):
        tc.plot.gap(result, (0, 7))
    ringed = tc.plot.components(X, LABELS, Figure().subplots(), marked=np.arange(60) == 9)
    assert [text.get_text() for text in ringed.texts] == ["9"]


def test_the_network_draws_the_strongest_edges(ax):
    fit = mixture("full").fit(X)
    assert len(tc.plot.network(fit, 1, ax, top=7).collections[0].get_segments()) == 7
    with pytest.raises(ValueError, match="no cluster 5"):
        tc.plot.network(fit, 5)


def test_a_consensus_shows_its_scores_and_its_signature_on_the_prepared_scale(ax):
    x = counts(fold=4)[0]
    result = tc.analyze(x, n_sim=99, n_resamples=2, random_state=0)
    np.testing.assert_allclose(tc.plot.tuning_curve(result.model, ax).lines[0].get_ydata(), result.by_k["score"])
    image = tc.plot.heatmap(x, result.model, Figure().subplots(), columns=[399]).images[0].get_array()[0]
    values = result.model.prepare(x)[np.argsort(result.labels, kind="stable"), 399]
    np.testing.assert_allclose(image, (values - values.mean()) / values.std(ddof=1))
    assert tc.plot.null_distribution(result.scan, Figure().subplots()).lines[0].get_xdata()[0] == result.scan.statistic


def test_a_hierarchy_is_drawn_over_its_rows_in_the_order_of_its_leaves(ax):
    fit = tc.SparseHierarchical(2, [1.2, 1.6], random_state=0).fit(X)
    tree, cells = tc.plot.hierarchy(X, fit, ax, top=1).child_axes
    drawn, column = dendrogram(fit.linkage_matrix_, no_plot=True), np.asarray(X)[:, fit.feature_weights_.argmax()]
    np.testing.assert_allclose(cells.images[0].get_array()[0], zscore(column, ddof=1)[drawn["leaves"]])
    expected = sorted(
        zip((np.array(drawn["icoord"]) / 10 - 0.5).tolist(), drawn["dcoord"]), key=lambda each: each[1][1]
    )
    for axes in (tree, tc.plot.dendrogram(fit, Figure().subplots())):
        np.testing.assert_allclose(np.transpose(axes.collections[0].get_segments(), (0, 2, 1)), expected)
    assert tc.plot.tuning_curve(fit, Figure().subplots()).get_ylabel() == "gap"


def test_a_marked_sample_is_projected_on_the_components_of_the_others():
    x = np.random.default_rng(0).normal(size=(20, 50))
    x[3] *= 30
    ax = tc.plot.components(x, np.zeros(20), Figure().subplots(), marked=np.arange(20) == 3)
    expected = PCA(2).fit(np.delete(x, 3, 0)).transform(x)
    np.testing.assert_allclose(abs(np.asarray(ax.collections[0].get_offsets())), abs(expected), atol=1e-8)


def test_an_analysis_stands_for_its_model_and_is_drawn_as_it_was_adjusted():
    batch = np.arange(60) // 30
    x = X + 50 * batch[:, None]
    result = tc.analyze(x, 2, prepare=None, adjust_for=batch, n_sim=39, n_resamples=3, random_state=0)
    adjusted = np.asarray(result.model.prepare(x, batch))
    ax = tc.plot.components(x, result, Figure().subplots(), adjust_for=batch)
    expected = PCA(2).fit_transform(adjusted)[result.labels == 0]
    np.testing.assert_allclose(abs(np.asarray(ax.collections[0].get_offsets())), abs(expected), atol=1e-6)
    drawn = tc.plot.heatmap(x, result, Figure().subplots(), adjust_for=batch).images[0].get_array()
    by_hand = tc.plot.heatmap(result.model.prepare(x, batch), result.model.clustering_, Figure().subplots())
    np.testing.assert_array_equal(drawn, by_hand.images[0].get_array())
    assert tc.plot.null_distribution(result, Figure().subplots()).lines[0].get_xdata()[0] == result.scan.statistic
    for plot in (tc.plot.tuning_curve, tc.plot.feature_weights, tc.plot.confidence):
        assert plot(result, ax=Figure().subplots()).has_data()
    with pytest.raises(ValueError, match="adjust_for"):
        tc.plot.components(x, LABELS, adjust_for=batch)
