"""Embeddings, however they are stored, and the names that a format keeps beside its matrix."""

import io
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import scipy.io
import torch
from scipy import sparse

from tests.helpers import ROOT

VALUES = np.random.default_rng(0).normal(size=(6, 12)).astype("f4")
COUNTS = np.random.default_rng(0).poisson(20, (12, 6))
SAMPLES, GENES = [f"k{i}" for i in range(6)], [f"q{j}" for j in range(12)]
TEXTS = pd.DataFrame({"id": SAMPLES, "year": range(1990, 1996), "v": VALUES.tolist()})


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def is_named(data, features=GENES):
    return (list(data.index), list(data), data.to_numpy().tolist()) == (SAMPLES, features, COUNTS.T.tolist())


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_feather", "to_excel"])
def test_vectors_are_the_data_and_a_row_without_one_is_named(read, writer):
    pytest.importorskip("pyarrow")
    frame = TEXTS.assign(v=[None, *TEXTS["v"][1:]], tokens=[list(range(10))] * 6)
    found = read(written(getattr(frame, writer) if writer == "to_feather" else getattr(frame.set_index("id"), writer)))
    np.testing.assert_array_equal(found.data, np.vstack([np.full(12, np.nan), VALUES[1:]]))
    assert found.known == {"year": list(range(1990, 1996))}
    assert "no values for 'k0'" in found.notes


@pytest.mark.parametrize(
    ("last", "message"),
    [("[0.5, 1, 2, 3, 4, 5, 6, 7, 8]", "differ in length: row 6 has 9"), ("[0.1 0.2 0.3 ... 0.4 0.5]", "tolist")],
)
def test_broken_vectors_are_refused(read, last, message):
    with pytest.raises(ValueError, match=message):
        read(TEXTS.assign(v=[*TEXTS["v"][:-1], last]).to_csv())


def test_arrow_tensors_streams_and_the_old_feather(read):
    arrow = pytest.importorskip("pyarrow")
    from pyarrow import feather, parquet

    table = arrow.table({"id": SAMPLES, "v": arrow.FixedShapeTensorArray.from_numpy_ndarray(VALUES.reshape(6, 3, 4))})
    with arrow.ipc.new_stream(stream := io.BytesIO(), table.schema) as file:
        file.write_table(table)
    with warnings.catch_warnings(action="ignore"):
        old = written(lambda file: feather.write_feather(pd.DataFrame(VALUES, columns=GENES), file, version=1))
    for content in (written(lambda file: parquet.write_table(table, file)), stream.getvalue(), old):
        np.testing.assert_array_equal(read(content).data, VALUES, strict=True)


def test_safetensors_but_no_model(read):
    halves = torch.from_numpy(VALUES).bfloat16()
    found = read(safetensors.torch.save({"embeddings": halves, "labels": torch.arange(6) % 2}))
    np.testing.assert_array_equal(found.data, halves.float())
    assert found.known == {"labels": [0, 1] * 3}
    with pytest.raises(ValueError, match="saved model"):
        read(next((ROOT / "tests/data/format_2").glob("*.safetensors")))


@pytest.mark.parametrize("name", ["embeddings", "X"])
def test_many_named_embeddings_are_rows(read, name):
    arrays = {name: np.random.default_rng(0).normal(size=(1200, 32)), "ids": [f"{i:x}z" for i in range(1200)]}
    assert read(written(lambda file: np.savez(file, **arrays))).data.shape == (1200, 32)


def test_an_index_of_numbers_names_the_rows_unless_a_column_does(read):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(VALUES, [70, 3, 41, 9, 12, 5], GENES)
    assert list(read(written(frame.to_parquet)).data.index) == ["70", "3", "41", "9", "12", "5"]
    assert list(read(written(frame.assign(id=SAMPLES).to_parquet)).data.index) == SAMPLES


def test_names_with_one_repeat_go_before_a_count_of_the_rows(read):
    frame = pd.DataFrame(COUNTS, columns=SAMPLES).add_prefix("Intensity ").assign(Reverse="")
    frame.insert(0, "Protein", ["q1", *GENES[1:]])
    assert is_named(read(frame.to_csv(index_label="Protein Group")).data, ["q1", *GENES[1:]])


@pytest.mark.parametrize(
    ("matrix", "features", "form"),
    [("matrix.mtx", "peaks.bed", sparse.coo_array), ("counts.mtx", "genes.tsv", np.array)],
)
def test_matrix_market_takes_the_lists_beside_it(read, write, matrix, features, form):
    peaks = features.endswith("bed")
    write("\n".join(f"chr1\t{j}\t{j + 5}" if peaks else name for j, name in enumerate(GENES)), f"m/{features}")
    folder = write("\n".join(SAMPLES), "m/barcodes.tsv").parent
    scipy.io.mmwrite(folder / matrix, form(COUNTS))
    assert is_named(read(folder).data, [f"chr1:{j}-{j + 5}" for j in range(12)] if peaks else GENES)


@pytest.mark.parametrize(
    "datasets",
    [
        {"0/DATA/0/matrix": COUNTS.T, "0/META/ROW/id": GENES, "0/META/COL/id": SAMPLES, "0/META/COL/a": list("uvwxyz")},
        {"matrix": COUNTS, "layers/counts": COUNTS * 2, "col_attrs/CellID": SAMPLES, "row_attrs/Gene": GENES}
        | {"row_attrs/Description": [f"about {name}" for name in GENES]},
    ],
)
def test_gctx_and_loom(read, tmp_path, datasets):
    with h5py.File(tmp_path / "data", "w") as file:
        for name, values in datasets.items():
            file[name] = values
    assert is_named(read(tmp_path / "data").data)


def test_a_folder_for_each_sample(read, write):
    for name, counts in zip(SAMPLES, COUNTS.T):
        write(
            pd.DataFrame({"Name": GENES, "TPM": counts / 3, "NumReads": counts}).to_csv(index=False), f"{name}/quant.sf"
        )
        write('{"version": 1}', f"{name}/info.json")
    found = read(write("failed", "k9/log").parents[1])
    assert is_named(found.data)
    assert "Left out the folders 'k9'" in found.notes


def test_weights_in_arff_and_windows_line_ends_in_rds(read, tmp_path):
    found = read("@relation r\n@attribute a numeric\n@attribute b numeric\n@data\n1,2,{3}\n{1 5}, {0.5}\n6,7\n")
    assert found.data.to_numpy().tolist() == [[1, 2], [0, 5], [6, 7]]
    assert "2 rows have weights" in found.notes
    frame = pd.DataFrame(COUNTS.T * 1.0, pd.Index(SAMPLES, dtype=object), pd.Index(GENES, dtype=object))
    pytest.importorskip("rdata").write_rds(tmp_path / "a.rds", frame, file_format="ascii", compression=None)
    assert is_named(read((tmp_path / "a.rds").read_bytes().replace(b"\n", b"\r\n")).data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"id": null, "format": "Biological Observation Matrix 1.0.0"}', "BIOM.*biom convert"),
        ("^HEADER\n!Version\t1.2\n", "SomaScan.*somadata"),
        ("<Header>\r\nFileVersion,1.7\r\n", "NanoString.*read_rcc"),
    ],
)
def test_formats_that_need_their_own_tools_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
