"""Compare every public path on a GPU with the CPU, and time large jobs on both. The status is 1 if any differs."""

import argparse
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import torch
from scipy.stats import ks_2samp
from torch import Tensor

import torchclust as tc
from tests.helpers import blobs, mixture
from tests.public_paths import PATHS, TOLERANCE, Outcome, X, of_analysis, of_mixture, of_partition, of_test

from .common import timed

Path = Callable[[Tensor], Outcome]

LEAST_PVALUE = 1e-4
"""Two null distributions differ if the Kolmogorov-Smirnov test gives less than this."""

LARGE: dict[str, tuple[tuple[int, int], Path]] = {
    "diag, EM": ((20_000, 1000), lambda x: of_mixture(mixture("diag"), x)),
    "factor, EM": ((2000, 2000), lambda x: of_mixture(mixture("factor"), x)),
    "tied, EM": ((2000, 500), lambda x: of_mixture(mixture("tied"), x)),
    "sparse k-means": ((200, 20_000), lambda x: of_partition(tc.SparseKMeans(random_state=0), x)),
    "sigclust, soft": ((200, 5000), partial(of_test, method="soft", n_sim=1000)),
    "sigclust, rotation": ((200, 5000), partial(of_test, method="rotation", n_sim=1000)),
    "sigclust, scan": ((200, 5000), partial(of_test, method="scan", n_sim=1000)),
    "analyze": ((100, 5000), of_analysis),
}


def compare(name: str, path: Path, x: Tensor, device: str, tests_draws: bool = False) -> bool:
    """Print one row, and return whether the devices agree. An outcome is on the host, so its time includes all work."""
    label = f"{name:<36} {f'{len(x)} x {x.shape[1]}':>12} {str(x.dtype).removeprefix('torch.'):>8}"
    (on_cpu, expected), moved = timed(partial(path, x)), x.to(device)
    try:
        on_device, found = timed(partial(path, moved), 2)  # The first call loads kernels.
    except Exception as error:
        print(f"{label}  FAILED  {type(error).__name__}: {error}", flush=True)
        return False
    distance = found.distance(expected, same_stream=False)
    agrees = distance <= TOLERANCE and not (tests_draws and ks_2samp(found.draws, expected.draws).pvalue < LEAST_PVALUE)
    print(f"{label} {distance:>10.1e} {on_cpu / on_device:>8.2f}  {'ok' if agrees else 'DIFFERS'}", flush=True)
    return agrees


def check(device: str, paths: Mapping[str, Path], large: Mapping[str, tuple[tuple[int, int], Path]]) -> int:
    """Print the table, and return the number of rows that failed."""
    print(f"{'path':<36} {'size':>12} {'dtype':>8} {'difference':>10} {'speed-up':>8}")
    small = [torch.from_numpy(X).to(dtype) for dtype in (torch.float32, torch.float64)]
    passed = [compare(name, path, x, device) for name, path in paths.items() for x in small]
    for name, ((n_samples, n_features), path) in large.items():
        x = torch.from_numpy(blobs(n_samples, n_features, shared=0)[0]).float()
        x[1::2, 3 : n_features // 10] += 2
        passed.append(compare(name, path, x, device, tests_draws=name.startswith("sigclust")))
    print(f"{sum(passed)} of {len(passed)} agree with the CPU. Small calls are expected to be slower on a GPU.")
    return passed.count(False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="the GPU, such as cuda:1")
    device = parser.parse_args().device
    if not torch.cuda.is_available():
        print(
            f"torch {torch.__version__} sees no GPU, so nothing was checked. It needs a card and a CUDA build of torch."
        )
        return 0
    warnings.simplefilter("ignore")
    print(
        f"{torch.cuda.get_device_name(device)} against {torch.get_num_threads()} CPU threads, torch {torch.__version__}"
    )
    return min(check(device, PATHS, LARGE), 1)


if __name__ == "__main__":
    sys.exit(main())
