"""Frames of other libraries, and results that travel in an AnnData."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchclust as tc

MEANS = np.full((30, 40), 20)
MEANS[::2, :4] = MEANS[1::2, 4:8] = 200
FRAME = pd.DataFrame(np.random.default_rng(0).poisson(MEANS) * 1.0).add_prefix("g").rename(index="s{}".format)


def analyze(data, **options):
    return tc.analyze(data, 2, n_sim=99, n_resamples=5, random_state=0, **options)


def test_an_arrow_table_keeps_its_names_and_is_matched_by_them():
    table = pytest.importorskip("pyarrow").Table.from_pandas(FRAME, preserve_index=False)
    result = analyze(table)
    assert result.signature == analyze(FRAME).signature
    np.testing.assert_array_equal(result.model.predict(table.select(table.column_names[::-1])), result.labels)


def test_sparse_columns_are_taken_as_a_sparse_matrix(monkeypatch):
    frame = FRAME.astype(pd.SparseDtype(float, 0))
    np.testing.assert_array_equal(analyze(frame).features, analyze(sparse.csr_array(FRAME)).features)
    for name in ("MAX_DENSIFIED", "ANALYSED_CELLS"):
        monkeypatch.setattr(f"torchclust.estimators.analysis.annotated.{name}", 600)
    kept = analyze(frame).features.index
    assert len(kept) == 20
    assert set(FRAME.columns[:8]) <= set(kept)


def test_results_are_written_by_position_and_are_no_annotations_in_the_file(tmp_path):
    anndata = pytest.importorskip("anndata")
    with warnings.catch_warnings(action="ignore"):  # The names repeat.
        data = anndata.AnnData(FRAME.rename(columns={"g30": "g2"}), obs=pd.DataFrame({"arm": ["a"] * 30}, FRAME.index))
        analyze(data, key_added="tc")
        data.write_h5ad(tmp_path / "a.h5ad")
        assert list(tc.annotations_of(tc.read_matrix(tmp_path / "a.h5ad"))) == ["arm"]
        backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
        with pytest.raises(ValueError, match="to_memory"):
            analyze(backed[:20], key_added="tc")
    assert backed.var["tc_selected"].iloc[[2, 30]].tolist() == [True, False]
    assert backed.obs["tc"].nunique() == 2
    backed.file.close()
