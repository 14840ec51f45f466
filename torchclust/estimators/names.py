"""Matching the names of features or samples that another program has written a little differently."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

N_SHOWN = 3
"""The names that a message shows from each side."""

_VERSION = re.compile(r"\b(ENS[A-Z]*\d+|[NX][MRP]_\d+)\.\d+$", re.IGNORECASE)
_NO_PLACE_IN_R = re.compile(r"[-\s/:;,|()\[\]#']")

_LENIENCIES: tuple[tuple[Callable[[str], str], str], ...] = (
    (lambda name: name.removeprefix("'"), "but for spaces, quotes or their type"),
    (lambda name: _VERSION.sub(r"\1", name), "without their version numbers"),
    (str.casefold, "in another case"),
    (lambda name: re.sub(r"^x(?=\d)", "", _NO_PLACE_IN_R.sub(".", name)), "as R rewrites names"),
)
"""Each way to simplify a name, on top of those before it, and its words in a note."""


def texts(values: Any) -> pd.Index:
    """Return values as text, so that the 7 of an array, the 7.0 of a table and the "7" of a file are one name."""
    whole = (int(each) if isinstance(each, float) and each.is_integer() else each for each in pd.Index(values).tolist())
    return pd.Index([str(each).strip() for each in whole], dtype=object)


def respelled(given: pd.Index, wanted: pd.Index) -> tuple[pd.Index, str]:
    """Return the given names in the spelling of the wanted ones, and how they were matched, or "" if none changed.

    Only a name with no exact match is changed, and only if it then matches one name, which nothing else matches.
    """
    if given.nlevels > 1 or wanted.nlevels > 1 or (found := wanted.isin(given)).all():
        return given, ""
    places, targets = np.flatnonzero(~given.isin(wanted)), np.flatnonzero(~found)
    own, theirs = texts(given[places]), texts(wanted[targets])
    names, ways = np.array(given, dtype=object), []
    for simplify, way in _LENIENCIES:
        own, theirs = own.map(simplify), theirs.map(simplify)
        lone, candidates = ~own.duplicated(keep=False), np.flatnonzero(~theirs.duplicated(keep=False))
        hits = np.where(lone, np.append(candidates, -1)[theirs[candidates].get_indexer(own)], -1)
        if not (matched := hits >= 0).any():
            continue
        first, new = places[matched][0], wanted[targets[hits[matched]]].tolist()
        ways.append(f"{matched.sum()} {way}, such as {names[first]!r} with {new[0]!r}")
        names[places[matched]], left = new, ~np.isin(np.arange(len(targets)), hits)
        places, own, targets, theirs = places[~matched], own[~matched], targets[left], theirs[left]
    return (pd.Index(names, name=given.name), "; ".join(ways)) if ways else (given, "")


def some(names: pd.Index) -> str:
    """Return the first few names, for a message."""
    return ", ".join(map(repr, names[:N_SHOWN].tolist()))


def by_occurrence(names: pd.Index | np.ndarray) -> pd.MultiIndex:
    """Tell apart the features that share a name: each gets the number of earlier ones with that name."""
    return pd.MultiIndex.from_arrays([names, pd.Series(names).groupby(np.asarray(names)).cumcount()])
