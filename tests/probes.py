"""Dispatch modes that watch what torch is asked to do."""

import torch
from torch.overrides import TorchFunctionMode


class LargestTensor(TorchFunctionMode):
    """Records the most elements that any result's storage holds."""

    elements = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.untyped_storage().nbytes() // result.itemsize)
        return result


class HostWaits(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = frozenset(
        [
            "item",
            "__bool__",
            "__int__",
            "__float__",
            "__index__",
            "tolist",
            "cpu",
            "nonzero",
            "equal",
            "unique",
            "linalg_cholesky",
        ]
    )
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        masked = any(
            getattr(i, "dtype", None) == torch.bool for i in (indices if isinstance(indices, tuple) else [indices])
        )
        self.count += name in self.NAMES or masked
        return function(*args, **(kwargs or {}))
