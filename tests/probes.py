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
