import pytest
import torch

from torchclust.inference import between_cluster_squares, cluster_index

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(2, 12, 4, generator=GENERATOR, dtype=torch.float64)
LOGITS = torch.randn(2, 12, 3, generator=GENERATOR, dtype=torch.float64)
LABELS = torch.arange(12) % 3


def by_definition(x, shares):
    centers = shares.T @ x / shares.sum(0)[:, None]
    within, total = torch.einsum("nk,nkp->p", shares, (x[:, None] - centers).square()), (x - x.mean(0)).square().sum(0)
    return within.sum() / total.sum(), total - within


def both(x, labels):
    return cluster_index(x, labels), between_cluster_squares(x, labels, 3)


@pytest.mark.parametrize(
    "labels", [LABELS, LABELS + 1, 2 * LABELS - 1, LABELS.double(), torch.eye(3)[LABELS], torch.eye(3)[LABELS].long()]
)
def test_any_names_for_the_clusters_give_the_same_sums(labels):
    torch.testing.assert_close(both(X[0], labels), by_definition(X[0], torch.eye(3).double()[LABELS]))


def test_soft_memberships_in_batches_follow_the_definition_and_pass_gradients():
    shares = LOGITS.softmax(-1)
    torch.testing.assert_close(both(X, shares), torch.vmap(by_definition)(X, shares))
    torch.testing.assert_close(both(X[0], shares), torch.vmap(by_definition, (None, 0))(X[0], shares))
    torch.testing.assert_close(both(X, LABELS), torch.vmap(by_definition, (0, None))(X, torch.eye(3).double()[LABELS]))
    torch.testing.assert_close(torch.vmap(both)(X, shares), both(X, shares))
    leaves = X.clone().requires_grad_(), LOGITS.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, logits: both(x, logits.softmax(-1)), leaves)


def test_an_empty_cluster_has_finite_gradients_and_tight_ones_keep_their_digits():
    shares = torch.eye(4)[LABELS].requires_grad_()
    x = 1e3 * LABELS[:, None] + X[0].float()
    index = cluster_index(x, shares)
    assert index.item() == pytest.approx(by_definition(x.double(), torch.eye(3).double()[LABELS])[0].item(), rel=1e-3)
    assert torch.autograd.grad(index, shares)[0].isfinite().all()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (LABELS / 2, "whole numbers"),
        (LOGITS[0], "Take a softmax"),
        (LABELS[1:], "need"),
        (torch.arange(12), "12 clusters"),
    ],
)
def test_what_is_no_partition_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        between_cluster_squares(X[0], labels, 3)
