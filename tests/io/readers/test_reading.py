import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

import torchclust as tc
from tests.helpers import noisy, write_h5ad

VALUES = [[1.5, -2.25, 1200.5], [0.125, np.nan, 7.0], [3.0, 4.5, 1e-7], [8.5, 0.0, -1.0]]
FRAME = pd.DataFrame(VALUES, pd.Index(["NA", "007", "Zo\u00eb B", "=1+1"], name="sample"), ["1e5", "null", "g, 3"])
CSV = FRAME.to_csv()
TEXTS = {
    "plain": CSV,
    "tabs": FRAME.to_csv(sep="\t", na_rep="NA"),
    "bars": FRAME.to_csv(sep="|"),
    "spaces": FRAME.to_csv(sep=" ", quoting=2, na_rep="NA"),
    "decimal comma": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal comma": FRAME.to_csv(decimal=","),
    "thousands": CSV.replace("1200.5", '"1,200.5"'),
    "spaced thousands": FRAME.to_csv(sep=";", decimal=",").replace("1200", "1\u00a0200"),
    "space after separator": FRAME.to_csv(sep=";").replace("g, 3", '"g, 3"').replace(";", ", "),
    "names last": FRAME.assign(sample=FRAME.index).to_csv(index=False),
    "declared separator": "sep=;\n" + FRAME.to_csv(sep=";"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "titles": "My study, run 2\n# exported,,,\n\n" + CSV,
    "empty rows": CSV.replace("\n", "\n,,,\n\n"),
    "footer": CSV + "\nSource: a study,,,\n",
    "short header": FRAME.to_csv(index_label=False),
    "trailing separators": CSV.replace("\n", ",\n"),
    "text column": FRAME.assign(call=list("PAPA"))[["1e5", "call", "null", "g, 3"]].to_csv(),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | {"gzip": gzip.compress(CSV.encode())}
FILES |= {name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")}


@noisy
@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_table(write, name):
    pd.testing.assert_frame_equal(tc.read_matrix(write(FILES[name])), FRAME)


@noisy
def test_other_formats(write, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        ["sample", *FRAME],
        *([name, *row.dropna().reindex(row.index).replace(np.nan, None)] for name, row in FRAME.iterrows()),
    ]:
        book.active.append(row)
    book.active["A7"].data_type = "s"
    book.save(tmp_path / "x.xlsx")
    write_h5ad(tmp_path / "x.h5ad", sparse.csr_matrix(FRAME), FRAME[[]], FRAME.T[[]])
    table = FRAME.T.to_csv(sep="\t", index_label="ID_REF")
    geo = write(f'!Series_title\t"x"\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n', "geo.txt")
    described = FRAME.T.assign(Description=["7", "na", "x"])[["Description", *FRAME.index]]
    gct = write("#1.2\n3\t4\n" + described.to_csv(sep="\t", index_label="Name"), "x.gct")
    for path in (tmp_path / "x.xlsx", tmp_path / "x.h5ad", geo, gct):
        pd.testing.assert_frame_equal(tc.read_matrix(path), FRAME)
    np.save(tmp_path / "x.npy", FRAME.T)
    np.testing.assert_array_equal(tc.read_matrix(tmp_path / "x.npy", "columns"), FRAME)
    np.testing.assert_array_equal(tc.read_matrix(write(FRAME.to_csv(header=False, index=False))), FRAME)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("titles", "2 lines above"),
        ("footer", "below"),
        ("empty rows", "8 empty"),
        ("text column", "'call'"),
        ("cp1252", "cp1252"),
    ],
)
def test_what_is_dropped_or_assumed_is_reported(write, name, message):
    with pytest.warns(UserWarning) as caught:
        tc.read_matrix(write(FILES[name]))
    assert any(message in str(each.message) for each in caught)
    assert "--samples-in" in str(caught[-1].message)


@noisy
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("4.5", "oops"), "Line 4.*Zo.*'null'.*'oops'"),
        ("id,a,b\nx,<LOD,1\ny,<LOD,2\nz,3,3\n", "Line 2.*'a'"),
        ("id,a,b\nx,5%,1\ny,6%,2\n", "'5%'"),
        ('id,a,b\nx,"1,234",1\ny,"2,345",2\n', "--decimal"),
        (CSV + "late,1\n", "Line 6 has 2 fields"),
        (CSV.encode() + "\u00e9\u00e9,".encode() + b"\xff", "stray byte in line 6"),
        (CSV + "a,1,2,3\n" * 200 + "b,1,\0,3\n", "Line 206 holds a null byte"),
        ("", "empty"),
        ("a,b\n", "single row"),
        (bytes(range(256)), "binary"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "damaged"),
        ("#1.2\n5\t1\nName\tDescription\ts\ng\td\t1\n", "declares 5"),
        ("!series_matrix_table_begin\nID_REF\ta\n1\t2\n", "cut short"),
    ],
)
def test_bad_files_name_the_cause(write, content, message):
    with pytest.raises(ValueError, match=f"Cannot read data.csv.*{message}"):
        tc.read_matrix(write(content))


@pytest.mark.parametrize(("separator", "mark"), [(";", "."), ("\t", ",")])
def test_counts_show_their_thousands_separator(read, separator, mark):
    counts = np.random.default_rng(0).integers(1, 2000, (20, 3))
    cells = pd.DataFrame(counts).map(lambda count: f"{count:,}".replace(",", mark)).add_prefix("s")
    found = read(cells.add_prefix("gene", axis=0).to_csv(sep=separator))
    np.testing.assert_array_equal(found.data, counts.T)
    assert "taken to separate thousands" in found.notes


