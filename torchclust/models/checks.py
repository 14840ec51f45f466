"""Running torch's distributions without the reads on the host by which they check their arguments."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map


class CollectedChecks(TorchFunctionMode):
    """Collects the checks in place of raising. `x[mask] = number` also gets a form that reads nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.passed: list[Tensor] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_masked = function is Tensor.__setitem__ and getattr(args[1], "dtype", None) is torch.bool
        if is_masked and args[1].shape == args[0].shape and isinstance(args[2], int | float):
            function = Tensor.masked_fill_
        if function is not torch._is_all_true:
            return function(*args, **(kwargs or {}))
        self.passed.append(args[0].all())
        return True

    def marked(self, result: Any) -> Any:
        """Return a tensor, or tensors by name, as NaN if a check has failed."""
        if not self.passed:
            return result
        passed = torch.stack(self.passed).all()
        return tree_map(lambda each: torch.where(passed, each, torch.nan), result)
