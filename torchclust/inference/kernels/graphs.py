"""Recording a function's launches once as a CUDA graph, so that each later call costs the host a single one."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..nests import tensors_in, with_tensors

Capture = Callable[[Callable[[], Any], torch.device], tuple[Callable[[], None], Any]]
"""Records a call without running it. It returns what replays the call, and the result that a replay fills in."""

_READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "lift_fresh", "repeat_interleave"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_SOLVERS = ("linalg_", "_linalg_", "cholesky", "triangular_solve")


class Rehearsal(TorchDispatchMode):
    """Watches a call for what a graph cannot hold: a read on the host, a copy from it, a random draw, or a library's
    solver, some of which read. A capture that fails midway can leave CUDA unusable, so none is tried in those cases.

    Attributes:
        obstacle: The name of such an operation, or nothing.
    """

    obstacle = ""

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        if self.obstacle:
            return result
        tensors = tensors_in((args, kwargs, result))
        devices = {each.device for each in tensors if each.ndim or not each.is_cpu or "copy" in name}
        if name in _INDEXING:  # Only a mask gives a result of unknown size.
            reads = any(each.dtype == torch.bool for each in tensors_in(args[1]))
        else:
            reads = name in _READS or torch.Tag.dynamic_output_shape in operation.tags
        is_solver = name.startswith(_SOLVERS) and not name.endswith("norm")
        is_foreign = reads or is_solver or torch.Tag.nondeterministic_seeded in operation.tags
        if len(devices) > 1 or (is_foreign and not all(each.is_cpu for each in tensors)):
            self.obstacle = name
        return result


class Graph:
    """A pure function of nested tensors, captured for arguments of one shape. It keeps that memory while it lives."""

    def __init__(self, function: Callable[[Any], Any], example: Any, capture: Capture) -> None:
        self._inputs = [torch.empty_like(each, memory_format=torch.contiguous_format) for each in tensors_in(example)]
        arguments = with_tensors(example, self._inputs)
        self._replay, self._outputs = capture(lambda: function(arguments), self._inputs[0].device)

    def __call__(self, arguments: Any) -> Any:
        """Return the function's result, in new tensors."""
        _copy(self._inputs, tensors_in(arguments))
        self._replay()
        found = tensors_in(self._outputs)
        _copy(copies := [torch.empty_like(each) for each in found], found)
        return with_tensors(self._outputs, copies)


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy in one launch for each dtype."""
    groups: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for target, source in zip(targets, sources, strict=True):
        groups[target.dtype].append((target, source))
    for pairs in groups.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


def capture_on_cuda(call: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """A `Capture`. `torch.cuda.graph` would also wait for the device and empty its cache, which takes milliseconds."""
    graph = torch.cuda.CUDAGraph()
    with _side_stream(device):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            result = call()
        finally:
            graph.capture_end()

    def replay() -> None:
        with torch.cuda.device(device):
            graph.replay()

    return replay, result


@contextmanager
def _side_stream(device: torch.device) -> Iterator[None]:
    """CUDA cannot capture its default stream."""
    own, side = torch.cuda.current_stream(device), _stream_for(device, threading.get_ident())
    side.wait_stream(own)
    with torch.cuda.device(device), torch.cuda.stream(side):
        yield
    own.wait_stream(side)


@cache
def _stream_for(device: torch.device, thread: int) -> Any:
    """Return a stream on which cuBLAS has its workspace already. It would else take that from a graph's memory."""
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream):
        square = torch.ones(8, 8, device=device)
        torch.addmm(square[0], square, square @ square)
    return stream
