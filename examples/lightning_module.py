"""Minibatch training in Lightning, which you install yourself. Run: python -m examples.lightning_module"""

import tempfile
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from examples.training_loop import N_EPOCHS, make_problem
from torchclust.inference import MinibatchLoss
from torchclust.models import BaseMixture


class Clustering(lightning.LightningModule):
    def __init__(self, model: BaseMixture, n_samples: int) -> None:
        super().__init__()
        self.loss = MinibatchLoss(model, n_samples)

    def on_train_epoch_start(self) -> None:
        self.loss.anchor(self.trainer.train_dataloader, distributed=self.trainer.world_size > 1)

    def training_step(self, batch: Tensor) -> Tensor:
        return self.loss(batch)

    def configure_optimizers(self) -> Any:
        optimizer = self.loss.make_optimizer(lr=0.02)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_EPOCHS)]


def main(folder: Path, stop_after: int = N_EPOCHS) -> BaseMixture:
    x, model = make_problem()
    trainer = lightning.Trainer(
        max_epochs=stop_after,
        devices=1,
        precision="bf16-mixed",
        accumulate_grad_batches=2,
        callbacks=[ModelCheckpoint(folder, save_last=True)],
        logger=False,
    )
    # This sampler's order depends on the epoch alone, so a resumed run sees the same batches.
    loader = DataLoader(x, 200, sampler=DistributedSampler(x, trainer.world_size, trainer.global_rank))
    last = folder / "last.ckpt"
    trainer.fit(Clustering(model, len(x)), loader, ckpt_path=last if last.exists() else None)
    return model


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print("Selected features:", main(Path(name)).support().nonzero().flatten().tolist())
