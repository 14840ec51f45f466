import numpy as np
import pytest

from torchclust import datasets


def test_golub(golub):
    assert golub.data.shape == (38, 3051)
    assert golub.data.columns.is_unique
    assert golub.target.value_counts().to_dict() == {"ALL-B": 19, "AML": 11, "ALL-T": 8}


def test_simulations_have_the_papers_moments():
    small = np.concatenate([datasets.make_xie(4, random_state=seed).data[80:, :21] for seed in range(20)])
    assert (small.mean(), small.std()) == pytest.approx((1.5, 2), abs=0.07)
    assert datasets.make_xie_grouped(5, random_state=0).informative.sum() == 15
    assert datasets.make_bi(0.8, random_state=0).data[:, :50].reshape(3, -1).mean(1) == pytest.approx(
        [-0.8, 0, 0.8], abs=0.1
    )
    assert datasets.make_huang(30, 2, n_samples=5000, n_features=3, random_state=0).data.var(0) == pytest.approx(
        [30, 30, 1], rel=0.1
    )
    zhou = datasets.make_zhou(("compound", "ar1"), n_samples=20_000, random_state=0)
    assert [np.corrcoef(zhou.data[zhou.target == k, :3].T)[0, 2] for k in (0, 1)] == pytest.approx(
        [0.6, 0.36], abs=0.03
    )
