"""A mixture in your own loop: minibatches, a proximal optimizer and a scheduler."""

import torch
from torch import Tensor

import torchclust as tc
from torchclust.inference import ProximalAdam, kmeans
from torchclust.models import DiagonalMixture


def main() -> Tensor:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(1000, 30, generator=generator)
    x[:500, :5] += 2
    x = (x - x.mean(0)) / x.std(0)

    # --8<-- [start:loop]
    model = DiagonalMixture(2, 30, shared=True, mean_penalty=tc.penalties.L1(100.0))
    labels = kmeans(x, 2, generator=generator).labels
    model.assign({"means": torch.stack([x[labels == k].mean(0) for k in range(2)])})

    optimizer = ProximalAdam(model.parameter_groups(), lr=0.02)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
    for _ in range(60):
        for batch in x[torch.randperm(len(x), generator=generator)].split(250):
            optimizer.zero_grad()
            # The optimizer owns the penalty. Scale the batch up to the summed log-likelihood.
            (-len(x) * model.log_prob(batch).mean()).backward()
            optimizer.step()
        scheduler.step()
    # --8<-- [end:loop]

    print("Selected features:", model.support().nonzero().flatten().tolist())
    return model.support()


if __name__ == "__main__":
    main()
