"""Several blocks of features on the same samples, as one frame whose features are named `block:feature`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._warnings import warn
from .containers import as_pandas, is_anndata
from .names import some
from .validation import as_table, to_numpy, with_samples_names


def blocks_in(X: Any) -> dict[str, Any] | None:
    """Return the blocks of a dict or of a MuData by name, or None for anything else."""
    blocks = X.mod if is_mudata(X) else X
    if not isinstance(blocks, Mapping) or sparse.issparse(blocks):
        return None
    named = {str(name): as_pandas(block) for name, block in blocks.items()}
    if not named or len(named) < len(blocks) or any(":" in name for name in named):
        raise ValueError(f"Give at least one block, each with a name of its own and no colon; got {list(blocks)}.")
    return named


def is_mudata(data: Any) -> bool:
    """Say whether data is a MuData, without importing that package."""
    return all(hasattr(type(data), name) for name in ("mod", "obs", "uns"))


def joined(blocks: dict[str, Any], order: pd.Index | None = None) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the blocks side by side, with NaN where a sample lacks one, and each block's number of features.

    Frames are matched by their samples' names, which come in the `order` given, or else as they first appear. Arrays
    are matched by position.
    """
    frames = {name: _as_frame(name, block) for name, block in blocks.items()}
    named = {
        name: frames[name] for name, block in blocks.items() if isinstance(block, pd.DataFrame) or is_anndata(block)
    }
    index = next(iter((named or frames).values())).index if order is None else order
    if not all(each.index.equals(index) for each in named.values()):
        index = _all_samples(named, index)
        frames |= {name: each.reindex(index) for name, each in named.items()}
    for name, frame in frames.items():
        if name not in named and (len(frame) != len(index) or len({len(each) for each in named.values()}) > 1):
            raise ValueError(
                f"The block {name!r} names no samples, and has {len(frame)} rows beside {len(index)} samples. Give "
                "every block as a DataFrame with the samples in rows, so that they are matched by name."
            )
    names = [f"{name}:{feature}" for name, frame in frames.items() for feature in frame.columns]
    values = np.hstack([frame.to_numpy() for frame in frames.values()])
    return pd.DataFrame(values, index, names, copy=False), {name: frame.shape[1] for name, frame in frames.items()}


def _as_frame(name: str, block: Any) -> pd.DataFrame:
    try:
        table = as_table(block.to_df() if is_anndata(block) else block, "cpu", allow_nan=True)
    except (ValueError, TypeError) as error:
        raise type(error)(f"In the block {name!r}: {error}") from None
    return pd.DataFrame(to_numpy(table.values), table.index, table.columns, copy=False)


def _all_samples(frames: dict[str, pd.DataFrame], index: pd.Index) -> pd.Index:
    """Return the samples of all frames, and spell each frame's as the earlier ones do."""
    for name, frame in frames.items():
        if not frame.index.is_unique:
            raise ValueError(
                f"Sample names repeat in the block {name!r}, such as {some(frame.index[frame.index.duplicated()])}, so "
                "the blocks cannot be matched. Make them unique."
            )
        frames[name] = frame = frame.set_axis(with_samples_names(frame.index, index, f"The block {name!r}"))
        index = index.append(frame.index[~frame.index.isin(index)])
    for name, frame in frames.items():
        others = [each.index for other, each in frames.items() if other != name]
        if others and not any(frame.index.isin(each).any() for each in others):
            raise ValueError(
                f"The block {name!r} shares no sample with the others: it has {some(frame.index)}, and they have "
                f"{some(others[0])}. Give the samples the same names in every block, and put them in rows."
            )
    if all(each.index.equals(pd.RangeIndex(len(each))) for each in frames.values()):
        warn(
            "The blocks differ in length and only number their rows, so we took the shorter ones to lack the last "
            "samples. If they lack others, give the samples names.",
            stacklevel=5,
        )
    return index
