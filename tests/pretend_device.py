"""A second device for machines without a GPU. Its tensors hold real values, and it keeps CUDA's rules.

It refuses operations that mix devices or generators, and those that CUDA lacks or refuses in deterministic mode. It
rounds matrix products as TensorFloat-32 does when torch allows that, and counts launches and the host's waits.
Our kernels run on it in their C form, which takes the same arguments as the Triton form, and each counts as one launch.
Those that have no C form run as `kernel_twins`. Graphs are recorded and replayed as on CUDA.
Registering a device changes torch for good, so use it in a process of its own.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from torch.utils import _python_dispatch as dispatch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

from tests import kernel_twins
from tests.helpers import blobs, standardized
from torchclust.inference import fit_mixture
from torchclust.inference.kernels import choice, cpu
from torchclust.inference.kernels.compiled import Compiled
from torchclust.inference.kernels.compiled_diagonal import CompiledDiagonal

NAME = "pretend"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
LACKING = f"torch {torch.__version__} cannot register a device from Python"

COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "baddbmm", "baddbmm_"}
READS = {"_local_scalar_dense", "equal", "is_nonzero", "allclose", "_linalg_check_errors"}
READS |= {"nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"}  # For their sizes.
READS |= {"_linalg_eigh", "_linalg_svd", "linalg_lstsq", "cholesky_inverse"}  # For their solver's status.

NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "resize_"}
NO_LAUNCH |= {"_local_scalar_dense"}
"""What only allocates, or reads one number. Views launch nothing either."""

NOT_DETERMINISTIC = {"put_.default", "put.default", "histc.default", "kthvalue.default", "median.dim", "nanmedian.dim"}
"""What CUDA refuses in deterministic mode in some supported torch, by the docs of `use_deterministic_algorithms`."""

HostGenerator = torch.Generator


class DeviceError(Exception):
    """What would fail on a GPU. It is no `RuntimeError`, which the code under test sometimes catches."""


class Generator(HostGenerator):
    """Draws on the CPU, and remembers the device that it was made for."""

    on_device = set()  # noqa: RUF012  An operation sees a new wrapper, so generators are known by their address.

    def __new__(cls, device="cpu"):
        self = super().__new__(cls, "cpu")
        self._device = torch.device(device)
        if self._device.type == NAME:
            cls.on_device.add(self._cdata)
        else:
            cls.on_device.discard(self._cdata)
        return self

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self._device


class DeviceTensor(torch.Tensor):
    """A tensor that claims the pretend device, around the CPU tensor `held`."""

    active = None
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        with torch.inference_mode(held.is_inference()):  # A view of an ordinary tensor is ordinary in any mode.
            self = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return cls.active.__torch_dispatch__(operation, types, args, kwargs)

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):  # As `Module.to` does. The values that are held must follow.
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def __repr__(self):
        return f"{NAME}({self.held})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    def __reduce_ex__(self, protocol):
        self.active.refuse("pickle", "a tensor would arrive on its sender's device")

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()


class Watch(dispatch.TorchDispatchMode):
    """Runs every operation on the held values.

    Attributes:
        device: The pretend device.
        waits: The host's waits, by operation and source line.
        faults: What was refused, even if the caller went on.
        launches: The operations that would launch a kernel or a copy, by source line. Some launch several on CUDA.
    """

    def __init__(self):
        super().__init__()
        self.recording = None
        self.device, self.waits, self.faults, self.launches = torch.device(NAME, 0), Counter(), [], Counter()

    def refuse(self, operation, cause):
        self.faults.append(f"{operation} at {_caller()}: {cause}")
        raise DeviceError(self.faults[-1])

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        leaves = [each for arg in (*args, *kwargs.values()) for each in (arg if isinstance(arg, list) else [arg])]
        mine = [each for each in leaves if isinstance(each, DeviceTensor)]
        target = kwargs.get("device")
        stays = bool(mine) if target is None else torch.device(target).type == NAME
        for generator in (each for each in leaves if isinstance(each, HostGenerator)):
            if (generator._cdata in Generator.on_device) != stays:
                self.refuse(operation, "the generator is on another device")
        if not mine and not stays:
            return operation(*args, **kwargs)
        if not (operation.is_view or name in NO_LAUNCH or torch.Tag.inplace_view in operation.tags):
            self.launches[_caller()] += 1
        hosts = [each for each in leaves if isinstance(each, torch.Tensor) and not isinstance(each, DeviceTensor)]
        self._check(operation, name, args, mine, hosts)
        if _waits(name, args, hosts, stays) and not (stays and kwargs.get("non_blocking")):
            self.waits[f"{name} at {_caller()}"] += 1
        held_args, held_kwargs = _held(args), {key: _held(value) for key, value in kwargs.items()}
        if target is not None:
            held_kwargs["device"] = torch.device("cpu")
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            held_args = [*held_args[:-2], *map(_in_ten_bits, held_args[-2:])]
        result = operation(*held_args, **held_kwargs)
        if self.recording is not None and not (operation.is_view or name in NO_LAUNCH):
            self.recording.append(partial(_again, operation, held_args, held_kwargs, result))
        if name == "copy_":
            return args[0]
        if not stays:
            return result
        if torch.Tag.inplace_view in operation.tags:
            return dispatch.return_and_correct_aliasing(operation, args, kwargs, DeviceTensor(result))
        written = {id(each.held): each for each in mine} if operation._schema.is_mutable else {}

        def wrapped(held):
            return written[id(held)] if id(held) in written else DeviceTensor(held)

        return (
            wrapped(result) if isinstance(result, torch.Tensor) else pytree.tree_map_only(torch.Tensor, wrapped, result)
        )

    def run_kernel(self, launch):
        """Run one of our kernels on the held values."""
        tensors = [each for each in launch.arguments if isinstance(each, torch.Tensor)]
        if not all(isinstance(each, DeviceTensor) and each.is_contiguous() for each in tensors):
            self.refuse(launch.name, "a kernel reads only contiguous tensors on its own device")
        self.launches[launch.name] += 1
        held = replace(launch, arguments=tuple(_held(launch.arguments)))
        twin = getattr(kernel_twins, launch.name, None)
        run = partial(cpu.run, held) if twin is None else partial(twin, *held.arguments)
        run()
        if self.recording is not None:
            self.recording.append(run)

    def capture(self, call, device):
        """Record a call as CUDA would: a replay repeats its operations on the same memory, and counts as one launch.

        Recording costs the host what running does, so those launches count too.
        """
        n_waits, self.recording = self.waits.total(), []
        try:
            result = call()
        finally:
            operations, self.recording = self.recording, None
        if self.waits.total() > n_waits:
            self.refuse("a capture", "the host waited for the device")

        def replay():
            self.launches["a graph"] += 1
            with torch.no_grad():
                for operation in operations:
                    operation()

        return replay, result

    def _check(self, operation, name, args, mine, hosts):
        if name in INDEXING and isinstance(args[0], DeviceTensor):  # Indices, and one value, may come from the host.
            hosts = [each for each in args[2:3] if not isinstance(each, DeviceTensor) and each.numel() > 1]
        elif torch.Tag.pointwise in operation.tags and not (operation._schema.is_mutable and args[0] is not mine[0]):
            hosts = [each for each in hosts if each.ndim]  # CUDA reads a scalar from the host as a number.
        if hosts and mine and name not in COPIES:
            self.refuse(operation, "its tensors are on two devices")
        if name in PRODUCTS and not mine[0].is_floating_point():
            self.refuse(operation, "CUDA has no products of integer matrices")
        if operation.__name__ in NOT_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
            self.refuse(operation, "CUDA has no deterministic kernel for it")


def _again(operation, args, kwargs, result):
    new = operation(*args, **kwargs)
    for own, other in zip(pytree.tree_leaves(result), pytree.tree_leaves(new)):
        if isinstance(own, torch.Tensor) and own is not other:
            own.copy_(other)


def _waits(name, args, hosts, stays):
    """A copy from the host waits too, unless it is `non_blocking`."""
    if name in COPIES:
        return bool(hosts) or not stays
    if name in INDEXING:
        return bool(hosts) or any(index is not None and index.dtype == torch.bool for index in args[1])
    return name in READS


def _held(value):
    if isinstance(value, (list, tuple)):
        return [_held(each) for each in value]
    return value.held if isinstance(value, DeviceTensor) else value


def _in_ten_bits(values):
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _caller():
    """The innermost line of the package on the stack."""
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchclust"):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "a line outside the package"


@contextmanager
def pretending():
    """Yield a `Watch`, and raise at the end if anything was refused."""
    if not hasattr(torch, NAME):
        backend_registration._setup_privateuseone_for_python_backend(NAME)
        torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(..., device=...) then shows its copy.
    watch = DeviceTensor.active = Watch()
    # Its kernels take the shapes that CUDA's take, and have been proven as the CPU's.
    kernels = replace(choice.FAST_FORMS["cuda"], kernels=Compiled(watch.run_kernel), tensor_type=DeviceTensor)
    kernels.is_trusted = lambda name, few, like: (
        hasattr(kernel_twins, name) or choice.FAST_FORMS["cpu"].is_trusted(name, few, like.held)
    )
    diagonal = replace(
        choice.DIAGONAL_FORMS["cuda"], kernels=CompiledDiagonal(watch.run_kernel), tensor_type=DeviceTensor
    )
    diagonal.is_trusted = lambda name, few, like: True
    with (
        mock.patch.dict(choice.DIAGONAL_FORMS, {NAME: diagonal}),
        mock.patch.dict(choice.GRAPHS, {NAME: watch.capture}),
        mock.patch("torch.Generator", Generator),
        mock.patch.dict(choice.FAST_FORMS, {NAME: kernels}),
        torch.autograd.set_multithreading_enabled(False),
        watch,
    ):
        yield watch
    if watch.faults:
        raise DeviceError("\n".join(watch.faults))


def waits_per_em_step(build):
    """The host's waits in each further step of EM, for the model that `build` returns."""
    x, counts = standardized(blobs(gap=0.5)[0]), []
    for steps in (12, 20):
        with pretending() as watch:
            assert fit_mixture(build().to(watch.device), x.to(watch.device), tol=-1, max_iter=steps).n_iter == steps
        counts.append(watch.waits.total())
    return (counts[1] - counts[0]) / 8


def launches_and_waits(job):
    """The launches and the host's waits in one of `benchmarks.jobs`."""
    with pretending() as watch:
        job.on(watch.device)()
    return watch.launches.total(), watch.waits.total()
