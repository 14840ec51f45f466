"""An encoder that learns, from a few labelled rows, codes in which a mixture finds the classes by itself."""

import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

from torchclust.inference import differentiable_fit, kmeans
from torchclust.models import DiagonalMixture


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    truth = torch.arange(600) % 2
    signal = 2.0 * truth[:, None] + 0.3 * torch.randn(600, 1)
    nuisance = 1.5 * torch.randn(600, 4)  # Each has more variance than the classes do.
    rows = torch.cat([signal, nuisance], 1) @ torch.randn(5, 12) / 5
    x, new_rows, labels = rows[:300], rows[300:], truth[:60]
    encoder = nn.Sequential(nn.Linear(12, 2), nn.BatchNorm1d(2, affine=False))

    def accuracy() -> float:
        codes: Tensor = encoder(new_rows).detach()
        return adjusted_rand_score(truth[300:], kmeans(codes, 2, generator=torch.Generator().manual_seed(0)).labels)

    before = accuracy()
    head = DiagonalMixture(2, 2, shared=True, mean_penalty=1.0)
    # With a free variance the two clusters would merge on the first, formless codes, and pass no gradient.
    head.departures.requires_grad_(False).fill_(-0.7)
    optimizer = torch.optim.Adam(encoder.parameters(), lr=0.1)
    for _ in range(40):
        codes = encoder(x)
        head.assign({"means": torch.stack([codes[:60][labels == k].mean(0) for k in range(2)])})
        fitted = head.with_values(differentiable_fit(head, codes, solver="proximal"))  # It fits all rows.
        loss = nn.functional.cross_entropy(fitted.joint_log_prob(codes[:60]), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    after = accuracy()
    print(f"Adjusted Rand index on new rows: {before:.2f} before training, and {after:.2f} after")
    return before, after


if __name__ == "__main__":
    main()
