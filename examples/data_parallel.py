"""Minibatch training on several processes. Run: torchrun --nproc-per-node 2 -m examples.data_parallel"""

import os

import torch
import torch.distributed as dist
import torch.distributed.nn  # If it were first imported after `init_process_group`, the group would never end.
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from examples.training_loop import N_EPOCHS, make_problem
from torchclust.inference import MinibatchLoss
from torchclust.models import DiagonalMixture


def train(device: str) -> DiagonalMixture:
    x, model = make_problem()

    loss = MinibatchLoss(model, n_samples=len(x)).to(device)  # The rows of all processes.
    parallel, optimizer = DistributedDataParallel(loss), loss.make_optimizer(lr=0.02)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_EPOCHS)
    loader = DataLoader(x, 200, sampler=DistributedSampler(x))
    for epoch in range(N_EPOCHS):
        loader.sampler.set_epoch(epoch)
        loss.anchor(loader, distributed=True)
        for batch in loader:
            optimizer.zero_grad()
            parallel(batch).backward()
            optimizer.step()
        scheduler.step()
    return model


def main() -> None:
    on_gpu = torch.cuda.is_available()
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if on_gpu else "gloo")
    model = train("cuda" if on_gpu else "cpu")  # The wrapper holds the group too, and is gone when this returns.
    if dist.get_rank() == 0:
        print("Selected features:", model.support().nonzero().flatten().tolist())
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
