"""The process's warning filters are the user's."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import torchclust as tc
from tests.helpers import ROOT, blobs
from torchclust._warnings import held_warnings, warn


def test_only_the_command_touches_the_filters():
    uses = re.compile(r"^\s*(import warnings|from warnings )", re.MULTILINE)
    found = {
        path.relative_to(ROOT).parts[1:] for path in ROOT.glob("torchclust/**/*.py") if uses.search(path.read_text())
    }
    assert found == {("_warnings.py",), ("cli", "notes.py")}


def test_a_thread_holds_back_only_its_own_warnings():
    with held_warnings() as held, pytest.warns(UserWarning, match="other") as shown, ThreadPoolExecutor(1) as pool:
        warn("own")
        pool.submit(warn, "other").result()
    assert (list(map(str, held)), len(shown)) == (["own"], 1)


def test_analyses_in_threads_leave_the_filters_as_they_were():
    x = blobs(30, 40, gap=8)[0]
    x[::2, :3] = np.nan
    x.flags.writeable = False

    def run(seed):
        return tc.analyze(x, n_sim=99, n_resamples=5, random_state=seed).tests

    run(0)  # Libraries add filters when they are imported.
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(4)))
    assert warnings.filters == before
