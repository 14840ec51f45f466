"""Each kernel's signature, and the one place that chooses the form in which it runs."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._warnings import warn
from ...models import BaseMixture, Chunk, Statistics
from ...models.gaussian.diagonal import log_variances_of
from ...models.statistics import Parameters
from ..threads import threads_to_blas, torch_threads_lent
from . import array_steps, cpu, cuda, diagonal, lapack, reference
from .compiled import FEW_CLUSTERS, MOST_FUSED, SMALL_WIDTH, Compiled
from .compiled_diagonal import LEAST_PART, N_TASKS, NARROW_CLUSTERS, CompiledDiagonal
from .geometry import Geometry
from .graphs import Capture, capture_on_cuda
from .proofs import prove, prove_arrays, prove_diagonal

SETTING = "TORCHCLUST_KERNELS"
"""The environment variable that turns the fast forms off when it is `reference`."""

_DTYPES = (torch.float32, torch.float64)

_INSTALL_TRITON = "Install Triton and a C compiler, which Triton needs"


@dataclass
class FastForm:
    """The compiled kernels of one kind of device, and how far they are trusted.

    Attributes:
        kernels: The operations.
        language: What they are written in, for the warning.
        remedy: What a user can do when they fail.
        most_cells: The coordinates of one point set, beyond which the reference is faster. Its matrix products read
            the points once for all starts and on the whole device, where a kernel gives each start to one worker.
        tensor_type: The tensors whose memory the kernels can read. Subclasses may have none.
        proof: What tries a variant against the reference.
        work: What the kernels do, for the warning.
        proven: The variants that have matched the reference.
        failed: Whether one did not. Then none is used again, so that there is one warning.
    """

    kernels: Any
    language: str
    remedy: str
    most_cells: int
    tensor_type: type = Tensor
    proof: Callable[..., None] = prove
    work: str = "k-means"
    proven: set[tuple[Any, ...]] = field(default_factory=set)
    failed: bool = False

    def is_trusted(self, name: str, few: bool, like: Tensor) -> bool:
        """Say whether a variant can run on tensors like this one. It has to prove that on first use."""
        variant = name, few, like.device, like.dtype
        if variant not in self.proven and not self.failed:
            with _PROVING:
                self._prove(variant)
        return not self.failed

    def _prove(self, variant: tuple[Any, ...]) -> None:
        if self.failed or variant in self.proven:  # Another thread was first.
            return
        try:
            self.proof(self.kernels, *variant)
        except Exception as error:  # A missing module, a compiler, a driver: each fails in a way of its own.
            self.failed = True
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            warn(
                f"torchclust's {self.language} kernels cannot be used ({cause}), so {self.work} runs in plain torch, "
                f"which is as exact but slower. {self.remedy}, or set {SETTING}=reference to go without this warning.",
                stacklevel=2,
            )
        else:
            self.proven.add(variant)


FAST_FORMS = {
    "cpu": FastForm(Compiled(cpu.run), "C", "Install gcc or clang, or name a C compiler in CC", 2**17),
    "cuda": FastForm(Compiled(cuda.run), "Triton", _INSTALL_TRITON, 2**22),
}
"""The fast forms, by the type of device."""

DIAGONAL_FORMS = {
    "cuda": FastForm(CompiledDiagonal(cuda.run), "Triton", _INSTALL_TRITON, 2**24, proof=prove_diagonal, work="EM")
}
"""The steps of the diagonal mixtures. Their `most_cells` bounds one task's products, where the tasks are few."""

ARRAY_FORMS = {
    "cpu": FastForm(None, "NumPy", "Reinstall NumPy and SciPy", 0, proof=prove_arrays, work="a large E-step or inverse")
}
"""The E-steps of many rows and the factorizations of large matrices, which work on a CPU tensor's own memory."""

GRAPHS: dict[str, Capture | None] = {"cuda": capture_on_cuda}
"""What records a graph of launches, by the type of device. It is None once that has failed."""

_PROVING = threading.Lock()


def _fast(forms: dict[str, FastForm], name: str, data: Tensor, cells: int = 0, few: bool = False) -> FastForm | None:
    """Return the fast form of an operation that suits the device, the dtype and the shape of `data`, if one does."""
    if _is_traced():
        return None
    if _is_off() or (fast := forms.get(data.device.type)) is None:
        return None
    suits = type(data) is fast.tensor_type and data.dtype in _DTYPES and data.numel() > 0 and cells <= fast.most_cells
    return fast if suits and fast.is_trusted(name, few, data) else None


def _is_off() -> bool:
    if (setting := os.environ.get(SETTING) or "auto") not in ("auto", "reference"):
        raise ValueError(f"{SETTING} must be 'auto' or 'reference', got {setting!r}.")
    return setting == "reference"


