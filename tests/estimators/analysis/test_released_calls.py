"""Programs and pickles of the first release. That release wrote the files that are read here."""

import json
import pickle

import numpy as np
import pytest

import torchclust as tc
from tests.helpers import ROOT, blobs, same

X, LABELS = blobs(30, 12, gap=5, shared=0)
QUICK = {"n_sim": 99, "n_resamples": 5, "random_state": 0}


@pytest.fixture(scope="module")
def released():
    return pickle.loads((ROOT / "tests/data/format_1/analysis.pickle").read_bytes())


@pytest.mark.parametrize("case", json.loads((ROOT / "tests/data/released_analyses.json").read_text()))
def test_a_call_that_names_its_method_gives_what_it_gave(case):
    result = tc.analyze(X, **case["arguments"], **QUICK)
    assert (type(result.model).__name__, result.labels.tolist()) == (case["model"], case["labels"])
    assert result.summary[1:] == case["summary"][1:]
    np.testing.assert_allclose(result.features["weight"].sort_index(), case["weights"], atol=1e-3)


def test_a_pickled_analysis_opens(released):
    assert same(released.model.predict(X), LABELS)
    assert (released.n_clusters, released.signature, len(released.markers), released.scan) == (2, [], 0, None)


def test_the_default_keeps_every_attribute_and_column(released):
    result = tc.analyze(X, **QUICK)
    for name in dir(released.model):
        if not name.startswith("_") and hasattr(released.model, name):
            assert np.shape(getattr(result.model, name)) == np.shape(getattr(released.model, name)), name
    for name in ("clusters", "features", "tests"):
        before = list(getattr(released, name))
        assert list(getattr(result, name))[: len(before)] == before
