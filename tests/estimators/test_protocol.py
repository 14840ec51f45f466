import pytest
from sklearn.utils.estimator_checks import check_estimator

import torchclust as tc
from tests.helpers import KINDS

ESTIMATORS = [
    *(tc.PenalizedGaussianMixture(covariance_type=kind, n_init=2, max_iter=10) for kind in KINDS[:3] + KINDS[4:]),
    # Weights must equal repeated rows to 1e-7. At its default tolerance the joint solver gives 1e-6.
    tc.PenalizedGaussianMixture(covariance_type="full", n_init=1, max_iter=10, tol=1e-12),
    tc.MixtureSearch((2, 3), mean_strengths=2, covariance_strengths=2, n_init=2, max_iter=10),
    tc.PenalizedMixture(tc.models.StudentMixture, n_init=1, max_iter=10),
    tc.SparseKMeans(n_bounds=4),
    tc.SparseHierarchical(n_bounds=3, n_permutations=2),
    tc.ResampledSparseKMeans(n_resamples=4, n_bounds=3),
    tc.ConsensusClustering(max_clusters=3, n_init=2, n_resamples=2),
    tc.AutoPreparation(),
    tc.Clip(-1, 2),
    tc.Log(offset=1),
    tc.DudoitFilter(1, 0),
    tc.MostVariable(2),
    tc.Preparation(impute="median", top_features=2, standardize=True),
]


@pytest.mark.filterwarnings("ignore")  # The checks fit noise, and draw our warnings on purpose.
@pytest.mark.parametrize(
    "estimator", ESTIMATORS, ids=lambda each: getattr(each, "covariance_type", "") + type(each).__name__
)
@pytest.mark.usefixtures("few_starts")
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    # The one exception: the two sparse checks take whatever has predict_proba for a classifier, and read tags that a
    # clusterer lacks. test_hard_inputs.py covers sparse input.
    results = [each for each in results if "'multi_class'" not in str(getattr(each["exception"], "__cause__", ""))]
    # Its tags cannot say that `tied` and `full` take NaN in a prediction, and refuse it in a fit.
    if getattr(estimator, "covariance_type", "") in ("tied", "full"):
        results = [each for each in results if "check for NaN and inf in predict" not in str(each["exception"])]
    assert len(results) > 30
    assert {each["check_name"]: repr(each["exception"])[:300] for each in results if each["status"] == "failed"} == {}
