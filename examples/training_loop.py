"""A mixture in your own loop: minibatches, mixed precision, accumulation, a scheduler and a checkpoint."""

import tempfile
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchclust.inference import MinibatchLoss, kmeans
from torchclust.models import DiagonalMixture

N_EPOCHS, BATCHES_PER_STEP = 10, 2


def make_problem() -> tuple[Tensor, DiagonalMixture]:
    """Return rows whose clusters differ in the first five features, and a model that k-means has started."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(4000, 30, generator=generator)
    x[:2000, :5] += 2
    x = (x - x.mean(0)) / x.std(0)
    model = DiagonalMixture(2, 30, shared=True, mean_penalty=200.0)
    labels = kmeans(x, 2, generator=generator).labels
    model.assign({"means": torch.stack([x[labels == k].mean(0) for k in range(2)])})
    return x, model


def main(checkpoint: Path, stop_after: int = N_EPOCHS) -> DiagonalMixture:
    x, model = make_problem()
    device = "cuda" if torch.cuda.is_available() else "cpu"

    # --8<-- [start:loop]
    loss = MinibatchLoss(model, n_samples=len(x)).to(device)
    optimizer = loss.make_optimizer(lr=0.02)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_EPOCHS)
    scaler = torch.amp.GradScaler(device)
    parts = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler, "scaler": scaler}
    if checkpoint.exists():
        for name, state in torch.load(checkpoint, weights_only=True).items():
            parts[name].load_state_dict(state)

    for epoch in range(scheduler.last_epoch, stop_after):
        loader = DataLoader(x, 200, shuffle=True, generator=torch.Generator().manual_seed(epoch))
        loss.anchor(loader)  # One pass without steps. It makes the zeros exact.
        for count, batch in enumerate(loader, 1):
            with torch.autocast(device, torch.float16):
                value = loss(batch) / BATCHES_PER_STEP
            scaler.scale(value).backward()
            if count % BATCHES_PER_STEP == 0:
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
        scheduler.step()
        torch.save({name: part.state_dict() for name, part in parts.items()}, checkpoint)
    # --8<-- [end:loop]
    return model


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print("Selected features:", main(Path(folder, "checkpoint.pt")).support().nonzero().flatten().tolist())
