"""The tests that the verdict does not use run when they are first asked for."""

import copy
import dataclasses
import gc
import pickle
import weakref

import pandas as pd
import pytest
import torch

import torchclust as tc
from tests.helpers import blobs, training_habits
from torchclust.estimators.significance import splits
from torchclust.inference.significance import tree

QUICK = {"n_sim": 39, "n_resamples": 3, "random_state": 0, "prepare": None}


def rows():
    return blobs(36, 30, k=3, gap=7)[0]


@pytest.fixture
def index_tests(monkeypatch):
    """The tests of the cluster index that have run."""
    calls, run = [], splits.index_test
    for module in (splits, tree):
        monkeypatch.setattr(module, "index_test", lambda *given, **named: calls.append(1) or run(*given, **named))
    return calls


def test_each_runs_once_and_only_when_it_is_read(index_tests):
    result = tc.analyze(rows(), 3, **QUICK)
    assert "scan test" in result.summary[0] and "scan test" in result.methods and "distinct" in repr(result)
    assert len(index_tests) == 0
    assert result.tree.table["tested"].sum() == 1
    assert len(index_tests) == 1
    assert result.pvalue_soft == result.soft.pvalue
    assert len(index_tests) == 2
    assert result.tests is result.tests
    assert len(index_tests) == 2 + 2 * 3


@pytest.mark.parametrize("method", ["consensus", "sparse-kmeans"])
def test_they_do_not_depend_on_what_happens_before_they_are_read(method):
    expected = tc.analyze(rows(), method=method, **QUICK).tests
    with torch.inference_mode():
        result = tc.analyze(x := rows(), method=method, **QUICK)
    x[:], result.model.labels_[:] = 0, 0
    result.pairs["verdict"] = "changed"
    with training_habits():
        assert result.pvalue_soft == expected["pvalue_soft"][0]
        pd.testing.assert_frame_equal(result.tests, expected)


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, dataclasses.replace, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_copies_and_pickles_hold_every_field_and_let_go_of_the_rows(twin):
    result = tc.analyze(rows(), 3, **QUICK)
    held = weakref.ref(result._side_tests)
    assert set(vars(twin(result))) == {each.name for each in dataclasses.fields(result)}
    gc.collect()
    assert held() is None
