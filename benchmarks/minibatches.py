"""Minibatch training against EM from the same start, on 50,000 x 200 rows whose clusters differ in 20 features."""

import copy
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchclust.inference import MinibatchLoss, ProximalAdam, ProximalSGD, fit_mixture, kmeans
from torchclust.models import DiagonalMixture

from .common import run, timed
from .figures import ranges, shown

N_SAMPLES, N_FEATURES, N_REAL, N_EPOCHS, BATCH_SIZE = 50_000, 200, 20, 10, 500


def problem(n_clusters: int, generator: torch.Generator) -> tuple[Tensor, DiagonalMixture]:
    """Return standardized rows, and a model that k-means has started on a few of them."""
    x = torch.randn(N_SAMPLES, N_FEATURES, generator=generator)
    centers = 0.7 * torch.randn(n_clusters, N_REAL, generator=generator)
    x[:, :N_REAL] += centers[torch.randint(n_clusters, (N_SAMPLES,), generator=generator)]
    x, unit = (x - x.mean(0)) / x.std(0), (N_SAMPLES / n_clusters) ** 0.5
    model = DiagonalMixture(n_clusters, N_FEATURES, mean_penalty=3.5 * unit, covariance_penalty=2.5 * unit)
    labels = kmeans(head := x[:BATCH_SIZE], n_clusters, generator=generator).labels
    model.assign({"means": torch.stack([head[labels == k].mean(0) for k in range(n_clusters)])})
    return x, model


def train(model: DiagonalMixture, x: Tensor, kind: type, lr: float, anchored: bool, generator: torch.Generator) -> None:
    loss = MinibatchLoss(model, len(x))
    optimizer = loss.make_optimizer(kind, lr=lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_EPOCHS)
    for _ in range(N_EPOCHS):
        batches = x[torch.randperm(len(x), generator=generator)].split(BATCH_SIZE)
        if anchored:
            loss.anchor(batches)
        for batch in batches:
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
        scheduler.step()


@shown(
    {
        "`anchor`": "{anchored}",
        "Loss above EM's, as a share": "{gap:.0e}",
        "Features kept by only one": "{differing}",
        "Time over EM's": "{time_over_em}",
    },
    ranges("anchored"),
)
def beside_em(options: Namespace) -> Iterator[dict[str, Any]]:
    """`gap` is the share by which the loss exceeds EM's, and `differing` the features that only one of them keeps."""
    for seed in range(options.repeats):
        generator = torch.Generator().manual_seed(seed)
        x, start = problem(2 + seed % 3, generator)
        by_em, _ = timed(partial(fit_mixture, best := copy.deepcopy(start), x, tol=1e-10))
        least = best.double().loss(x.double()).item()
        for kind, lr, anchored in ((ProximalAdam, 0.02, True), (ProximalSGD, 0.5, True), (ProximalAdam, 0.02, False)):
            seconds, _ = timed(partial(train, model := copy.deepcopy(start), x, kind, lr, anchored, generator))
            yield {
                "clusters": model.n_components,
                "optimizer": kind.__name__,
                "anchored": anchored,
                "gap_at_start": start.loss(x).item() / least - 1,
                "gap": model.double().loss(x.double()).item() / least - 1,
                "kept_by_em": int(best.support().sum()),
                "differing": int((model.support() != best.support()).sum()),
                "time_over_em": seconds / by_em,
            }


if __name__ == "__main__":
    run(__doc__, beside_em, repeats=6)
