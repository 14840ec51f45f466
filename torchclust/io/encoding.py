"""An estimator as a JSON tree and a set of tensors. Only the classes listed here are ever built."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn import model_selection
from sklearn.pipeline import Pipeline
from torch import Tensor, nn

from .. import estimators, models, penalties
from ..estimators.validation import as_generator
from ..inference.rows import Scaling
from ..penalties import Penalty
from ..penalties.restricted import Restricted

_SPLITTERS = (
    "KFold",
    "StratifiedKFold",
    "GroupKFold",
    "StratifiedGroupKFold",
    "ShuffleSplit",
    "StratifiedShuffleSplit",
)
_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(each for each in vars(estimators).values() if hasattr(each, "get_params")),
        *(getattr(penalties, name) for name in penalties.__all__),
        *(
            getattr(model_selection, name)
            for name in (*_SPLITTERS, "GroupShuffleSplit", "LeaveOneOut", "LeaveOneGroupOut")
        ),
        models.DiagonalMixture,
        models.PrecisionMixture,
        models.FactorMixture,
        Restricted,
        Scaling,
        nn.ModuleList,
    )
}
_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


class AbsentPenalty(Penalty):
    """The settings of a user's penalty whose class was not given to `load`."""

    _saved_as: tuple[str, bool]

    @property
    def has_prox(self) -> bool:
        return self._saved_as[1]

    def forward(self, x: Tensor) -> Tensor:
        raise ValueError(
            f"The code of {self._saved_as[0]} is not saved. Use load(path, penalties=[{self._saved_as[0]}])."
        )

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.forward(x)


class Encoder:
    """Turns a value into JSON data, and collects its arrays in `tensors`."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar as it is, and anything else as `[tag, ...]`."""
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if type(value) in _CONTAINERS.values():
            return [type(value).__name__, self._each(value)]
        if isinstance(value, dict):
            return ["dict", self._each(value), self._each(value.values())]
        if isinstance(value, range):
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, torch.device):
            return str(value)
        if value is pd.NA:
            return None
        if isinstance(value, (torch.Generator, np.random.Generator, np.random.RandomState)):
            return _seed_of(value)
        if isinstance(value, Tensor):
            return ["parameter" if isinstance(value, nn.Parameter) else "tensor", self._store(value)]
        return self._table(value) or self._object(value)

    def _each(self, values: Any) -> list[Any]:
        return [self.encode(value) for value in values]

    def _store(self, tensor: Tensor) -> str:
        self.tensors[name := str(len(self.tensors))] = (
            tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        )
        return name

    def _table(self, value: Any) -> list[Any] | None:
        if isinstance(value, (np.ndarray, pd.api.extensions.ExtensionArray)):
            array = np.asarray(value)
            if array.dtype.kind in "fiub":
                return ["array", self._store(torch.from_numpy(array.copy()))]
            if array.dtype.kind in "mM":
                return ["times", array.dtype.str, self._store(torch.from_numpy(array.astype(np.int64)))]
            return ["objects", list(array.shape), self._each(array.ravel().tolist())]
        if isinstance(value, pd.RangeIndex):
            return ["index", *self._each([range(value.start, value.stop, value.step), value.name])]
        if isinstance(value, pd.Index):
            return ["index", *self._each([value.to_numpy(), value.name])]
        if isinstance(value, pd.Series):
            return ["series", *self._each([value.to_numpy(), value.index, value.name])]
        if isinstance(value, pd.DataFrame):
            return ["frame", *self._each([{name: value[name].to_numpy() for name in value}, value.index])]
        return None

    def _object(self, value: Any) -> list[Any]:
        name = type(value).__name__
        if type(value) is Pipeline:
            return ["pipeline", self.encode(value.steps)]
        if _CLASSES.get(name) is not type(value) and not isinstance(value, Penalty):
            raise TypeError(
                f"A {name} cannot be saved: a model file holds only this library's estimators, penalties and plain "
                "values. Remove it from the estimator (Preparation can scale and impute), or use pickle."
            )
        if not isinstance(value, nn.Module):
            state = {key: part for key, part in vars(value).items() if key != "_sklearn_output_config"}
            return ["object", name, self.encode(state)]
        blank = {*vars(nn.Module()), "_saved_as"}
        plain = {key: part for key, part in vars(value).items() if key not in blank}
        parts = self._each([plain, value._parameters, value._buffers, value._modules])
        if _CLASSES.get(name) is type(value):
            return ["module", name, *parts]
        return ["user_penalty", list(getattr(value, "_saved_as", (name, value.has_prox))), *parts]


def _seed_of(generator: Any) -> int:
    """A generator is saved as the seed of a copy of it, so that the original does not advance."""
    return as_generator(copy.deepcopy(generator), torch.device("cpu")).initial_seed() % 2**32


class Decoder:
    """The inverse of `Encoder`."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device, own: Sequence[type[Penalty]]) -> None:
        self.tensors, self.device, self.own = tensors, device, {kind.__name__: kind for kind in own}
        self.absent: set[str] = set()

    def decode(self, node: Any) -> Any:
        """Return the value that `node` describes."""
        if not isinstance(node, list):
            return node
        tag, *parts = node
        if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(self.decode, parts[0]))
        if tag == "dict":
            return dict(zip(map(self.decode, parts[0]), map(self.decode, parts[1])))
        if tag == "range":
            return range(*parts)
        if tag in ("tensor", "parameter"):
            tensor = self.tensors[parts[0]].to(self.device)
            return tensor if tag == "tensor" else nn.Parameter(tensor)
        if tag == "array":
            return self.tensors[parts[0]].numpy()
        if tag == "times":
            return self.tensors[parts[1]].numpy().astype(parts[0])
        if tag == "objects":
            return np.fromiter(map(self.decode, parts[1]), object).reshape(parts[0])
        if tag in ("object", "module", "user_penalty"):
            return self._object(tag, parts[0], *map(self.decode, parts[1:]))
        build: dict[str, Any] = {
            "index": lambda values, name: pd.Index(values, name=name),
            "series": lambda values, index, name: pd.Series(values, index, name=name),
            "frame": pd.DataFrame,
            "pipeline": Pipeline,
        }
        return build[tag](*map(self.decode, parts))

    def _object(self, tag: str, name: Any, state: dict[str, Any], *registered: dict[str, Any]) -> Any:
        kind: Any = self.own.get(name[0], AbsentPenalty) if tag == "user_penalty" else _CLASSES[name]
        value = kind.__new__(kind)
        if isinstance(value, nn.Module):
            nn.Module.__init__(value)
            for store, members in zip(("_parameters", "_buffers", "_modules"), registered):
                getattr(value, store).update(members)
        if kind is AbsentPenalty:
            state["_saved_as"] = tuple(name)
            if name[0] not in self.absent:
                self.absent.add(name[0])
                message = (
                    f"The model predicts, but to refit it give its penalty's class: load(path, penalties=[{name[0]}])."
                )
                warnings.warn(message, stacklevel=2)
        if state.get("device") is not None:
            state["device"] = str(self.device)
        value.__dict__.update(state)
        return value