def graph_capture(like: Tensor) -> Capture | None:
    """Return what records a graph on this tensor's device, if anything does."""
    return None if like.is_cpu or _is_traced() or _is_off() else GRAPHS.get(like.device.type)


def give_up_graphs(device: torch.device, cause: str) -> None:
    """Run eagerly from now on, and say so."""
    GRAPHS[device.type] = None
    warn(
        f"torchclust cannot use CUDA graphs ({' '.join(cause.split())[:300]}), so its steps are launched one by one, "
        f"which is as exact but slower. Set {SETTING}=reference to go without this warning.",
        stacklevel=2,
    )


def _form(name: str, data: Tensor, cells: int = 0, few: bool = False) -> Any:
    fast = _fast(FAST_FORMS, name, data, cells, few)
    return getattr(reference if fast is None else fast.kernels, name)


def _is_traced() -> bool:
    """Say whether torch is recording or transforming the operations. It would not see a kernel's."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return True
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def _cells(geometry: Geometry) -> int:
    return 0 if geometry.is_gram else geometry.data.shape[1:].numel()


def seed_labels(geometry: Geometry, shares: Tensor, sizes: Tensor | None = None) -> Tensor:
    """Return (B, S, n) labels around k-means++ seeds. No cluster is empty.

    Args:
        geometry: B point sets.
        shares: (B, S, K) uniform numbers in [0, 1), one for each seed of each start.
        sizes: Each start's own number of clusters, at most K, in a shape that broadcasts to (B, S).
    """
    return _form("seed_labels", geometry.data, _cells(geometry))(geometry, shares, sizes)


def spectral_halves(geometry: Geometry, vectors: Tensor) -> Tensor:
    """Return (B, S, n) labels of two clusters: the signs of (B, S, n) vectors turned toward the leading components."""
    return _form("spectral_halves", geometry.data, _cells(geometry))(geometry, vectors)


def hartigan(
    geometry: Geometry, labels: Tensor, n_clusters: int, max_steps: int = 10_000, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Improve (B, S, n) labels to local optima. Return them and their (B, S) between-cluster sums of squares.

    A step moves a crowd of points at once. When that fails to improve a start, the start goes back and makes only its
    best single move, which always does. A partition with an empty cluster has an objective of minus infinity.

    Args:
        geometry: B point sets.
        labels: The starts. A row at -1 only pads its set to the size of the others: it must be zero, and never moves.
        n_clusters: K.
        max_steps: The most partitions that a start looks at, its first included.
        sizes: As for `seed_labels`.
    """
    form = _form("hartigan", geometry.data, _cells(geometry), few=n_clusters <= FEW_CLUSTERS)
    return form(geometry, labels, n_clusters, max_steps, sizes)


def sparse_weights(between: Tensor, bounds: Tensor, tie: float) -> Tensor:
    """Return the (..., p) weights w >= 0 that maximize w . between with ||w||_2 <= 1 and ||w||_1 <= bound.

    Args:
        between: (..., p) values that are not negative. Gradients reach them and the bounds.
        bounds: (...,) float64 numbers that are at least 1.
        tie: The variance, relative to the largest value's square, below which values count as equal.
    """
    if any(map(_is_differentiated, (between, bounds))):
        return reference.sparse_weights(between, bounds, tie)
    return _form("sparse_weights", between)(between, bounds, tie)


def _is_differentiated(value: Tensor) -> bool:
    if value.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def _by_arrays(model: BaseMixture, data: Any) -> bool:
    return array_steps.suits(model, data) and _fast(ARRAY_FORMS, "e_step", data.x) is not None


def e_step(
    model: BaseMixture, parameters: Parameters, data: Any, size: int
) -> tuple[Callable[[Chunk], Statistics], int]:
    """Return the E-step of a batch of models as a function of chunks, and the rows to give it at a time.

    The reference is `model.accumulator`, on `size` rows. `data` holds all rows, as one chunk or as a stream.
    """
    if _by_arrays(model, data):
        return array_steps.STEPS[type(model)](model, parameters), len(data)
    if (fast := _fused(model, data, len(parameters["logits"]))) is not None:
        values = parameters["logits"], parameters["means"], log_variances_of(model, parameters)
        return lambda chunk: fast.kernels.diagonal_statistics(chunk, *values), len(data)
    return model.accumulator(parameters), size


def _fused(model: BaseMixture, data: Any, count: int = 1) -> FastForm | None:
    """Return the fused E-step, if the model has one and the rows are complete, unlabelled and in memory."""
    if array_steps.STEPS.get(type(model)) is not array_steps.diagonal_step or not isinstance(data, Chunk):
        return None
    if data.x.device.type not in DIAGONAL_FORMS or data.observed is not None or data.labels is not None:
        return None
    # A few very wide rows would keep only a few of the card's processors busy.
    is_spread = count * len(data) >= LEAST_PART * N_TASKS // 8
    cells = 0 if is_spread else min(len(data), LEAST_PART) * model.n_features * max(model.n_components, NARROW_CLUSTERS)
    few = model.n_components <= NARROW_CLUSTERS
    return _fast(DIAGONAL_FORMS, "diagonal_sums", data.x, cells, few) if cuda.has_products(data.x.dtype) else None


