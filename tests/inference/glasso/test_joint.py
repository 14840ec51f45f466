import numpy as np
import pytest
import torch

import torchclust as tc
from torchclust.inference import graphical_lasso, joint_graphical_lasso
from torchclust.inference.glasso import joint
from torchclust.penalties import JointGraphical

both_kinds = pytest.mark.parametrize("kind", ["fused", "group"])


def scatters(k=3, n=15, p=12, seed=0):
    """Classes with correlations in common, and with variances that differ tenfold."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.normal(size=(p, p)) * (rng.random((p, p)) < 1.2 / p)
    rows = rng.normal(size=(k, n, p)) @ mixing * np.exp(0.6 * rng.normal(size=(k, 1, p)))
    return torch.from_numpy(rows.transpose(0, 2, 1) @ rows / n)


@both_kinds
def test_matches_peers(kind, golub, peers):
    x = tc.MostVariable(30).fit_transform(golub.data)
    S = [np.cov(rows.T, bias=True) for _, rows in x.groupby(golub.target)]
    expected = peers["joint_on_30_most_variable_by_subtype_at_0.3_and_0.1"][kind]
    precision = joint_graphical_lasso(S, 0.3, 0.1, kind, tol=1e-11).precision
    assert (precision.triu(1).abs() > 1e-5).sum((1, 2)).tolist() == expected["n_edges"]  # R cuts smaller values off.
    np.testing.assert_allclose(precision.diagonal(dim1=1, dim2=2).sum(1), expected["traces"], rtol=1e-3)


@both_kinds
@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize(("sparsity", "similarity"), [(0.5, 0.3), (12, 1), (0, 2), (2, 0), (1, 500)])
def test_the_solution_is_a_fixed_point_of_a_proximal_step_and_the_gap_is_a_bound(kind, k, sparsity, similarity):
    S, weights = scatters(k), torch.tensor([3.0, 20, 1, 7]).double()[:k]
    tight, loose = (
        joint_graphical_lasso(S, sparsity, similarity, kind, weights=weights, tol=tol, max_iter=5000)
        for tol in (1e-12, 1e-2)
    )
    W, penalty = tight.precision, JointGraphical(sparsity, similarity, kind)
    step = 0.1 / weights[:, None, None]
    torch.testing.assert_close(penalty.prox(W - 0.1 * (S - W.inverse()), step), W, atol=1e-4, rtol=1e-4)
    objective = weights @ ((S * W).sum((1, 2)) - W.logdet()) + penalty(W)
    assert tight.objective.item() == pytest.approx(objective.item())
    assert -1e-9 <= loose.objective - tight.objective <= loose.gap + 1e-9
    assert torch.equal(loose.precision, loose.precision.mT)


@both_kinds
def test_without_similarity_it_is_separate_lassos(kind):
    S = scatters()
    found, expected = joint_graphical_lasso(S, 0.2, 0, kind, tol=1e-12), graphical_lasso(S, 0.2, False, tol=1e-12)
    torch.testing.assert_close(found.precision, expected.precision, atol=1e-4, rtol=1e-4)


def test_strong_fusion_is_one_lasso_on_the_pooled_covariance():
    S, weights = scatters(), torch.tensor([1.0, 2, 5]).double()
    found = joint_graphical_lasso(S, 0.4, 1e4, weights=weights, tol=1e-12).precision
    assert torch.equal(found, found[:1].expand_as(found))
    expected = graphical_lasso(torch.einsum("k,kij->ij", weights / 8, S), 0.4 * 3 / 8, False, tol=1e-12).precision
    torch.testing.assert_close(found[0], expected, atol=1e-4, rtol=1e-4)


@both_kinds
def test_screening_and_batching_change_nothing(kind, monkeypatch):
    S, weights = torch.stack([scatters(n=60, p=70, seed=seed) for seed in range(2)]), [[1, 2, 3], [3, 1, 1]]
    found = joint_graphical_lasso(S, 3.0, 0.5, kind, weights=weights, tol=1e-9)
    assert 0 < (found.precision.ne(0).sum(-1) == 1).all(1).sum() < 120  # Some features are alone, and some are not.
    monkeypatch.setattr(joint, "split", lambda linked: None)
    for member in range(2):
        whole = joint_graphical_lasso(S[member], 3.0, 0.5, kind, weights=weights[member], tol=1e-9)
        assert found.objective[member].item() == pytest.approx(whole.objective.item(), abs=1e-6)


@both_kinds
def test_warm_starts_early_stops_float32_and_scale(kind):
    S = scatters(n=6)
    first = joint_graphical_lasso(S, 0.1, 0.05, kind, tol=1e-8)
    assert joint_graphical_lasso(S, 0.1, 0.05, kind, max_iter=0, warm_start=first).converged
    with pytest.warns(UserWarning, match="did not converge"):
        early = joint_graphical_lasso(S, 0.1, 0.05, kind, max_iter=2)
    assert not early.converged
    assert torch.linalg.eigvalsh(early.precision).min() > 0
    single = joint_graphical_lasso(S.float() * 1e8, 1e7, 5e6, kind, tol=1e-4)
    assert single.precision.dtype == torch.float32
    assert single.objective.item() - 36 * np.log(1e8) == pytest.approx(first.objective.item(), abs=3e-3)


def test_a_feature_that_is_constant_in_one_class_borrows_its_variance_under_fusion_alone():
    S = scatters()
    S[0, 0] = S[0, :, 0] = 0
    assert joint_graphical_lasso(S, 0.2, 0.1).covariance[0, 0, 0] > 0.05
    with pytest.raises(ValueError, match=r"variance that is not positive.*fused"):
        joint_graphical_lasso(S, 0.2, 0.1, "group")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"S": scatters()[0]}, "use graphical_lasso"),
        ({"S": [torch.eye(3), torch.eye(4)]}, "same features"),
        ({"S": scatters().triu()}, "not symmetric"),
        ({"S": scatters(n=3), "sparsity": 0, "similarity": 0}, "singular"),
        ({"kind": "fuse"}, "'fused' or 'group'"),
        ({"sparsity": -1}, "not negative"),
        ({"weights": [1, 2]}, "each of the 3 classes"),
        ({"weights": [1, 2, 0]}, "positive"),
        ({"warm_start": graphical_lasso(scatters(), 0.3)}, "same size and kind"),
        ({"S": torch.eye(1).expand(3, 200_000, 200_000)}, r"about \d+.\d GB of memory"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        joint_graphical_lasso(**({"S": scatters(), "sparsity": 0.2, "similarity": 0.1} | change))
