"""Which inherited methods still hold once a subclass has changed the density.

A density can be given by `components`, `joint_log_prob` or `density`, and changed by `log_weights`. The class that did
so last owns it, and whatever an earlier density's class worked out in closed form goes back to the general rule.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .inputs import for_chunk
from .statistics import Chunk, Density, Parameters

DENSITY_METHODS = ("components", "joint_log_prob", "density")

SHORTCUTS = (
    "conditional_means",
    "curvature",
    "degrees_of_freedom",
    "draw_given",
    "elements",
    "feature_importance",
    "integrates_missing",
    "location_parameter",
    "moments",
    "predicts_missing",
    "statistics",
    "support",
)
"""What a class may know about its own density alone."""


def density_owner(kind: type) -> type:
    """Return the class that last changed the density. One not given by `components` reads the weights itself."""
    owner = _last_to_define(kind, DENSITY_METHODS)
    return _last_to_define(kind, (*DENSITY_METHODS, "log_weights")) if given_by_components(kind) else owner


def _last_to_define(kind: type, names: tuple[str, ...]) -> type:
    return next(
        each
        for each in kind.__mro__
        if not vars(each).get("_keeps_shortcuts")
        and any(_defines(each, name) and not isinstance(vars(each)[name], property) for name in names)
    )


def declines_shortcuts(kind: type) -> bool:
    """Return whether the class, or one of its parents, was declared with `keeps_shortcuts=False`."""
    return any(vars(each).get("_keeps_shortcuts") is False for each in kind.__mro__)


def components_hold(kind: type) -> bool:
    """Return whether `components` is at least as recent as the density."""
    return _position(kind, "components") <= kind.__mro__.index(_last_to_define(kind, DENSITY_METHODS))


def given_by_components(kind: type) -> bool:
    """Return whether `components` is the density itself, or has been declared the same."""
    own = vars(kind.__mro__[_position(kind, "components")])
    is_alone = not any(_defines(_last_to_define(kind, DENSITY_METHODS), name) for name in ("joint_log_prob", "density"))
    return components_hold(kind) and (is_alone or bool(own.get("_keeps_shortcuts")))


def drop_stale(kind: Any, base: Any) -> None:
    """Put `base`'s general methods on `kind`, wherever it would inherit those of another density."""
    order = kind.__mro__
    newest = order.index(density_owner(kind))
    replacements = {
        name: vars(base)[name]
        for name in (*SHORTCUTS, "joint_log_prob", "density")
        if (position := _position(kind, name)) > newest
        and issubclass(order[position], base)
        and density_owner(order[position]) is not base
    }
    joint, density = (_position(kind, name) for name in ("joint_log_prob", "density"))
    if joint <= newest < density:
        replacements["density"] = _density_from(vars(order[joint])["joint_log_prob"])
    elif density <= newest < joint:
        replacements["joint_log_prob"] = _joint_from(vars(order[density])["density"])
    for name, method in replacements.items():
        setattr(kind, name, method)
    kind._derived = frozenset(replacements)


def _defines(kind: type, name: str) -> bool:
    return name in vars(kind) and name not in vars(kind).get("_derived", ())


def _position(kind: type, name: str) -> int:
    return next(position for position, each in enumerate(kind.__mro__) if _defines(each, name))


def density_of_rows(model: Any, joint_log_prob: Callable[[Any, Tensor], Tensor] | None = None) -> Density:
    """Turn a model's `joint_log_prob` of (n, p) rows, or this one, into a function from a chunk to (K, n) values."""
    joint = joint_log_prob or type(model).joint_log_prob
    return lambda chunk: chunk.mask_other_clusters(joint(for_chunk(model, chunk), chunk.with_nan()).mT)


def _density_from(joint_log_prob: Callable[..., Tensor]) -> Callable[..., Density]:
    def density(self: Any, parameters: Parameters) -> Density:
        """Return a function from a chunk to its (K, n) joint log density, -inf against a known label."""
        return density_of_rows(self.with_values(parameters), joint_log_prob)

    return density


def _joint_from(density: Callable[..., Density]) -> Callable[..., Tensor]:
    def joint_log_prob(self: Any, x: Tensor, parameters: Parameters | None = None, given: Any = None) -> Tensor:
        rows: Chunk = self.with_inputs(given).chunk(x.reshape(-1, x.shape[-1]))
        joint = density(self, self.current() if parameters is None else parameters)(rows)
        return joint.mT.reshape(*x.shape[:-1], self.n_components)

    return joint_log_prob
