"""Each kernel's signature, and the one place that chooses the form in which it runs."""

from __future__ import annotations

import os
import threading
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from . import cpu, cuda, reference
from .compiled import FEW_CLUSTERS, Compiled
from .geometry import Geometry
from .proofs import prove

SETTING = "TORCHCLUST_KERNELS"
"""The environment variable that turns the fast forms off when it is `reference`."""

_DTYPES = (torch.float32, torch.float64)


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
        proven: The variants that have matched the reference.
        failed: Whether one did not. Then none is used again, so that there is one warning.
    """

    kernels: Compiled
    language: str
    remedy: str
    most_cells: int
    tensor_type: type = Tensor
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
            prove(self.kernels, *variant)
        except Exception as error:  # A missing module, a compiler, a driver: each fails in a way of its own.
            self.failed = True
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            warnings.warn(
                f"torchclust's {self.language} kernels cannot be used ({cause}), so k-means runs in plain torch, which "
                f"is as exact but slower. {self.remedy}, or set {SETTING}=reference to go without this warning.",
                stacklevel=2,
            )
        else:
            self.proven.add(variant)


FAST_FORMS = {
    "cpu": FastForm(Compiled(cpu.run), "C", "Install gcc or clang, or name a C compiler in CC", 2**17),
    "cuda": FastForm(Compiled(cuda.run), "Triton", "Install Triton and a C compiler, which Triton needs", 2**22),
}
"""The fast forms, by the type of device."""

_PROVING = threading.Lock()


def _form(name: str, data: Tensor, cells: int = 0, few: bool = False) -> Any:
    """Return the form of an operation that suits the device, the dtype and the shape of `data`."""
    if _is_traced():
        return getattr(reference, name)
    setting, fast = os.environ.get(SETTING) or "auto", FAST_FORMS.get(data.device.type)
    if setting not in ("auto", "reference"):
        raise ValueError(f"{SETTING} must be 'auto' or 'reference', got {setting!r}.")
    if setting == "reference" or fast is None:
        return getattr(reference, name)
    suits = type(data) is fast.tensor_type and data.dtype in _DTYPES and data.numel() > 0 and cells <= fast.most_cells
    return getattr(fast.kernels if suits and fast.is_trusted(name, few, data) else reference, name)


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
