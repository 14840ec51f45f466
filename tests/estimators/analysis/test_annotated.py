"""AnnData in and out, and the annotations that travel with a frame."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchclust as tc
from tests.helpers import batched, counts, expression, same, write_h5ad
from torchclust.estimators.analysis import annotated

anndata = pytest.importorskip("anndata")
FRAME, LABELS = expression()
QUICK = {"n_sim": 99, "n_resamples": 5, "random_state": 0}


def made(X, **obs):
    with warnings.catch_warnings(action="ignore"):
        return anndata.AnnData(X, pd.DataFrame(obs, FRAME.index), pd.DataFrame(index=FRAME.columns))


def test_it_gives_the_frames_result_reads_obs_and_is_left_alone():
    data = made(FRAME.to_numpy(), treated=LABELS == 0)
    result, plain = tc.analyze(data, **QUICK), tc.analyze(FRAME, **QUICK)
    assert same(result.labels, LABELS)
    pd.testing.assert_frame_equal(result.features, plain.features)
    assert result.associations.iloc[:, 0].tolist() == ["treated"]
    assert (list(data.obs), list(data.var), list(data.uns)) == (["treated"], [], [])


@pytest.mark.parametrize("layer", ["counts", "raw"])
def test_a_layer_is_analysed_and_its_results_reach_the_right_features(layer):
    data = made(sparse.csr_matrix(counts(fold=4)[0].astype(np.float32)))
    data.raw, data.layers["counts"] = data.copy(), data.X.copy()
    data.X = np.random.default_rng(0).normal(size=data.shape)
    data = data[:, ::-1].copy()
    result = tc.analyze(data, layer=layer, key_added="groups", **QUICK)
    assert same(data.obs["groups"].cat.codes, LABELS)
    assert data.obs["groups"].cat.categories.tolist() == ["0", "1"]
    assert set(data.var_names[data.var["groups_signature"]]) == set(result.signature) <= set(FRAME.columns[:40])
    assert data.var["groups_weight"].idxmax() in FRAME.columns[:40]
    assert data.uns["groups"]["verdict"] == result.verdict == "distinct"


def test_an_embedding_is_analysed_as_it_is():
    data = made(expression(shift=0)[0].to_numpy())
    data.obsm["X_pca"] = np.random.default_rng(0).normal(size=(20, 30)) + 12 * np.outer(LABELS, np.eye(30)[1])
    result = tc.analyze(data, use_rep="X_pca", key_added="groups", **QUICK)
    assert same(data.obs["groups"], LABELS)
    assert (result.signature, result.preparation, list(data.var)) == (
        ["X_pca_2"],
        ["We analyzed the embedding 'X_pca'."],
        [],
    )
    assert same(result.model.predict(data.obsm["X_pca"]), LABELS)
    for options, message in [
        ({"use_rep": "X_umap"}, "It has 'X_pca'"),
        ({"layer": "X_pca"}, "as use_rep one of 'X_pca'"),
        ({"layer": "raw", "use_rep": "X_pca"}, "Give one of them"),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.analyze(data, **options)


def test_a_second_run_is_not_compared_with_the_first():
    data = made(FRAME.to_numpy(), treated=LABELS == 0)
    tc.analyze(data, key_added="first", **QUICK)
    assert tc.analyze(data, key_added="second", **QUICK).associations.iloc[:, 0].tolist() == ["treated"]


def test_sparse_counts_are_filtered_before_they_are_made_dense(monkeypatch):
    monkeypatch.setattr(annotated, "ANALYSED_CELLS", 20 * 2000)
    wide = sparse.hstack([sparse.random(20, 50_000, 1e-4, random_state=0, data_rvs=np.ones), counts(fold=4)[0]])
    data = anndata.AnnData(wide.tocsr())
    result = tc.analyze(data, key_added="groups", **QUICK)
    assert same(result.labels, LABELS)
    assert len(result.features) <= 2000
    assert "of 50400 features" in result.preparation[0]
    assert data.var_names[result.signature_columns].tolist() == result.signature


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_one_that_is_backed_by_its_file(kind, tmp_path):
    data = anndata.read_h5ad(write_h5ad(tmp_path / "data.h5ad", kind(FRAME.to_numpy())), backed="r")
    assert same(tc.analyze(data, **QUICK).labels, LABELS)
    data.file.close()


def test_a_batch_is_named_from_obs():
    frame, sheet = batched()
    assert same(tc.analyze(made(frame.to_numpy(), **sheet), adjust_for="batch", **QUICK).labels, LABELS)


def test_what_cannot_be_honoured_is_refused():
    data = made(FRAME.to_numpy())
    with pytest.raises(ValueError, match=r"no matrix 'counts'.*'X'"):
        tc.analyze(data, layer="counts")
    with pytest.raises(ValueError, match="are for an AnnData"):
        tc.analyze(FRAME, key_added="groups")
    for call in (tc.sigclust, tc.SparseKMeans().fit, tc.PenalizedGaussianMixture().fit):
        with pytest.raises(TypeError, match="to_df"):
            call(data)


@pytest.mark.filterwarnings("ignore::torchclust.io.readers.notes.ReadWarning")
def test_a_files_annotations_follow_their_samples(tmp_path):
    frame, sheet = batched()
    frame.assign(batch=sheet["batch"]).to_csv(tmp_path / "data.csv")
    data = tc.read_matrix(tmp_path / "data.csv").iloc[::-1]
    assert tc.annotations_of(data)["batch"].tolist() == sheet["batch"].tolist()[::-1]
    result = tc.analyze(data, adjust_for="batch", annotations=sheet[["age"]], **QUICK)
    assert same(result.labels, LABELS[::-1])
    assert set(result.associations.iloc[:, 0]) == {"age", "batch"}
    with pytest.warns(UserWarning, match="no longer have the names"):
        assert tc.annotations_of(data.reset_index(drop=True)).shape == (20, 0)
