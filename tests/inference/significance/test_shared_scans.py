"""Small tables that are scanned in one padded batch, and share draws."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest

from torchclust.inference.data.design import Design
from torchclust.inference.data.subsets import Designs, Subset
from torchclust.inference.significance.frames import Frames
from torchclust.inference.significance.scan import scan_pvalues


def pvalues_of(tables, covariates=None):
    places = torch.arange(sum(map(len, tables))).split(list(map(len, tables)))
    known = [None] * len(tables) if covariates is None else map(torch.from_numpy, covariates)
    subsets = [Subset(rows, Design.of(rows, own)) for rows, own in zip(places, known)]
    return np.array(scan_pvalues(torch.from_numpy(np.vstack(tables)), subsets, 199, 0))


def test_each_table_gets_its_own_p_value():
    rng = np.random.default_rng(0)
    tables = [rng.standard_normal((24 + index % 2, 40)) * rng.lognormal(0, index % 3, 40) for index in range(120)]
    for x in tables[:10]:
        x[::2, :10] += 8 * x.std(0).max()
    pvalues = pvalues_of([*tables, np.eye(24, 40), np.ones((9, 40))])
    assert pvalues[:10].max() <= 0.02
    assert kstest(pvalues[10:120], "uniform").pvalue > 0.01
    assert np.isnan(pvalues[120:]).all()


@pytest.mark.parametrize("adjusted", [False, True])
def test_padding_keeps_the_level_at_any_size_and_rank(adjusted):
    rng, tables, covariates = np.random.default_rng(0), [], []
    for n, rank in zip(rng.integers(9, 45, 200), rng.choice([2, 7, 30], 200)):
        covariates.append(rng.normal(size=(n, rng.integers(1, 3))))
        effect = 5 * np.sign(covariates[-1]).dot(np.ones((covariates[-1].shape[1], 30))) * adjusted
        covariates[-1] = np.sign(covariates[-1])
        tables.append(rng.normal(size=(n, rank)) @ rng.normal(size=(rank, 30)) + effect)
    assert kstest(pvalues_of(tables, covariates if adjusted else None), "uniform").pvalue > 0.01


def test_random_frames_are_orthonormal_uniform_and_zero_in_the_padding():
    rows = [torch.zeros(n) for n in (9, 30)]
    designs = Designs.of([Design.of(rows[0]), Design.of(rows[1], torch.arange(30.0)[:, None])], torch.device("cpu"))
    frames = Frames.of(designs, [8, 24]).draw(2000, torch.Generator().manual_seed(0))
    for own, basis, (m, n) in zip(frames, designs.basis.float(), [(8, 9), (24, 30)]):
        assert not own[:, m:].any() and not own[..., n:].any()
        torch.testing.assert_close((own @ own.mT)[:, :m, :m], torch.eye(m).expand(2000, -1, -1), atol=1e-3, rtol=0)
        assert (own @ basis).abs().max() < 1e-3
    # A coordinate of a uniform unit vector in 8 dimensions, scaled to [0, 1], is a Beta(3.5, 3.5).
    assert kstest((frames[0, :, 7, 0] / (8 / 9) ** 0.5 + 1) / 2, "beta", (3.5, 3.5)).pvalue > 0.01
