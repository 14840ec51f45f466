"""One strength for each group of features, tuned by the gradient of the held-out likelihood."""

import torch
from torch import Tensor

from torchclust.inference import differentiable_fit, kmeans
from torchclust.models import DiagonalMixture
from torchclust.penalties import L1


def main() -> tuple[Tensor, list[float]]:
    generator = torch.Generator().manual_seed(0)
    group = torch.arange(120) // 30  # Only the first of four groups tells the clusters apart.
    sides = 2.0 * (torch.arange(400) % 2) - 1
    x = 0.6 * sides[:, None] * (group == 0) + torch.randn(400, 120, generator=generator)
    train, held_out = x[:80], x[80:]
    labels = kmeans(train, 2, generator=generator).labels
    model = DiagonalMixture(2, 120, shared=True)
    model.assign({"means": torch.stack([train[labels == k].mean(0) for k in range(2)])})

    # --8<-- [start:strengths]
    log_strengths = torch.full((4,), 1.5, requires_grad=True)
    optimizer, scores = torch.optim.Adam([log_strengths], lr=0.15), []
    for _ in range(20):
        model.mean_penalty = L1(weights=log_strengths.exp()[group])  # Build it anew, as any other computed tensor.
        fitted = differentiable_fit(model, train)
        score = model.with_values(fitted).log_prob(held_out).mean()
        optimizer.zero_grad()
        (-score).backward()
        optimizer.step()
        model.assign(fitted)  # The next fit starts from this one.
        scores.append(score.item())
    # --8<-- [end:strengths]

    strengths = log_strengths.detach().exp()
    print(f"Strengths {strengths.numpy().round(1)}; held-out log-likelihood {scores[0]:.2f} to {scores[-1]:.2f} a row")
    return strengths, scores


if __name__ == "__main__":
    main()
