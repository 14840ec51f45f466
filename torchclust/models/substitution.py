"""A module's parameters by name, and the same module at other values of them."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..penalties import Penalty
from .statistics import Parameters

Module = TypeVar("Module", bound=nn.Module)


def stored_parameters(module: nn.Module) -> Parameters:
    """Return the tensors that an optimizer would move, by dotted name. Those of penalties are left out."""
    own: Parameters = {name: value for name, value in module._parameters.items() if value is not None}
    if all(child is None or isinstance(child, Penalty) for child in module._modules.values()) and not _has_ties(own):
        return own  # The usual case, and several times faster.
    penalties = tuple(f"{name}." for name, child in module.named_modules() if isinstance(child, Penalty))
    return {name: value for name, value in module.named_parameters() if not name.startswith(penalties)}


def _has_ties(parameters: Parameters) -> bool:
    values = list(parameters.values())
    return any(value is other for place, value in enumerate(values) for other in values[:place])


def computed_names(module: nn.Module) -> list[str]:
    """Return the attributes that stand for parameters but are computed: parametrized, or declared through Pyro."""
    parametrized: Any = module._modules.get("parametrizations", ())
    return [*parametrized, *module.__dict__.get("_pyro_params", ()), *sampled_priors(module)]


def sampled_priors(module: nn.Module) -> dict[str, Any]:
    """Return the prior of each attribute that is a `PyroSample`."""
    return module.__dict__.get("_pyro_samples", {})  # The compiler of torch 2.6 cannot trace vars().


def visible_parameters(module: nn.Module) -> Parameters:
    """Return the parameters as the module's own code reads them. Each `PyroSample` is drawn once."""
    values, computed = stored_parameters(module), computed_names(module)
    if not computed:
        return values
    behind = ("parametrizations.", *(f"{name}_unconstrained" for name in computed))
    values = {name: value for name, value in values.items() if not name.startswith(behind)}
    sampled = sampled_priors(module)
    values |= {name: getattr(module, name) for name in computed if name not in sampled}
    if sampled:
        with vars(module)["_pyro_context"]:  # Outside it, Pyro would draw without recording a site.
            values |= {name: getattr(module, name) for name in sampled}
    return values


def value_of(module: nn.Module, name: str) -> Tensor:
    """Return the attribute at a dotted name."""
    value: Any = module
    for part in name.split("."):
        value = getattr(value, part)
    return value


def substitute(module: Module, values: Parameters) -> Module:
    """Return a shallow copy of `module` that reads `values`, named as either stored or visible parameters.

    Unlike `torch.func.functional_call` it leaves the original alone, and serves every method of the copy.
    """
    stored = dict(module.named_parameters(remove_duplicate=False))
    view = _copy(module, type(module), {id(stored[name]): values[name] for name in values if name in stored})
    computed = {name: value for name, value in values.items() if name not in stored}
    if not computed:
        return view
    if unknown := computed.keys() - computed_names(module):
        raise ValueError(f"The model has no parameter {min(unknown)!r}. Choose from {', '.join(stored)}.")
    computed = {name: getattr(view, name) for name in computed_names(view) if name not in computed} | computed
    view = _copy(view, parametrize.type_before_parametrizations(view), {})
    view._modules.pop("parametrizations", None)
    vars(view).update(_parameters=view._parameters | computed, _pyro_params={}, _pyro_samples={})
    return view


def copy_in(dtype: torch.dtype, module: Module) -> Module:
    """Return a shallow copy in `dtype`. Its parameters are copies, and its penalties are the module's own."""
    values = {
        name: value.detach().to(dtype, copy=True).requires_grad_(value.requires_grad)
        for name, value in stored_parameters(module).items()
    }
    return _with_constants_in(dtype, substitute(module, values))


def in_float32(module: Module) -> Module:
    """Return a shallow copy in float32, through which gradients reach the module's own parameters."""
    with torch.enable_grad():  # A parameter that is free must not look frozen.
        values = {name: value.float() for name, value in stored_parameters(module).items()}
    return _with_constants_in(torch.float32, substitute(module, values))


def _with_constants_in(dtype: torch.dtype, view: Module) -> Module:
    """Convert the buffers and tensor attributes of a shallow copy, but not those of its penalties."""
    parts: list[nn.Module] = [view]
    while parts:
        part = parts.pop()
        for store in (vars(part), buffers := dict(part._buffers)):
            floats = {name: own for name, own in store.items() if isinstance(own, Tensor) and own.is_floating_point()}
            store.update({name: own.to(dtype) for name, own in floats.items()})
        vars(part)["_buffers"] = buffers
        parts += [child for child in part._modules.values() if child is not None and not isinstance(child, Penalty)]
    return view


def _copy(module: Any, kind: Any, replacements: dict[int, Tensor]) -> Any:
    parameters = {name: replacements.get(id(value), value) for name, value in module._parameters.items()}
    children = {
        name: child if child is None or isinstance(child, Penalty) else _copy(child, type(child), replacements)
        for name, child in module._modules.items()
    }
    view = object.__new__(kind)
    vars(view).update(vars(module), _parameters=parameters, _modules=children)
    return view


@torch.no_grad()
def assign(module: nn.Module, values: Parameters) -> None:
    """Copy values into stored parameters and buffers, or through the inverse of a parametrization."""
    for name, value in values.items():
        target = value_of(module, name)
        if name in sampled_priors(module):
            raise ValueError(f"{name} is a PyroSample, so it holds no value. Condition on its site instead.")
        if name in computed_names(module):
            setattr(module, name, target.clone().copy_(value))
        else:
            target.copy_(value)
