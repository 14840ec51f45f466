"""A neural encoder trained end to end with a mixture head, on three clusters behind a non-linear map."""

import torch
from sklearn.metrics import adjusted_rand_score
from torch import nn

from torchclust.inference import ProximalAdam, kmeans
from torchclust.models import DiagonalMixture
from torchclust.penalties import GroupLasso


def main() -> float:
    torch.manual_seed(0)
    truth = torch.arange(300) % 3
    hidden = 4 * torch.eye(3)[truth] + 0.6 * torch.randn(300, 3)
    x = torch.tanh(hidden @ torch.randn(3, 100) / 3) + 0.2 * torch.randn(300, 100)

    # The normalization and the decoder keep the encoder from collapsing to a point of infinite density.
    encoder = nn.Sequential(nn.Linear(100, 32), nn.Tanh(), nn.Linear(32, 2), nn.BatchNorm1d(2, affine=False))
    decoder = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 100))
    head = DiagonalMixture(3, 2, shared=True, mean_penalty=GroupLasso(2.0))
    networks = {"params": [*encoder.parameters(), *decoder.parameters()]}
    optimizer = ProximalAdam([networks, *head.parameter_groups()], lr=0.01)

    for step in range(300):
        codes = encoder(x)
        if step == 100:  # The head joins once the codes mean something.
            labels = kmeans(codes, 3, generator=torch.Generator().manual_seed(0)).labels
            head.assign({"means": torch.stack([codes[labels == k].mean(0) for k in range(3)])})
        loss = (decoder(codes) - x).square().sum() / (2 * 0.2**2)
        if step >= 100:
            loss = loss - head.log_prob(codes).sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    score = adjusted_rand_score(truth, head.responsibilities(encoder(x)).argmax(1))
    print(f"Adjusted Rand index: {score:.2f}")
    return score


if __name__ == "__main__":
    main()
