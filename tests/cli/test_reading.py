"""The commands on files that hold more than a matrix."""

import csv

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.cli.test_raw_files import analyze, predict
from tests.helpers import batched, counts, expression, same, write_h5ad
from torchclust.cli import jobs, main

FRAME, LABELS = expression()


def test_inspect_tells_what_is_read_dropped_and_done_and_fits_nothing(tmp_path, capsys, monkeypatch):
    table = pd.DataFrame(counts()[0], FRAME.index, FRAME.columns).T.rename_axis("Geneid")
    table.loc["__no_feature"] = 10**6
    table.insert(0, "Length", np.arange(401) + 900)
    table.to_csv(tmp_path / "counts.txt", sep="\t")
    monkeypatch.setattr(jobs, "analyze", None)
    assert main(["inspect", str(tmp_path / "counts.txt")]) == 0
    read, plan = capsys.readouterr().out.split("The preparation, as analyze would report it:")
    for said in ("samples in columns", "20 ('s0', 's1'", "400 ('g0'", "'Length'", "'__no_feature'"):
        assert said in read
    assert "taken to be counts" in plan
    assert [path.name for path in tmp_path.iterdir()] == ["counts.txt"]


@pytest.mark.usefixtures("no_pictures")
def test_a_class_column_is_compared_with_the_clusters_and_is_no_feature(tmp_path, capsys):
    FRAME.assign(**{"class": LABELS}).to_csv(path := tmp_path / "data.csv")
    labels, _ = analyze(path, out := tmp_path / "out")
    assert set(pd.read_csv(out / "features.csv")["feature"]) == set(FRAME)
    assert pd.read_csv(out / "associations.csv").iloc[:, 0].tolist() == ["class"]
    assert same(labels, LABELS)
    FRAME.to_csv(tmp_path / "new.csv")
    for each in (path, tmp_path / "new.csv"):
        assert predict(out, each, capsys).equals(labels)


@pytest.mark.usefixtures("no_pictures")
def test_a_row_of_batches_is_adjusted_for_by_name_and_again_in_predict(tmp_path, capsys):
    frame, sheet = batched()
    pd.concat([sheet[["batch"]], frame], axis=1).T.to_csv(path := tmp_path / "data.csv")
    labels, _ = analyze(path, out := tmp_path / "out", "--adjust-for", "batch")
    assert same(labels, LABELS)
    assert predict(out, path, capsys).equals(labels)


def test_a_sparse_layer_is_analysed_and_predicted_with_its_features_in_another_order(tmp_path, capsys):
    values, var = sparse.csr_matrix(counts(fold=4)[0]), pd.DataFrame(index=FRAME.columns)
    path = write_h5ad(tmp_path / "data.h5ad", np.zeros(values.shape), var=var, layers={"counts": values})
    labels, _ = analyze(path, out := tmp_path / "out", "--layer", "counts")
    assert same(labels, LABELS)
    assert predict(out, write_h5ad(tmp_path / "new.h5ad", values[:, ::-1], var=var[::-1]), capsys).equals(labels)


def test_names_stay_text_in_the_report_and_the_tables(tmp_path):
    odd = ["007", "NA", "1e5", "=1+1", "<script>x</script>", "$\\frac{$", "a,b", "{{7*7}}"]
    frame = FRAME.set_axis([*odd, *FRAME.index[8:]]).set_axis([*odd, *FRAME.columns[8:]], axis=1)
    frame.iloc[::2, :8] += 5
    frame.assign(**{"@<i>group": np.where(LABELS, "=a", "<u>b")}).rename_axis("sample").to_csv(tmp_path / "data.csv")
    analyze(tmp_path / "data.csv", out := tmp_path / "out")
    tables = {path.stem: list(csv.reader(path.read_text().splitlines())) for path in out.glob("*.csv")}
    written = {name.replace("=", "'=") for name in odd}
    for name, column in (("clusters", 0), ("features", 0), ("markers", 1)):
        assert written <= {row[column] for row in tables[name]}
    assert not [cell for rows in tables.values() for row in rows for cell in row if cell.startswith(("=", "@"))]
    report = (out / "report.html").read_text()
    assert "@&lt;i&gt;group" in report
    assert not any(tag in report for tag in ("<script>", "<i>group", "<u>"))


@pytest.mark.parametrize(
    ("fault", "said"),
    [(KeyError("x"), "fault in torchclust (KeyError"), (RuntimeError("can't allocate memory"), "not enough memory")],
)
def test_a_fault_of_ours_is_one_line_too(fault, said, capsys, monkeypatch):
    def fail(options):
        raise fault

    monkeypatch.setattr(jobs, "run_inspect", fail)
    assert main(["inspect", "golub"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert said in line
    monkeypatch.setenv("TORCHCLUST_TRACEBACK", "1")
    with pytest.raises(type(fault)):
        main(["inspect", "golub"])
