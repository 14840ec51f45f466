"""safetensors, as embeddings are saved from torch: items in rows."""

from __future__ import annotations

from functools import partial
from typing import Any

from safetensors import safe_open

from ..notes import Unreadable, unsound
from ..source import Source
from ..table import Table
from .variables import Variable, from_variables

MAGIC = rb'(?s:.{4})\0{4}\{"'


def read(source: Source) -> Table:
    """Read the matrix among the tensors."""
    with unsound("a safetensors file"), safe_open(source.path, "pt") as file:
        if (file.metadata() or {}).get("format") == "torchclust":
            raise Unreadable("It is a saved model, and no data. Give it as the model of predict, or to tc.load.")
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        variables = {name: Variable(shape, True, partial(_load, file, name)) for name, shape in shapes.items()}
        table = from_variables(variables, source.options, "safetensors")
    table.samples_in, table.all_data = table.samples_in or "rows", True
    return table


def _load(file: Any, name: str) -> Any:
    tensor = file.get_tensor(name)  # NumPy has no bfloat16, and the tensor may lie in a file that is about to go.
    return (tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor.clone()).numpy()
