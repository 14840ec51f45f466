import doctest
import inspect
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import nbinom
from sklearn.base import BaseEstimator
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.helpers import ROOT, same
from tests.pages import PICTURE, TUTORIALS, follow, has_output, shown_outputs
from tests.test_public_api import PINNED

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
NAMES = {name: getattr(tc.estimators, name) for name in tc.estimators.__all__}
ESTIMATORS = [name for name, each in NAMES.items() if inspect.isclass(each) and issubclass(each, BaseEstimator)]


def words(text):
    """Digits can differ between machines."""
    return re.sub(r"-?\d[\d.,]*", "0", text).split()


def followed(page, folder):
    found = follow(page, folder)
    if has_output(page):
        assert list(map(words, found.outputs)) == list(map(words, shown_outputs(page))), "Run make tutorials."
    if page in TUTORIALS:
        assert set(PICTURE.findall(page.read_text())) == {each.name for each in folder.glob("*.png")}
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_runs_without_a_warning(page, tmp_path):
    assert followed(page, tmp_path).has_printed == ("print(" in page.read_text())


def test_the_first_tutorial_finds_the_batch_and_then_the_subtypes(tmp_path):
    names = followed(ROOT / "docs/tutorials/counts.md", tmp_path).names
    first, result, typical = names["first"], names["result"], np.arange(36) != 7
    assert first.associations.query("follows")["annotation"].tolist() == ["run"]
    assert (result.verdict, result.outliers) == ("distinct", ["S08"])
    assert same(result.labels[typical], names["subtype"][typical])
    assert all(int(name.removeprefix("gene")) < 120 for name in result.markers.groupby("cluster").head(2)["feature"])
    assert pd.read_csv(tmp_path / "assigned.csv")["cluster"].tolist() == result.labels.tolist()
    report = (tmp_path / "results/report.html").read_text("utf-8")
    assert all(part in report for part in ("we thinned the counts", *result.references))


def test_the_second_tutorials_penalty_shrinks_less_and_learns_a_useful_strength(tmp_path):
    names = followed(ROOT / "docs/tutorials/penalty.md", tmp_path).names
    lasso, capped = (np.ptp(names[name].means_[:, :21], axis=0).mean() for name in ("lasso", "capped"))
    assert abs(capped - 1.5) < abs(lasso - 1.5) / 2
    assert names["fast"].objective_ == pytest.approx(names["capped"].objective_, abs=1e-3)
    assert names["scores"][-1] > names["scores"][0] + 0.5
    assert names["final"].support_[:21].all()


def test_the_third_tutorials_intervals_hold_the_truth(tmp_path):
    names = followed(ROOT / "docs/tutorials/model.md", tmp_path).names
    assert np.flatnonzero(names["fit"].support_).tolist() == [0, 1, 2, 3]
    best = nbinom.logpmf(names["counts"][:, None], 4, 4 / (4 + names["true_means"])).sum(2).argmax(1)
    assert adjusted_rand_score(names["loaded"].predict(names["counts"]), best) > 0.85  # The true model's own rule.
    truth, intervals = names["true_means"][:: 1 - 2 * names["loaded"].labels_[0]].T.ravel(), names["intervals"]
    assert ((intervals["lower"] < truth) & (truth < intervals["upper"])).mean() > 0.7


@pytest.mark.parametrize("name", [*ESTIMATORS, "analyze", "sigclust"])
def test_the_example_in_the_docstring_is_right(name):
    example = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 1) == (0, True)


def test_every_public_name_has_a_docstring():
    paths = [line.split("(")[0].split(".")[1:] for line in PINNED.read_text().splitlines() if line[10] == "."]
    lacking = []
    for path in paths:
        value = tc
        for name in path:
            value = getattr(value, name)
        if not inspect.getdoc(value):
            lacking.append(".".join(path))
    assert len(paths) > 500
    assert lacking == []


def test_the_manual_builds_strictly(tmp_path):
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    assert "beats_zero" in (tmp_path / "penalties.html").read_text()
    assert "tight_labels" in (tmp_path / "api/estimators.html").read_text()
