"""Saving and loading fitted estimators, as safetensors files that hold no code."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ..._version import __version__
from ...estimators.validation import as_device
from ...penalties import Penalty
from ..readers.notes import naming
from ..writing import write_atomically
from .decoder import Decoder
from .encoder import Encoder
from .migrations import migrated

FORMAT_VERSION = 3


def save(estimator: Any, path: str | Path) -> None:
    """Write a fitted estimator of this library, or a `Pipeline` of them. The write is atomic."""
    if not isinstance(estimator, BaseEstimator):
        remedy = " Save its `model`, or pickle the whole result." * hasattr(estimator, "verdict")
        raise TypeError(
            f"save takes a fitted estimator and then a path, got a {type(estimator).__name__} first.{remedy}"
        )
    check_is_fitted(estimator)
    encoder = Encoder()
    tree = json.dumps(encoder.encode(estimator)).encode()
    # The description goes in a tensor, since the header has a size limit that feature names could pass.
    tensors = encoder.tensors | {"tree": torch.frombuffer(bytearray(tree), dtype=torch.uint8)}
    metadata = {
        "format": "torchclust",
        "format_version": str(FORMAT_VERSION),
        "torchclust_version": __version__,
        "sha256": _digest(tensors),
    }
    write_atomically(Path(path).expanduser(), safetensors.torch.save(tensors, metadata))


def load(
    path: str | Path, *, device: Any = "cpu", penalties: Sequence[type[Penalty]] = (), models: Sequence[Any] = ()
) -> Any:
    """Read what `save` wrote. Nothing that the file names is imported or run.

    Args:
        path: The file.
        device: Where the estimator will compute.
        penalties: Your own `Penalty` classes. Without its class a penalty keeps its settings, and the
            estimator predicts, but it cannot be fitted again.
        models: Your own `BaseMixture` classes, and those of any modules inside them. A model cannot predict
            without its class. Add a function that served as the factory, if you want to fit again.
    """
    target, own = as_device(device), [*_listed("penalties", penalties), *_listed("models", models)]
    with naming(path) as file:
        try:
            with safetensors.safe_open(file, "pt") as stored:
                metadata, names = stored.metadata() or {}, stored.keys()
                tensors = {name: stored.get_tensor(name).clone() for name in names}
        except (safetensors.SafetensorError, RuntimeError) as error:
            raise ValueError(f"It is damaged, or not a saved model ({error}). Use a file that save wrote.") from None
        version = metadata.get("format_version", "")
        if metadata.get("format") != "torchclust" or not version.isdigit():
            raise ValueError("It is a safetensors file, but not a torchclust model. Use a file that save wrote.")
        if int(version) > FORMAT_VERSION:
            raise ValueError(
                f"It has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade torchclust."
            )
        if metadata.get("sha256") != _digest(tensors):
            raise ValueError("It is damaged: its checksum does not match. Copy it again, or save the model again.")
        try:
            tree = migrated(json.loads(tensors["tree"].numpy().tobytes()), int(version), FORMAT_VERSION)
            return Decoder(tensors, target, own).decode(tree)
        except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
            raise ValueError(f"It is damaged: its contents make no model ({error!r}). Save the model again.") from None


def _listed(name: str, given: Any) -> list[Any]:
    items = [given] if callable(given) else list(given)
    if not all(callable(each) and hasattr(getattr(each, "func", each), "__name__") for each in items):
        raise TypeError(f"{name} must be a list of classes, not of their instances or names; got {given!r}.")
    return items


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes() if tensor.numel() else b"")
    return digest.hexdigest()