def diagonal_update(
    statistics: Statistics, log_variances: Tensor, floor: Tensor, mean_slopes: Tensor, variance_slopes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the logits, means and log variances of B diagonal mixtures after an M-step under weighted L1 penalties.

    Args:
        statistics: (B, ...) sums, with the moments `squares` and `cells`.
        log_variances: (B, K, p) their values before the step, or (B, 1, p) if the clusters share them.
        floor: (p,) the least variances.
        mean_slopes: The penalty's weights on the means, in a shape that broadcasts to theirs.
        variance_slopes: The same on the log variances.
    """
    is_complete = statistics.moments["cells"].shape[-1] == 1 and not _is_differentiated(statistics.sums)
    fast = _fast(DIAGONAL_FORMS, "diagonal_update", statistics.sums) if is_complete else None
    arguments = statistics, log_variances, floor, mean_slopes, variance_slopes
    return (diagonal if fast is None else fast.kernels).diagonal_update(*arguments)


def stepping(model: BaseMixture, data: Any) -> AbstractContextManager[object]:
    """Return the context in which to run a loop of such E-steps."""
    return torch_threads_lent() if _by_arrays(model, data) else nullcontext()


def _factorizer(matrices: Tensor) -> Any:
    is_large = matrices.shape[-1] >= lapack.LAPACK_WIDTH
    return lapack if is_large and _fast(ARRAY_FORMS, "factorize", matrices) else reference


def factorize(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factors of symmetric (B, K, p, p) matrices, and (B, K) whether they failed to have one.

    The matrices may be overwritten. Only the factors' diagonals and `invert` mean the same in every form.
    """
    return _factorizer(matrices).factorize(matrices)


def invert(factor: Tensor, usable: Tensor) -> Tensor:
    """Return the inverses from the factors of `factorize`, which are overwritten. A member that is not `usable` gets
    the identity."""
    if factor.device.type != "cpu" or not usable.all():  # On a GPU, looking would make the host wait.
        factor.nan_to_num_(0.0, 0.0, 0.0).mul_(usable[:, None, None, None])
        factor.diagonal(dim1=2, dim2=3).add_(~usable[:, None, None])
    return _factorizer(factor).invert(factor, usable)


def column_sweeps(scatter: Tensor) -> Callable[..., tuple[Tensor, Tensor]] | None:
    """Return what takes (B, K, p, p) single or fused graphical lassos near their solution, if this device has that.

    It is no more than a warm start, so the reference is to go without. It takes the scatter, the (B, K) weights, the
    (B, M, p, p) bounds of the dual variables, feasible covariances and any precisions, both of which it overwrites, and
    (B,) tolerances on a sweep's change. It returns the dual variables, and (B,) whether they met their tolerance.
    """
    fast = _fast(FAST_FORMS, "sweep_columns", scatter) if scatter.is_cpu and scatter.shape[1] <= MOST_FUSED else None
    return None if fast is None else fast.kernels.sweep_columns


def small_ascent(scatter: Tensor) -> Callable[..., Tensor] | None:
    """Return what takes small (B, K, p, p) single or fused graphical lassos near their solution in one launch, or None.

    This too is only a warm start. It takes the scatter, the weights, the bounds, feasible dual variables, and the (B,)
    gain of a step at which to stop. It returns better variables.
    """
    if scatter.is_cpu or (width := scatter.shape[-1]) > SMALL_WIDTH:
        return None
    fast = _fast(FAST_FORMS, "ascend_small", scatter, few=width <= SMALL_WIDTH // 2)
    return None if fast is None else fast.kernels.ascend_small


def factorizing(like: Tensor) -> AbstractContextManager[None]:
    """Return the context in which to run a loop that factorizes such matrices."""
    return threads_to_blas() if _factorizer(like) is lapack else nullcontext()


def forms_for(model: BaseMixture, data: Any, like: Tensor) -> dict[str, str]:
    """Return, for a plan, the language in which each operation runs for this model and these rows."""
    fast = FAST_FORMS.get(like.device.type)
    is_on = fast is not None and fast.proven and not fast.failed and not _is_off()
    return {
        "e_step": "NumPy" if _by_arrays(model, data) else getattr(_fused(model, data), "language", "torch"),
        "factorize": "SciPy" if _factorizer(like) is lapack else "torch",
        "hartigan": fast.language if fast and is_on else "torch",
    }
