"""The inverse of the encoder. It builds only the classes of the schemas, and those that the caller hands over."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import sklearn
import torch
from sklearn.pipeline import Pipeline
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._warnings import warn
from .absent import AbsentFactory, AbsentPenalty
from .encoder import CONTAINERS
from .schemas import MODULE_FIELDS, MODULES, OPTIONAL, RECORDS, SCHEMAS


class Decoder:
    """Turns JSON data and its tensors back into a value.

    Args:
        tensors: The file's tensors by name.
        device: Where modules go.
        own: The user's classes and functions. They are matched by name.
    """

    def __init__(self, tensors: dict[str, Tensor], device: torch.device, own: Sequence[Any]) -> None:
        self.tensors, self.device = tensors, device
        self.own = {each.__name__: each for each in (getattr(each, "func", each) for each in own)}
        self.parameters: dict[str, nn.Parameter] = {}
        self.absent: set[str] = set()

    def decode(self, node: Any) -> Any:
        """Return the value that `node` describes."""
        if not isinstance(node, list):
            return node
        tag, *parts = node
        if tag in CONTAINERS:
            return CONTAINERS[tag](map(self.decode, parts[0]))
        if tag == "dict":
            return dict(zip(map(self.decode, parts[0]), map(self.decode, parts[1])))
        if tag == "range":
            return range(*parts)
        if tag == "tensor":
            return self.tensors[parts[0]].to(self.device)
        if tag == "parameter":
            return self._parameter(*parts)
        if tag == "estimator":
            return self._estimator(*parts)
        if tag == "array":
            return self.tensors[parts[0]].numpy()
        if tag == "times":
            return self.tensors[parts[1]].numpy().astype(parts[0])
        if tag == "objects":
            return np.fromiter(map(self.decode, parts[1]), object).reshape(parts[0])
        build: dict[str, Any] = {
            "index": lambda values, name: pd.Index(values, name=name),
            "series": lambda values, index, name: pd.Series(values, index, name=name),
            "slice": slice,
            "frame": pd.DataFrame,
            "dtype": lambda name: _DTYPES[name],
            "pipeline": lambda steps, settings=None: Pipeline(steps, **(settings or {})),
            "record": lambda name, state: _filled(RECORDS[name], state),
            "class": lambda name: MODULES[name],
            "user_code": lambda name: self.own.get(name, AbsentFactory(name)),
            "partial": lambda function, arguments, named: functools.partial(function, *arguments, **named),
            "module": lambda name, *contents: self._module(MODULES[name], *contents),
            "user_module": lambda name, *contents: self._module(self._required(name), *contents),
        }
        if tag == "user_penalty":
            return self._user_penalty(*parts[0], *map(self.decode, parts[1:]))
        return build[tag](*map(self.decode, parts))

    def _parameter(self, name: str, requires_grad: bool = True) -> nn.Parameter:
        if name not in self.parameters:  # A parameter that several modules share is stored once.
            self.parameters[name] = nn.Parameter(self.tensors[name].to(self.device), requires_grad)
        return self.parameters[name]

    def _estimator(self, name: str, sections: dict[str, Any]) -> Any:
        schema = SCHEMAS[name]
        settings, fitted, extra, output, requests = (
            {key: self.decode(value) for key, value in sections.get(section, {}).items()}
            for section in ("settings", "fitted", "extra", "output", "requests")
        )
        if fitted and (missing := schema.fitted.keys() - fitted.keys() - OPTIONAL):
            raise KeyError(min(missing))
        if settings.get("device") is not None:
            settings["device"] = str(self.device)
        arguments = inspect.signature(schema.kind).parameters
        estimator = schema.kind(**{key: value for key, value in settings.items() if key in arguments})
        vars(estimator).update(settings | extra)
        vars(estimator).update({schema.fitted.get(key, f"{key}_"): value for key, value in fitted.items()})
        if output:
            estimator.set_output(**output)
        with sklearn.config_context(enable_metadata_routing=True):
            for method, request in requests.items():
                getattr(estimator, f"set_{method}_request")(**request)
        return estimator

    def _required(self, name: str) -> Any:
        if name not in self.own:
            raise ValueError(
                f"Its model needs your {name}, and a file never holds code. Use load(path, models=[{name}])."
            )
        return self.own[name]

    def _user_penalty(self, name: str, has_prox: bool, state: dict[str, Any], *contents: dict[str, Any]) -> Any:
        own_count = state.pop("counts_itself_", None)
        if name in self.own:
            return self._module(self.own[name], state, *contents)
        if name not in self.absent:
            self.absent.add(name)
            message = f"The model predicts, but to refit it give its penalty's class: load(path, penalties=[{name}])."
            warn(message, stacklevel=2)
        return self._module(
            AbsentPenalty, state | {"_saved_as": (name, has_prox), "_counts_itself": own_count}, *contents
        )

    def _module(self, kind: Any, state: dict[str, Any], parameters: Any, buffers: Any, children: Any) -> nn.Module:
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise ValueError(f"It holds a module of the class {kind.__name__}. Pass that class, not a function.")
        module: Any = object.__new__(kind)
        nn.Module.__init__(module)
        for value in state.values():
            if isinstance(value, AbsentFactory) and kind is not AbsentPenalty:
                self._required(value.name)
        vars(module).update({MODULE_FIELDS.get(key, key): value for key, value in state.items()})
        parametrized = children.pop("parametrizations", {})
        for store, members in (("_parameters", parameters), ("_buffers", buffers), ("_modules", children)):
            getattr(module, store).update(members)
        for name, chain in parametrized.items():
            # Registering any parametrization gives the module its property, and the saved one then takes its place.
            module.register_buffer(name, torch.empty(0, device=self.device))
            parametrize.register_parametrization(module, name, nn.Identity(), unsafe=True)
            module.parametrizations[name] = chain
        return module


_DTYPES = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}


def _filled(kind: Any, state: dict[str, Any]) -> Any:
    value = kind.__new__(kind)
    vars(value).update(state)
    return value
