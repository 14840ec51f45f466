"""EM over sharded rows, and SigClust over shared draws. Run: torchrun --nproc-per-node 2 examples/distributed.py"""

import os
from datetime import timedelta

import torch
import torch.distributed as dist

import torchclust as tc


def main() -> None:
    on_gpu = torch.cuda.is_available()
    device = f"cuda:{os.environ['LOCAL_RANK']}" if on_gpu else "cpu"
    if on_gpu:
        torch.cuda.set_device(device)
    # The timeout bounds the wait for a process that hangs without dying.
    dist.init_process_group("nccl" if on_gpu else "gloo", timeout=timedelta(minutes=2))
    rank, world = dist.get_rank(), dist.get_world_size()
    x = tc.datasets.make_xie(2, random_state=0).data

    # A mixture takes this process's share of the rows.
    model = tc.PenalizedGaussianMixture(2, distributed=True, device=device, random_state=0).fit(x[rank::world])
    # Everything else takes all rows, and divides the draws or the candidates.
    test = tc.sigclust(x, method="rotation", distributed=True, device=device, random_state=0)

    if rank == 0:
        print(f"Weights {sorted(model.weights_.round(2).tolist())}, p = {test.pvalue:.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