def test_a_column_of_names_that_is_empty_is_no_sample(read):
    assert read("Hugo_Symbol,a,b\n,1,2\n,3,4\n,5,6\n").data.index.tolist() == ["a", "b"]


def test_very_long_and_full_width_numbers(read):
    found = read(f"a,b\n{'9' * 400},\uff15\n{'9' * 401},2\n3,{'9' * 25}\n")
    np.testing.assert_array_equal(found.data, [[np.inf, 5], [np.inf, 2], [3, 1e25]])


def test_size_limits_hold_after_unpacking(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "x.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", b"0" * 10**6)
    write_h5ad(tmp_path / "x.h5ad", sparse.eye(1000, format="csr"))
    for path in (
        write(b"0" * 10**6),
        write(gzip.compress(b"0" * 10**6), "x.gz"),
        tmp_path / "x.xlsx",
        tmp_path / "x.h5ad",
    ):
        with pytest.raises(ValueError, match="more than the limit"):
            tc.read_matrix(path, max_bytes=10**5)


@noisy
@pytest.mark.parametrize(
    "text",
    [
        "sample,label\n007,a b\nNA,01\nz,\ny,a b\n",
        "007\ta b\nNA\t01\nz\tNA\ny\ta b\n",
        "age;class\n007;5;a b\nNA;6;01\nz;7;\ny;8;a b\n",
    ],
)
def test_labels_are_text_by_sample_name(write, text):
    assert tc.read_labels(write(text)).fillna("?").to_dict() == {"007": "a b", "NA": "01", "z": "?", "y": "a b"}


def test_files_without_names_match_by_position_and_say_so(write):
    for path in (write("4 2 1\n# x y\n0 1 1 0\n", "a.cls"), write("label\nx\ny\ny\nx\n")):
        with pytest.warns(UserWarning, match="by position"):
            labels = tc.read_labels(path)
        assert labels.tolist() == list("xyyx")
        assert tc.sigclust(FRAME.fillna(0), labels, "rotation", 20).labels.tolist() == [0, 1, 1, 0]


@noisy
def test_real_files(shared):
    formats = shared / "formats"
    gct, geo = tc.read_matrix(formats / "all_aml_train.gct"), tc.read_matrix(formats / "GSE51280_series_matrix.txt")
    assert (gct.shape, gct.to_numpy().sum()) == ((38, 7129), 172_776_501)
    assert tc.read_labels(formats / "all_aml_train.cls").value_counts().to_dict() == {"ALL": 27, "AML": 11}
    assert (geo.shape, geo.isna().to_numpy().sum(), geo.columns[0]) == ((24, 123), 29, "20")
    raw, clean = tc.read_matrix(formats / "data_set_ALL_AML_train.csv"), tc.read_matrix(shared / "golub_train.csv.gz")
    np.testing.assert_array_equal(raw, clean)
    assert raw.columns.equals(clean.columns)
    counts, sheet = (
        tc.read_matrix(formats / "combined.counts"),
        tc.read_labels(formats / "mouse_exp_design.csv", "celltype"),
    )
    assert counts.shape == (12, 39017)
    assert sheet[counts.index].tolist() == ["typeA"] * 6 + ["typeB"] * 6


@pytest.mark.parametrize(
    ("name", "shape", "annotation"),
    [
        ("featureCounts.txt", (6, 1378), None),
        ("data_rppa.txt", (876, 198), None),
        ("luad_mirna_counts.txt", (60, 1881), None),
        ("proteinGroups.txt", (8, 3096), None),
        ("human_cachexia.csv", (77, 63), "Muscle loss"),
        ("GastricCancer_NMR.xlsx", (140, 149), "Class"),
        ("brown-selected.tab", (186, 79), "function"),
        ("GSE51280_series_matrix.txt", (24, 123), "pam50_call"),
        ("tenx", (1107, 507), None),
        ("tenx.h5", (1107, 507), None),
    ],
)
def test_the_files_of_real_pipelines(shared, read, name, shape, annotation):
    found = read(shared / "formats" / name)
    assert found.data.shape == shape
    assert annotation in found.known if annotation else not found.known


def test_a_sample_sheet_keeps_names_as_text_and_numbers_as_numbers(write):
    sheet = tc.read_sheet(write("lane;sample;age;plate\nA;007;41,5;01\nB;NA;;02\n"))
    assert sheet.fillna(-1).to_dict("index") == {
        "007": {"lane": "A", "age": 41.5, "plate": "01"},
        "NA": {"lane": "B", "age": -1, "plate": "02"},
    }


def test_a_word_among_a_sheets_numbers_is_reported(write):
    text = 'sample,weight,age\na,"1,250.5",#DIV/0!\nb,n/a,41\nc,3,37\nd,4,52\n'
    with pytest.warns(UserWarning, match="'age' holds numbers, but also '#DIV/0!'"):
        sheet = tc.read_sheet(write(text))
    assert sheet["weight"].fillna(-1).tolist() == [1250.5, -1, 3, 4]


@pytest.mark.parametrize("cell", ["7", "7.5"])
def test_a_long_row_and_a_short_one_do_not_cancel(read, cell):
    rows = [f"g{index}," + ",".join([cell] * 5) for index in range(20_000)]
    rows[10_001], rows[10_002] = rows[10_001] + ",1", rows[10_002].rpartition(",")[0]
    with pytest.raises(ValueError, match="Line 10003 has 7 fields"):
        read("\n".join(["gene,a,b,c,d,e", *rows]))
