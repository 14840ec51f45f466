import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchclust as tc
from tests.helpers import ROOT, groups
from torchclust.cli import main

THREE = np.arange(36) % 3
X = groups(THREE, shift=4)
SHEET = pd.DataFrame(
    {"kind": np.array(["a", "b", "<c>"])[THREE], "plate": THREE, "t": np.arange(36) + 20.0 * THREE, "e": 1}, X.index
)
QUICK = {"n_sim": 39, "n_resamples": 2, "random_state": 0}


@pytest.fixture(scope="module")
def result():
    return tc.analyze(X, annotations=SHEET, survival=("t", "e"), **QUICK)


def new_axes():
    return Figure().subplots()


def test_python_writes_the_files_of_the_command(result, tmp_path, no_pictures):
    X.to_csv(tmp_path / "x.csv"), SHEET.to_csv(tmp_path / "sheet.csv")
    options = f"--annotations {tmp_path}/sheet.csv --survival t e --n-sim 39 --resamples 2 --out {tmp_path}/command"
    assert main(["analyze", str(tmp_path / "x.csv"), *options.split()]) == 0
    tc.write_report(pickle.loads(pickle.dumps(result)), tmp_path / "python")
    files = [sorted((tmp_path / name).iterdir()) for name in ("command", "python")]
    assert [each.name for each in files[0]] == [each.name for each in files[1]]
    for first, second in zip(*files):
        if first.suffix == ".csv":
            pd.testing.assert_frame_equal(pd.read_csv(first), pd.read_csv(second))
    assert json.loads((tmp_path / "python/summary.json").read_text())["pvalue_log_rank"] == result.survival.pvalue
    np.testing.assert_array_equal(tc.load(tmp_path / "python/model.safetensors").predict(X), result.labels)


def test_the_page_opens_with_one_sentence_and_says_each_thing_once(result, tmp_path):
    page = tc.write_report(result, tmp_path).read_text()
    assert re.search(r"<p[^>]*>(.*?)</p>", page)[1] == "The 36 samples form 3 distinct clusters."
    for group in range(3):
        markers = re.search(rf"Cluster {result.labels[group]}: 12 samples, high in (.*?)</li>", page)[1].split(", ")
        assert len(markers) == 5 and set(markers) <= set(X.columns[15 * group : 15 * group + 15])
    assert result.associations["follows"].sum() == 2 and page.count("adjust for it") == 1
    assert all(text in page for text in ("Clusters by kind", "<th>&lt;c&gt;</th>", "consensus matrix", "Kaplan-Meier"))


def test_the_pictures_show_the_right_numbers(result):
    order = np.argsort(result.labels, kind="stable")
    matrix = tc.plot.consensus(result, new_axes()).images[0].get_array()
    np.testing.assert_allclose(matrix, result.labels[order, None] == result.labels[order], atol=0.3)
    strips = tc.plot.heatmap(X, result, new_axes(), annotations=SHEET[["kind"]][::-1]).child_axes[0].images[0]
    assert (pd.factorize(pd.Series(map(tuple, strips.get_array()[0].tolist())))[0] == np.arange(36) // 12).all()
    curve = tc.plot.survival(result, new_axes()).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), np.linspace(1, 0, 13), atol=1e-12)


def test_many_clusters_are_named_on_the_map_where_they_lie():
    labels = np.arange(50) % 10
    found = tc.analyze(groups(labels, p=150, shift=4), 10, max_clusters=10, **QUICK)
    ax = tc.plot.sample_map(found, new_axes())
    assert [each.get_text() for each in ax.texts] == list("0123456789")
    for text, points in zip(ax.texts, ax.collections):
        assert list(text.get_position()) in points.get_offsets().tolist()


def test_warnings_reach_a_report_from_python(tmp_path, no_pictures):
    with pytest.warns(UserWarning, match="exact copies"):
        found = tc.analyze(X.iloc[[*range(35), 0]].set_axis(X.index), 3, **QUICK)
    assert "exact copies" in tc.write_report(found, tmp_path).read_text()


def test_nothing_is_overwritten_unasked_and_other_things_are_refused(result, tmp_path, no_pictures):
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(ValueError, match="not empty"):
        tc.write_report(result, tmp_path)
    tc.write_report(result, tmp_path, overwrite=True)
    assert (tmp_path / "mine.txt").read_text() == "keep"
    with pytest.raises(TypeError, match="what analyze or replicate returned"):
        tc.write_report(result.clusters, tmp_path / "other")
    with pytest.raises(ValueError, match="Run analyze again"):
        tc.write_report(pickle.loads((ROOT / "tests/data/format_1/analysis.pickle").read_bytes()), tmp_path / "other")
