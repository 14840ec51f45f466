"""Each format gives the same samples, whatever its file is called, or says how to convert it."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xlwt
from scipy import sparse

from tests.helpers import ROOT, write_h5ad

VALUES = np.array([[1.0, 2, 0, 4], [5, 0, 7, 8], [9, 10, 11, 0]])
SAMPLES, GENES, ARMS = ["s1", "s2", "s3"], ["gene1", "gene2", "gene3", "gene4"], ["a", "b", "a"]
FRAME = pd.DataFrame(VALUES, pd.Index(SAMPLES, name="sample"), GENES)
R = ROOT / "tests/data/r"


def check(found, known=None):
    pd.testing.assert_frame_equal(found.data, FRAME)
    assert found.known == (known or {})


def written(writer, *arguments, **named):
    writer(stream := io.BytesIO(), *arguments, **named)
    return stream.getvalue()


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def hdf5(datasets, block=0):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=block) as file:
        for name, value in datasets.items():
            file[name] = value
    return stream.getvalue()


@pytest.mark.parametrize(
    "pack", [lambda text: bz2.compress(text, 5), lzma.compress, lambda text: zipped(a=gzip.compress(text))]
)
def test_packed_files(read, pack):
    check(read(pack(FRAME.to_csv().encode())))


@pytest.mark.parametrize("description", ["A|1|2|3|4|5|6|x", '"unmatched', '5" end', "1,2;3 4"])
def test_a_gct_is_divided_by_tabs_whatever_its_descriptions_hold(read, description):
    rows = "".join(f"{gene}\t{description}\t" + "\t".join(map(str, FRAME[gene])) + "\n" for gene in GENES)
    check(read(f"#1.2\n4\t3\nName\tDescription\ts1\ts2\ts3\n{rows}"))
    check(read(f"#1.3\n4\t3\t1\t1\nid\tnote\ts1\ts2\ts3\narm\tna\ta\tb\ta\n{rows}"), {"arm": ARMS})


def test_geo_characteristics_are_matched_by_their_keys(read):
    above = (
        '!Series_title\t"x"\n!Series_supplementary_file\t"ftp://example.org/GSE1_counts.txt.gz"\n'
        '!Sample_organism_ch1\t"Mus"\t"Mus"\t"Mus"\n'
        '!Sample_characteristics_ch1\t"age: 5"\t"arm: b"\t"age: 7"\n'
        '!Sample_characteristics_ch1\t"arm: a"\t""\t"arm: a"\n!series_matrix_table_begin\n'
    )
    table, end = FRAME.T.to_csv(sep="\t", index_label="ID_REF"), "!series_matrix_table_end\n"
    check(read(above + table + end), {"age": pytest.approx([5, np.nan, 7], nan_ok=True), "arm": ARMS})
    with pytest.raises(ValueError, match="supplementary files: 'GSE1_counts.txt.gz'"):
        read(above + table.splitlines(True)[0] + end)


def test_orange_says_which_columns_are_data(read):
    table = FRAME.assign(arm=[0, 1, 0]).to_csv(sep="\t").splitlines(True)
    roles = "string\tc\tc\tcontinuous\tc\t0 1\nmeta\t\t\t\tchip=7\tclass \n"
    check(read("".join([table[0], roles, *table[1:]])), {"arm": [0, 1, 0]})
    check(read("".join(table).replace("sample", "mS#sample").replace("arm", "cD#arm")), {"arm": [0, 1, 0]})


def test_arff_dense_and_sparse(read):
    header = "% A note\n@RELATION r\n@attribute sample string\n"
    header += "".join(f"@ATTRIBUTE\t'{gene}'\tREAL\n" for gene in GENES) + "@attribute arm {a,b}\n@data\n"
    check(read(header + "s1,1,2,0,4,a\n's2',5,0,7,8,b\n{0 s3,1 9,2 10,3 11}\n"), {"arm": ARMS})
    found = read(
        "@relation r\n@attribute x {0,1}\n@attribute y {0,1}\n@attribute z integer\n@data\n0,1,2.5\n1,?,3\n1,1,1\n"
    )
    np.testing.assert_array_equal(found.data, [[0, 1, 2.5], [1, np.nan, 3], [1, 1, 1]])


def test_parquet_and_feather(read):
    table = FRAME.assign(arm=pd.Categorical(ARMS))
    check(read(written(table.to_parquet)), {"arm": ARMS})
    check(read(written(table.reset_index().to_feather)), {"arm": ARMS})
    check(read(written(FRAME.T.astype("Int64").to_parquet)))
    vectors = read(written(pd.DataFrame({"id": SAMPLES, "vector": list(VALUES.astype("f4"))}).to_parquet)).data
    assert (list(vectors.index), vectors.to_numpy().tolist(), vectors["vector_4"].dtype) == (
        SAMPLES,
        VALUES.tolist(),
        "f4",
    )


def test_files_of_several_variables(read):
    variables = {"X": VALUES.T, "genes": np.array(GENES), "samples": np.array(SAMPLES), "y": [0, 1, 0]}
    as_bytes = variables | {name: variables[name].astype("S") for name in ("genes", "samples")}
    for content in (
        written(scipy.io.savemat, variables, do_compression=True),
        written(scipy.io.savemat, variables, format="4"),
        written(scipy.io.savemat, {"study": variables | {"X": sparse.csc_array(VALUES.T)}}),
        written(np.savez_compressed, **variables),
        hdf5(as_bytes),
    ):
        check(read(content), {"y": [0, 1, 0]})
    check(
        read(hdf5({"matrix": VALUES.T, "row_attrs/Gene": as_bytes["genes"], "col_attrs/CellID": as_bytes["samples"]}))
    )


def test_two_likely_matrices_are_a_question(read):
    content = written(np.savez, train=VALUES, test=2 * VALUES)
    with pytest.raises(ValueError, match="--layer.*'train', 'test'"):
        read(content)
    np.testing.assert_array_equal(read(content, layer="test").data, 2 * VALUES)
    with pytest.raises(ValueError, match="holds one matrix"):
        read(FRAME.to_csv(), layer="test")


def test_matlab_7_3_stores_the_transpose(read):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        file.create_dataset("X", data=VALUES.T).attrs["MATLAB_class"] = np.bytes_("double")
    np.testing.assert_array_equal(read(b"MATLAB 7.3 MAT-file".ljust(512) + stream.getvalue()[512:]).data, VALUES)


@pytest.mark.parametrize("name", ["matrix.rds", "ascii.rds", "frame.rds", "sparse.rds", "list.RData", "several.RData"])
def test_files_that_r_wrote(read, name):
    found, expected = read(R / name), np.arange(1.0, 13).reshape(3, 4)
    expected[1, 1] = 0 if name == "sparse.rds" else np.nan
    pd.testing.assert_frame_equal(
        found.data, pd.DataFrame(expected, pd.Index(["007", "Zo\u00eb", "NA"], name="sample"), GENES)
    )
    assert [levels[:2] for levels in found.known.values()] == [["a", "b"]] * (name in ("frame.rds", "list.RData"))


def test_10x_as_a_folder_and_as_hdf5(read, write):
    counts = sparse.csc_array(np.vstack([VALUES.T, [7, 7, 7]]).astype(int))
    names, kinds = [*GENES, "CD3"], ["Gene Expression"] * 4 + ["Antibody Capture"]
    matrix = write(gzip.compress(written(scipy.io.mmwrite, counts)), "run/GSM1_matrix.mtx.gz")
    assert read(matrix).data.shape == (5, 3)
    write("".join(f"ID{name}\t{name}\t{kind}\n" for name, kind in zip(names, kinds)), "run/GSM1_features.tsv")
    barcodes = write("\n".join(SAMPLES), "run/GSM1_barcodes.tsv")
    parts = {name: getattr(counts, name) for name in ("data", "indices", "indptr", "shape")} | {"barcodes": SAMPLES}
    new = hdf5(
        {f"matrix/{k}": v for k, v in (parts | {"features/name": names, "features/feature_type": kinds}).items()}
    )
    for source in (matrix, matrix.parent, new):
        check(found := read(source))
        assert "not 'Antibody Capture'" in found.notes
        assert read(source, layer="Antibody Capture").data.to_dict("list") == {"CD3": [7, 7, 7]}
    old = {f"mm10/{k}": v for k, v in (parts | {"gene_names": [*GENES, "gene1"]}).items()}
    assert list(read(hdf5(old)).data) == [*GENES, "gene1-1"]
    with pytest.raises(ValueError, match="not an HDF5 file that can be read"):
        read(hdf5(old | {"mm10/indices": counts.indices + 10**6}))
    barcodes.write_text("s1\ns2\n")
    with pytest.raises(ValueError, match="5 by 3.*2 barcodes"):
        read(matrix.parent)


def test_h5ad_new_and_old(read, tmp_path):
    obs = pd.DataFrame({"arm": pd.Categorical(pd.Index(ARMS, dtype=object))}, SAMPLES)
    path = write_h5ad(tmp_path / "x", -VALUES, obs, FRAME.T[[]], raw=True, layers={"counts": sparse.csr_array(VALUES)})
    check(read(path, layer="counts"), {"arm": ARMS})
    np.testing.assert_array_equal(read(path, layer="raw").data, -VALUES)
    assert "'X', and not 'raw', 'counts'" in read(path).notes
    old = {
        "X": VALUES,
        "obs": np.array(list(zip(SAMPLES, [0, 1, 0])), [("index", "S2"), ("arm", "i1")]),
        "var": np.array(GENES, [("index", "S5")]),
        "uns/arm_categories": np.array([b"a", b"b"]),
    }
    check(read(hdf5(old)), {"arm": ARMS})


def test_a_large_sparse_matrix_keeps_its_most_variable_features(read):
    counts = np.random.default_rng(0).poisson(0.02, (50, 3000))
    counts[:25, 2990:] += 9
    found = read(written(sparse.save_npz, sparse.csr_array(counts)), max_bytes=4 * 50 * 600)
    assert "600 most variable of 3000" in found.notes
    np.testing.assert_array_equal(found.data, counts[:, [int(name[7:]) - 1 for name in found.data]])
    np.testing.assert_array_equal(found.data.iloc[:, -10:], counts[:, 2990:])


def workbook(change=lambda page: None):
    book = openpyxl.Workbook()
    book.active.append(["id", "secret"])
    book.active.append(["x", 1])
    book.active.sheet_state = "hidden"
    book.create_sheet("About").append(["Made in the lab"])
    page = book.active = book.create_sheet("Values")
    for row in [["sample", *GENES], *FRAME.itertuples()]:
        page.append(list(row))
    change(page)
    return written(book.save)


def test_a_workbooks_first_visible_table_is_read_without_its_remarks(read):
    check(found := read(workbook(lambda page: page.__setitem__("XFD1", "checked"))))
    assert "Only the sheet 'Values'" in found.notes
    assert "'checked'" in found.notes


def test_formulas_without_a_result_are_missing_or_refused(read):
    found = read(workbook(lambda page: page.__setitem__("E4", "=B2+1")))
    assert found.data.isna().to_numpy().nonzero() == (2, 3)
    assert "1 formula with no stored result" in found.notes
    with pytest.raises(ValueError, match="formulas with no stored result.*save it"):
        read(workbook(lambda page: [page.append(["s", *["=1+1"] * 4]) for _ in range(5)]))


def test_the_old_excel_format(read):
    book = xlwt.Workbook()
    book.add_sheet("hidden").visibility = 1
    page = book.add_sheet("values")
    for row, cells in enumerate([["sample", *GENES, "dose"], *FRAME.itertuples()]):
        for column, cell in enumerate(cells):
            page.write(row, column, cell)
    page.write(1, 5, 0.5)
    page.row(2).set_cell_error(5, "#DIV/0!")
    found = read(written(book.save))
    pd.testing.assert_frame_equal(found.data, FRAME.assign(dose=[0.5, np.nan, np.nan]))
    assert "'#DIV/0!'" in found.notes


class Trap:
    def __reduce__(self):
        return pytest.fail, ("code from a file was run",)


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("matrix.mtx"))


REFUSED = {
    "pickle.*to_csv": pickle.dumps(Trap()),
    "object values": written(np.save, np.array([[Trap()]])),
    "no two-dimensional matrix": written(np.savez, X=np.array([[Trap()] * 2] * 2)),
    "saveRDS": (R / "call.rds").read_bytes(),
    "lies in another file": hdf5({"X": h5py.ExternalLink("other.h5", "X")}),
    "tar archive. Unpack": written(tar),
    "several files.*Unpack": zipped(a="1", b="2"),
    "OpenDocument.*xlsx": zipped(**{"mimetype": "", "content.xml": ""}),
    "web page": b"\n<!DOCTYPE html><html>404</html>",
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\nsize 5\n",
    "12000 by 20000 takes more than the limit": written(
        np.lib.format.write_array_header_1_0, {"descr": "|u1", "fortran_order": False, "shape": (12000, 20000)}
    ),
    "more than the limit": b"%%MatrixMarket matrix coordinate real general\n4000000000 5 1\n1 1 1\n",
    "an empty matrix": b"%%MatrixMarket matrix array real general\n0 2\n1\n2\n",
    "ARFF.*%q.*line 5": b"@relation r\n@attribute a real\n@attribute b {p,q}\n@data\n1,%q\n",
    "not a Parquet file": written(FRAME.to_parquet)[:-20],
    "not an HDF5 file": hdf5({"X": VALUES})[:-20],
    "not a MATLAB file": written(scipy.io.savemat, {"X": VALUES})[:-20],
    "not an R file": gzip.decompress((R / "matrix.rds").read_bytes())[:-40],
    "not a Matrix Market file": written(scipy.io.mmwrite, sparse.coo_array(VALUES))[:-20],
    "not an Excel workbook": b"\xd0\xcf\x11\xe0" + bytes(600),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named_with_a_way_out(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("package", "content"),
    [("pyarrow", b"PAR1\x15"), ("rdata", b"RDX3\n"), ("anndata", hdf5({"obs": [1], "var": [1]}))],
    ids=["parquet", "r", "h5ad"],
)
def test_a_missing_extra_gives_the_install_command(read, monkeypatch, package, content):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=f"pip install {package}"):
        read(content)


@pytest.mark.parametrize(("name", "cells"), [(b"a", [1.5, 2.5]), (b"element", [[1.5, 2.0], [2.5, 3.0]])])
def test_a_parquet_column_that_contradicts_its_schema_is_an_error(read, name, cells):
    sound = written(pd.DataFrame({"a": cells}).to_parquet)
    optional, required = (b"%" + flag + b"\x18" + bytes([len(name)]) + name for flag in (b"\x02", b"\x00"))
    with pytest.raises(ValueError, match="not a Parquet file"):
        read(sound.replace(optional, required))
