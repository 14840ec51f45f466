import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_commands import QUICK, run
from tests.helpers import batched, same

FRAME, SHEET = batched()
FRAME.loc["s3"] += np.random.default_rng(5).normal(0, 4, 400)
FRAME, SHEET = (each.rename({"s3": "<i>s3"}) for each in (FRAME, SHEET.rename(columns={"treated": "<i>drug"})))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sheets")
    FRAME.to_csv(folder / "data.csv", index_label="sample")
    SHEET[::-1].to_csv(folder / "sheet.csv")
    SHEET[["batch"]].to_csv(folder / "batches.csv")
    SHEET[2:].to_csv(folder / "short.csv")
    sheets = ["--annotations", folder / "sheet.csv", "--adjust-for", "batch"]
    assert run("analyze", folder / "data.csv", "--out", folder / "out", *sheets, *QUICK) == 0
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_the_files_hold_the_verdict_the_outlier_and_the_association(folder):
    summary, clusters = json.loads((folder / "out/summary.json").read_text()), pd.read_csv("out/clusters.csv")
    assert (summary["verdict"], summary["outliers"], summary["follows"]) == ("distinct", ["<i>s3"], ["<i>drug"])
    assert clusters["outlier"].tolist() == (np.arange(20) == 3).tolist()
    assert same(clusters["cluster"].drop(3), SHEET["<i>drug"].drop("<i>s3"))
    assert pd.read_csv("out/pairs.csv")["verdict"].tolist() == ["distinct"]
    assert pd.read_csv("out/associations.csv")["annotation"][0] == "<i>drug"
    report = (folder / "out/report.html").read_text()
    assert all(text in report for text in ("<b>Distinct</b>", "<td>&lt;i&gt;s3</td>", "<td>&lt;i&gt;drug</td>"))
    assert "<i>" not in report


@pytest.mark.parametrize("option", ["--adjust-for batches.csv", "--annotations sheet.csv"])
def test_predict_takes_the_new_samples_sheet(option, capsys):
    assert run("predict", "out", "data.csv", *option.split()) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found["cluster"].tolist() == pd.read_csv("out/clusters.csv")["cluster"].tolist()


def test_the_test_command_scans_what_the_batches_leave(capsys):
    assert run("test", "data.csv", "--method", "scan", "--adjust-for", "batches.csv", "--n-sim", 100) == 0
    assert "more clearly than one Gaussian would (scan test" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyze data.csv --annotations short.csv", "lacks 2 of the 20 samples: 's0', 's1'"),
        ("analyze data.csv --annotations sheet.csv --adjust-for lane", "'lane' is neither one file nor a column"),
        ("test data.csv --annotations sheet.csv", "Name them, or leave it out"),
        ("predict out data.csv", "new rows need those too"),
    ],
)
def test_a_bad_sheet_gets_one_line(arguments, message, capsys):
    assert run(*arguments.split()) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
