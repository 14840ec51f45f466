"""Arrays of other libraries, such as CuPy and JAX, come in through DLPack."""

import numpy as np
import pyarrow as pa
import pytest
import torch
from sklearn.base import clone

import torchclust as tc
from tests.helpers import Foreign, blobs, mixture, same
from torchclust.estimators.validation import as_table

X, LABELS = blobs(30, gap=7)


def foreign(values):
    return Foreign(torch.as_tensor(values))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_memory_is_shared(dtype):
    x = X.astype(dtype)
    assert as_table(foreign(x)).values.data_ptr() == x.ctypes.data


def test_a_reversed_array_is_copied():
    np.testing.assert_array_equal(as_table(Foreign(X[::-1])).values, X[::-1])


@pytest.mark.parametrize(
    "estimator",
    [
        mixture(),
        tc.MixtureSearch(2, criterion="cv", cv=2, mean_strengths=[2], covariance_strengths=[2], random_state=0),
        tc.PenalizedMixture(tc.models.StudentMixture, n_init=1, random_state=0),
        tc.SparseKMeans(random_state=0),
        tc.ResampledSparseKMeans(2, 3, random_state=0),
        tc.ConsensusClustering(2, max_clusters=2, n_resamples=3, random_state=0),
        tc.estimators.PreparedClustering(tc.AutoPreparation(), tc.SparseKMeans(random_state=0)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_every_estimator_fits_and_predicts(estimator):
    assert same(clone(estimator).fit(foreign(X)).predict(foreign(X)), LABELS)


def test_the_arguments_with_a_value_per_row_or_feature_can_be_such_arrays_too():
    def results(wrap):
        x, labels, batches = wrap(X), wrap(LABELS), wrap(np.arange(30) // 10)
        fit = mixture(init=labels).fit(x, sample_weight=wrap(1.0 + LABELS), known_labels=labels)
        quick = {"n_sim": 39, "random_state": 0}
        return [
            fit.objective_,
            tc.sigclust(x, labels, eigenvalues=wrap(np.ones(8)), **quick).z_score,
            tc.analyze(x, adjust_for=batches, annotations=labels, n_resamples=3, **quick).pairs["gap"][0],
            tc.regularization_path(mixture(), x, strengths=wrap(np.array([3.0, 1.0]))).table["objective"].sum(),
        ]

    assert results(foreign) == results(np.asarray)


def test_an_array_that_cannot_be_shared_is_converted_or_refused_with_its_cause():
    names = pa.array(np.array(["a", "b"])[LABELS])
    assert tc.sigclust(X, names, "rotation", 39, random_state=0).pvalue < 0.05
    with pytest.raises(TypeError, match="cannot be shared with torch.*NumPy array"):
        tc.sigclust(Foreign(np.array([["a"]])))
    with pytest.raises(ValueError, match="2D array"):
        tc.sigclust(foreign(X[0]))
