import numpy as np
import pytest
from scipy.stats import contingency, f_oneway, fisher_exact

from torchclust.inference.significance.association import association


def test_categories_get_cramers_v_and_fishers_pvalue():
    clusters, values = np.repeat([0, 1], 10), np.repeat([0, 1, 0, 1], [8, 2, 3, 7])
    table = contingency.crosstab(clusters, values).count
    strength, pvalue = association(clusters, values, np.random.default_rng(0))
    assert strength == pytest.approx(contingency.association(table))
    assert pvalue == pytest.approx(fisher_exact(table).pvalue, abs=0.01)


def test_amounts_get_the_correlation_ratio_and_the_pvalue_of_an_analysis_of_variance():
    clusters = np.arange(90) % 3
    values = np.random.default_rng(0).normal(size=90) + 0.2 * clusters
    expected = f_oneway(*(values[clusters == each] for each in range(3)))
    strength, pvalue = association(clusters, values, np.random.default_rng(0))
    assert strength**2 == pytest.approx(2 * expected.statistic / (2 * expected.statistic + 87))
    assert pvalue == pytest.approx(expected.pvalue, abs=0.02)
