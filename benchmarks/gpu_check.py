"""Check the kernels and every public path on a GPU, and time the whole jobs there. The status is 1 if a check fails."""

import argparse
import contextlib
import itertools
import pathlib
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import pandas as pd
import torch
from scipy.stats import ks_2samp
from torch import Tensor

import torchclust as tc
from tests.helpers import blobs, mixture
from tests.kernel_cases import DIAGONAL_SHAPES, assert_diagonal_matches, assert_matches, kmeans_calls, weight_calls
from tests.public_paths import PATHS, TOLERANCE, Outcome, X, of_analysis, of_mixture, of_partition, of_test
from torchclust.inference.kernels.choice import DIAGONAL_FORMS, FAST_FORMS, GRAPHS

from .common import RESULTS, timed
from .figures import Layout, publish
from .gpu_jobs import time_jobs
from .gpu_steps import time_search, time_steps
from .jobs import JOBS
from .releases import SECOND, release

Path = Callable[[Tensor], Outcome]

PARTS = ("kernels", "paths", "jobs", "steps", "search")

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


KERNEL_SHAPES = ((7, 3, 2), (100, 1000, 2), (45, 1, 3), (150, 20, 19), (300, 40, 40))
"""The rows, dimensions and clusters at which the kernels are compared with the reference."""

JOB_CELLS = {
    "Job": "{job}",
    "GPU seconds": "{seconds}",
    "CPU seconds": "{cpu}",
    "Launches": "{launches}",
    "Card busy": "{busy:.0%}",
    "A first call adds": "{first_call}",
}

N_CROWDED = 3000
"""The problems in a batch that fills the card, where a race between a kernel's threads would show."""

CROWDED_SHAPES = ((200_000, 100, 10, 1), (20_000, 768, 256, 1), (100, 300, 4, 1000))
"""The rows, features, clusters and members of EM steps that fill it too."""


def check_kernels(device: str, shapes: tuple[tuple[int, int, int], ...] = KERNEL_SHAPES, count: int = N_CROWDED) -> int:
    """Print a row per shape, and return the number that failed. A broken kernel would else only make the jobs slow."""
    kernels, n_failed = FAST_FORMS[torch.device(device).type].kernels, 0
    for shape, form, dtype in itertools.product(shapes, ("gram", "points"), (torch.float32, torch.float64)):
        try:
            assert_matches(
                kernels, [*kmeans_calls(*shape, form, dtype, device, max_steps=8), *weight_calls(dtype, device)]
            )
            for name, arguments in kmeans_calls(
                min(shape[0], 150), min(shape[1], 40), shape[2], form, dtype, device, count
            ):
                first, second = (getattr(kernels, name)(*arguments) for _ in range(2))
                torch.testing.assert_close(first, second, rtol=0, atol=0, msg=f"{name} does not repeat its result")
            outcome = "ok"
        except Exception as error:
            n_failed, outcome = n_failed + 1, f"FAILED  {type(error).__name__}: {error}"
        print(f"kernels, {form}, {shape[0]} x {shape[1]}, K = {shape[2]}, {dtype}  {outcome}", flush=True)
    return n_failed


def check_diagonal(
    device: str, shapes: tuple[tuple[int, int, int, int], ...] = (*DIAGONAL_SHAPES, *CROWDED_SHAPES)
) -> int:
    """The same for the steps of the diagonal mixtures."""
    kernels, n_failed = DIAGONAL_FORMS[torch.device(device).type].kernels, 0
    for shape, dtype in itertools.product(shapes, (torch.float32, torch.float64)):
        try:
            assert_diagonal_matches(kernels, *shape, dtype, device)
            outcome = "ok"
        except Exception as error:
            n_failed, outcome = n_failed + 1, f"FAILED  {type(error).__name__}: {error}"
        print(f"EM steps, {shape[0]} x {shape[1]}, K = {shape[2]}, {shape[3]} members, {dtype}  {outcome}", flush=True)
    return n_failed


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
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}. The last runs only if it is named.")
    parser.add_argument("--earlier", type=pathlib.Path, help=f"a folder with {SECOND}, where there is no git history")
    options = parser.parse_args()
    device, parts = options.device, options.parts or PARTS[:-1]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    if not torch.cuda.is_available():
        print(
            f"torch {torch.__version__} sees no GPU, so nothing was checked. It needs a card and a CUDA build of torch."
        )
        return 0
    warnings.simplefilter("ignore")
    hardware = (
        f"{torch.cuda.get_device_name(device)} and {torch.get_num_threads()} CPU threads, torch {torch.__version__}"
    )
    print(hardware)
    n_failed = check_kernels(device) + check_diagonal(device) if "kernels" in parts else 0
    n_failed += check(device, PATHS, LARGE) if "paths" in parts else 0
    measured = {}
    if "jobs" in parts:
        with contextlib.nullcontext(options.earlier) if options.earlier else release(SECOND) as earlier:
            table = pd.DataFrame(time_jobs(JOBS, device, earlier))
        print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / "gpu_jobs.csv", index=False)
        measured["jobs"] = Layout(JOB_CELLS).markdown(table)
    for part, timer in (("steps", time_steps), ("search", lambda device: [time_search(device)])):
        if part in parts:
            table = pd.DataFrame(timer(device))
            print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
            measured[part] = Layout({"Job": "{job}", "GPU seconds": "{seconds}"}).markdown(table)
    lost = {
        "kernels": FAST_FORMS["cuda"].failed,
        "EM steps": DIAGONAL_FORMS["cuda"].failed,
        "graphs": not GRAPHS["cuda"],
    }
    for name in (name for name, is_lost in lost.items() if is_lost):
        print(f"The {name} for CUDA failed their proof, so the reference ran in their place.")
    if n_failed or any(lost.values()):
        return 1
    for part, shown in measured.items():
        publish(f"gpu_check_{part}", shown, f"benchmarks.gpu_check {part}", hardware)
    return 0


if __name__ == "__main__":
    sys.exit(main())
