import doctest
import inspect
import re
import subprocess
import sys
from decimal import Decimal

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


NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def agrees(found, shown):
    """The words must match. Machines round differently, so a number may be off by 2%, or in its last decimal."""
    if NUMBER.sub("0", found).split() != NUMBER.sub("0", shown).split():
        return False
    for own, other in zip(NUMBER.findall(found), NUMBER.findall(shown)):
        place = Decimal(other := other.replace(",", "")).as_tuple().exponent
        if float(own.replace(",", "")) != pytest.approx(float(other), rel=0.02, abs=1.01 * 10.0**place * (place < 0)):
            return False
    return True


def test_a_wrong_number_in_a_page_is_noticed():
    assert agrees("p = 0.012 on 1,001 genes, 3e-05", "p = 0.013 on  1,000 genes, 4e-05")
    assert not any(agrees("2 clusters, 0.51", each) for each in ("3 clusters, 0.51", "2 clusters, 0.54", "2 of 0.51"))


def followed(page, folder):
    found = follow(page, folder)
    if has_output(page):
        for own, shown in zip(found.outputs, shown_outputs(page), strict=True):
            assert agrees(own, shown), f"Run make tutorials. The page shows\n{shown}and the code prints\n{own}"
    if page in TUTORIALS:
        assert set(PICTURE.findall(page.read_text())) == {each.name for each in folder.glob("*.png")}
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_runs_without_a_warning(page, tmp_path):
    assert followed(page, tmp_path).has_printed == ("print(" in page.read_text())


def test_the_first_tutorial_finds_the_batch_and_then_the_subtypes_in_both_cohorts(tmp_path):
    names = followed(ROOT / "docs/tutorials/counts.md", tmp_path).names
    first, result, typical = names["first"], names["result"], np.arange(36) != 7
    assert first.associations.query("follows")["annotation"].tolist() == ["run"]
    assert (result.verdict, result.outliers) == ("distinct", ["S08"])
    assert same(result.labels[typical], names["subtype"][typical])
    assert all(int(name.removeprefix("gene")) < 120 for name in result.markers.groupby("cluster").head(2)["feature"])
    subtype_of = dict(zip(result.labels[typical], names["subtype"][typical]))
    assert pd.read_csv(tmp_path / "assigned.csv")["cluster"].map(subtype_of).tolist() == names["later"].tolist()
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
    assert adjusted_rand_score(names["fit"].labels_, best) > 0.85  # The true model's own rule.
    assert adjusted_rand_score(names["loaded"].predict(names["uneven"], given=names["given"]), names["truth"]) > 0.85
    truth, intervals = names["true_means"][:: 1 - 2 * names["search"].labels_[0]].T.ravel(), names["intervals"]
    assert ((intervals["lower"] < truth) & (truth < intervals["upper"])).mean() > 0.7


@pytest.mark.parametrize("name", [*ESTIMATORS, "analyze", "assign", "replicate", "sigclust"])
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
    assert "<code>python -m benchmarks.speed em</code>" in (tmp_path / "speed.html").read_text()
    assert "tight_labels" in (tmp_path / "api/estimators.html").read_text()
