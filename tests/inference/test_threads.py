"""Threads stay within torch's setting, and every setting is put back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import torchclust as tc
from torchclust.inference import threads

pytestmark = pytest.mark.usefixtures("restored_threads")


def blas():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def settings():
    with ThreadPoolExecutor(1) as pool:
        return torch.get_num_threads(), pool.submit(torch.get_num_threads).result(), blas()


@pytest.mark.parametrize("allowed", [1, 2, 3])
def test_workers_use_no_more_threads_than_torch_allows(allowed):
    torch.set_num_threads(allowed)
    with threads.torch_threads_lent():
        found = threads.side_by_side(lambda task: (task, threading.get_ident()), range(30))
    assert [task for task, _ in found] == list(range(30))
    workers = {worker for _, worker in found}
    assert len(workers) <= allowed and (threading.get_ident() in workers) == (allowed == 1)
    with threads.threads_to_blas():
        assert max(blas()) <= allowed and settings()[:2] == (1, allowed)  # A thread that starts now is not affected.


def test_settings_come_back_after_an_error():
    torch.set_num_threads(2)
    before = settings()
    with pytest.raises(ZeroDivisionError), threads.blas_threads(1), threads.torch_threads_lent():
        threads.side_by_side(lambda task: 1 / task, range(-9, 9))
    assert settings() == before


def test_fits_on_the_users_own_threads_agree_and_leave_the_settings():
    x = np.random.default_rng(0).standard_normal((9000, 3)) + 3 * (np.arange(9000) % 2)[:, None]

    def fit(_):
        return tc.PenalizedGaussianMixture(2, random_state=0).fit(x).means_

    torch.set_num_threads(1)
    expected = fit(None)
    torch.set_num_threads(2)
    before = settings()
    with ThreadPoolExecutor(3) as pool:
        for means in pool.map(fit, range(6)):
            np.testing.assert_allclose(means, expected, atol=1e-10)
    assert settings() == before
