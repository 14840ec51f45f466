"""An estimator as a JSON tree and a set of tensors."""

from __future__ import annotations

import copy
import functools
import inspect
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.pipeline import Pipeline
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ...estimators.validation import as_generator
from ...models.penalized import PenalizedModule
from ...models.substitution import stored_parameters
from ...penalties import Penalty
from ...penalties.freedom import fusing_terms
from .absent import AbsentFactory
from .schemas import MODULE_FIELDS, MODULES, RECORDS, SCHEMAS

CONTAINERS = {"list": list, "tuple": tuple, "set": set}

_SKLEARN_STATE = {"_sklearn_output_config", "_metadata_request"}


class Encoder:
    """Turns a value into JSON data, and collects its arrays in `tensors`."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._parameters: dict[int, str] = {}
        self._fusing: set[Penalty] = set()

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar as it is, and anything else as `[tag, ...]`."""
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if isinstance(value, torch.Size):
            value = tuple(value)
        if type(value) in CONTAINERS.values():
            return [type(value).__name__, self._each(value)]
        if isinstance(value, dict):
            return ["dict", self._each(value), self._each(value.values())]
        if isinstance(value, range):
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, slice):
            return ["slice", *self._each([value.start, value.stop, value.step])]
        if isinstance(value, torch.device):
            return str(value)
        if value is pd.NA:
            return None
        if isinstance(value, (torch.Generator, np.random.Generator, np.random.RandomState)):
            return _seed_of(value)
        if isinstance(value, torch.dtype):
            return ["dtype", str(value)]
        if isinstance(value, nn.Parameter):
            if id(value) not in self._parameters:
                self._parameters[id(value)] = self._store(value)
            return ["parameter", self._parameters[id(value)], value.requires_grad]
        if isinstance(value, Tensor):
            return ["tensor", self._store(value)]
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
            settings = {key: part for key, part in value.get_params(deep=False).items() if key != "steps"}
            return ["pipeline", *self._each([value.steps, settings])]
        if name in SCHEMAS and SCHEMAS[name].kind is type(value):
            return ["estimator", name, self._sections(value)]
        if RECORDS.get(name) is type(value):
            return ["record", name, self.encode(vars(value))]
        if isinstance(value, nn.Module):
            return self._module(value)
        if isinstance(value, functools.partial):
            return ["partial", *self._each([value.func, value.args, value.keywords])]
        if isinstance(value, AbsentFactory):
            return ["user_code", value.name]
        if inspect.isclass(value) or inspect.isroutine(value):
            return ["class" if MODULES.get(value.__name__) is value else "user_code", value.__name__]
        raise TypeError(
            f"A {name} cannot be saved: a model file holds only this library's estimators, modules, penalties and "
            "plain values. Remove it from the estimator (Preparation can scale and impute), or use pickle."
        )

    def _sections(self, estimator: Any) -> dict[str, Any]:
        """Return an estimator's settings, its fitted values, what a user has attached, and scikit-learn's options."""
        schema, state, settings = SCHEMAS[type(estimator).__name__], vars(estimator), estimator.get_params(deep=False)
        declared = {*settings, *schema.fitted.values(), *_SKLEARN_STATE}
        sections = {
            "settings": settings,
            "fitted": {key: state[attribute] for key, attribute in schema.fitted.items() if attribute in state},
            "extra": {key: value for key, value in state.items() if key not in declared},
            "output": state.get("_sklearn_output_config", {}),
            "requests": _requests(estimator) if "_metadata_request" in state else {},
        }
        return {
            name: {key: self.encode(value) for key, value in part.items()} for name, part in sections.items() if part
        }

    def _module(self, module: Any) -> list[Any]:
        kind, blank = parametrize.type_before_parametrizations(module), vars(nn.Module())
        state = {
            key: part
            for key, part in vars(module).items()
            if key not in blank and key not in ("_saved_as", "_counts_itself")
        }
        lambdas = [key for key, part in state.items() if getattr(part, "__name__", "") == "<lambda>"]
        if lambdas:
            raise TypeError(f"{kind.__name__}.{lambdas[0]} is a lambda, which cannot be saved. Make it a method.")
        state |= {
            key: vars(module)[key]
            for key in ("training", "_non_persistent_buffers_set")
            if vars(module)[key] != blank[key]
        }
        if isinstance(module, PenalizedModule):
            self._find_fusing(module)
        keys = {attribute: key for key, attribute in MODULE_FIELDS.items()}
        contents = [
            {keys.get(key, key): part for key, part in state.items()},
            module._parameters,
            module._buffers,
            module._modules,
        ]
        if MODULES.get(kind.__name__) is kind:
            return ["module", kind.__name__, *self._each(contents)]
        if isinstance(module, Penalty):
            saved_as = getattr(module, "_saved_as", (kind.__name__, module.has_prox))
            own_count = getattr(module, "_counts_itself", self._counting_of(module))
            contents[0] |= {"counts_itself_": own_count}
            return ["user_penalty", list(saved_as), *self._each(contents)]
        return ["user_module", kind.__name__, *self._each(contents)]

    def _find_fusing(self, model: PenalizedModule) -> None:
        """Note the user's penalties that fuse features. Only their code can show it, and that is not saved."""
        stored = stored_parameters(model)
        for name, penalty in model.penalties().items():
            if penalty is not None and isinstance(name, str) and name in stored:
                self._fusing.update(fusing_terms(penalty, stored[name].detach()))

    def _counting_of(self, penalty: Penalty) -> bool | None:
        """Return True if BIC asks the penalty's own method, False if it counts distinct values, and else None."""
        if type(penalty).degrees_of_freedom is not Penalty.degrees_of_freedom and callable(penalty.degrees_of_freedom):
            return True
        return False if penalty in self._fusing else None


def _requests(estimator: Any) -> dict[str, dict[str, Any]]:
    """Return the arguments of each `set_<method>_request` that bring back the estimator's metadata routing."""
    routing = estimator.get_metadata_routing()
    methods = [name[4:-8] for name in dir(type(estimator)) if name.startswith("set_") and name.endswith("_request")]
    return {method: dict(getattr(routing, method).requests) for method in methods}


def _seed_of(generator: Any) -> int:
    """A generator is saved as the seed of a copy of it, so that the original does not advance."""
    return as_generator(copy.deepcopy(generator), torch.device("cpu")).initial_seed() % 2**32
