"""Small tables that share the scan's draws."""

import numpy as np
import torch
from scipy.stats import kstest

from torchclust.inference.significance import Decomposition
from torchclust.inference.significance.scan import scan_pvalues


def test_each_table_gets_its_own_p_value():
    rng = np.random.default_rng(0)
    tables = [rng.standard_normal((24 + index % 2, 40)) * rng.lognormal(0, index % 3, 40) for index in range(120)]
    for x in tables[:10]:
        x[::2, :10] += 8 * x.std(0).max()
    data = [Decomposition.of(torch.from_numpy(x)) for x in (*tables, np.eye(24))]
    pvalues = np.array(scan_pvalues([*data, None], 199, 0))
    assert pvalues[:10].max() <= 0.02
    assert kstest(pvalues[10:120], "uniform").pvalue > 0.01
    assert np.isnan(pvalues[120:]).all()
