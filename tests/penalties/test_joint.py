import itertools

import pytest
import torch

from torchclust import penalties as P
from torchclust.testing import check_penalty

X = torch.randn(4, 5, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_the_values_are_the_papers():
    off = X * (1 - torch.eye(5))
    fusion = sum((a - b).abs().sum() for a, b in itertools.combinations(X, 2))
    torch.testing.assert_close(P.JointGraphical(0.3, 0.7)(X), 0.3 * off.abs().sum() + 0.7 * fusion)
    group = 3 * P.JointGraphical(0.3, 0.7, "group")
    torch.testing.assert_close(group(X), 3 * (0.3 * off.abs().sum() + 0.7 * off.norm(dim=0).sum()))


@pytest.mark.parametrize("kind", ["fused", "group"])
@pytest.mark.parametrize("shape", [(3, 3, 3), (1, 3, 3), (4, 2)])
def test_the_contract(kind, shape):
    check_penalty(P.JointGraphical(0.4, 0.3, kind), shape)


@pytest.mark.parametrize("kind", ["fused", "group"])
def test_the_map_for_equal_steps_is_the_general_one(kind):
    penalty = P.JointGraphical(0.4, 0.3, kind)
    for x in (X, X.round()):
        torch.testing.assert_close(penalty.prox(x, 0.8), penalty.prox(x, torch.full_like(x, 0.8)))


def test_gradients_reach_both_weights():
    weights = torch.tensor([0.3, 0.7], dtype=torch.float64, requires_grad=True)
    P.JointGraphical(*weights)(X).backward()
    torch.testing.assert_close(weights.grad, torch.stack([P.JointGraphical(1, 0)(X), P.JointGraphical(0, 1)(X)]))
