"""Keeps earlier releases' module paths alive, since pickles and whole saved modules name them."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "torchclust"


def _into(old: str, new: str, names: str) -> dict[str, tuple[str, ...]]:
    return {f"{old}.{name}": (f"{new}.{name}",) for name in names.split()}


MOVED: dict[str, tuple[str, ...]] = {
    **_into("penalties", "penalties.maps", "splitting"),
    **_into("inference", "inference.optim", "accelerated descent optimizers stopping"),
    **_into("inference", "inference.mixture", "grids proximal search"),
    "inference.partition.separation": ("inference.partition.gaps",),
    "inference.memory": ("_memory",),
    "inference.starts": ("inference.mixture.partitions",),
    "inference.glasso.factorization": ("inference.kernels.lapack",),
    "inference.mixture.closed_form": ("inference.mixture.family",),
    "inference.mixture.generalized": ("inference.mixture.steps",),
    "inference.mixture.families.array_steps": ("inference.kernels.array_steps",),
    "inference.mixture.families.registry": ("inference.mixture.family",),
    **_into("inference", "inference.partition", "feature_weights hartigan resampling sparse_paths sparse_tuning"),
    **_into("inference", "inference.significance", "null spectrum tree"),
    "inference.correlated_starts": ("inference.mixture.families.correlated_starts",),
    "inference.em": ("inference.mixture.em", "inference.mixture.state"),
    "inference.fitting": ("inference.mixture.fitting", "inference.mixture.in_place"),
    "inference.glasso_dual": ("inference.glasso.dual",),
    "inference.msteps": ("inference.mixture.families", "inference.mixture.state"),
    "inference.rows": ("inference.data.rows", "inference.data.scaling"),
    "inference.sampling": ("inference.bayes.sampling", "inference.bayes.summaries"),
    **_into("models", "models.gaussian", "diagonal precision"),
    **_into("models", "models.pyro", "distribution priors supports"),
    "models.program": ("models.pyro.program", "models.pyro.factor_program"),
    "models.factor_mixture": ("models.gaussian.factor",),
    "models.mixture": ("models.gaussian.base",),
    **_into("estimators", "estimators.mixture", "search streams"),
    **_into("estimators", "estimators.mixture.tuning", "candidates"),
    "estimators.fitted_mixture": ("estimators.mixture.fitted",),
    "estimators.posterior": ("estimators.mixture.posterior", "estimators.significance.eigenvalues"),
    "estimators.problem": ("estimators.mixture.training",),
    "estimators.sparse": ("estimators.partition.sparse", "estimators.partition.resampled"),
    "estimators.tree": ("estimators.significance.tree",),
    **_into("io", "io.readers", "labels matrices"),
    "cli.report": ("report.analysis", "report.record"),
    "io.cells": ("io.readers.notes", "io.readers.source", "io.readers.text.records"),
    "io.layout": ("io.readers.text.layout",),
    "io.tables": ("io.readers.numbers", "io.readers.parts.names"),
    "io.encoding": ("io.saving.encoder", "io.saving.decoder", "io.saving.absent"),
    "io.models": ("io.saving.files",),
}
"""Each old module, and the modules that now hold its names."""


class _Finder(MetaPathFinder, Loader):
    """Makes an old module on demand, and fills it with the names of its new homes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        root, _, rest = name.partition(".")
        return ModuleSpec(name, self) if root == _ROOT and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(f"{_ROOT}.{new}") for new in MOVED[module.__name__.partition(".")[2]]]
        for home in reversed(homes):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


def install() -> None:
    """Let `import` and `pickle` find the old paths."""
    sys.meta_path.append(_Finder())


def allow_old_names(classes: dict[str, type]) -> None:
    """Let `torch.load(weights_only=True)` read moved classes under the old modules that are the keys.

    It matches a class by its path, so a program's own `safe_globals` no longer covers its older files.
    """
    import torch

    torch.serialization.add_safe_globals([(kind, f"{_ROOT}.{old}.{kind.__name__}") for old, kind in classes.items()])


def old_module(package: str, name: str) -> ModuleType:
    """Return a moved module that is asked for as an attribute of its package, with no import of its own."""
    if f"{package}.{name}".partition(".")[2] not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
