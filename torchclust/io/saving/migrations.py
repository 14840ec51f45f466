"""From each earlier format's description of an estimator to the next format's. Tensors stay as they are."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

_RECORDS_OF_1 = ("Scaling", "KFold", "Split", "Out")
"""Format 1 tagged estimators, scalings and scikit-learn's splitters alike. These endings mark the last two."""

_PRIVATE_IN_1 = re.compile(
    "_(columns|scaling|fill|center|scale|rule_columns|rule_origin|rule_unit|anchors|coefficients|partitions|votes"
    "|vote_weights|signature_columns|undetected|typical|function|pseudocount|constant|logged|means|spreads|center_rows)"
)
"""The private attributes in which format 1 held fitted values."""


def _from_1(node: Any) -> Any:
    """Format 1 held an estimator's attributes as they were in memory. Sort them into settings and fitted values."""
    if not isinstance(node, list):
        return node
    node = [_from_1(part) for part in node]
    if len(node) != 3 or node[0] != "object" or not isinstance(node[2], list) or node[2][:1] != ["dict"]:
        return node
    _, name, (_, keys, values) = node
    if name.endswith(_RECORDS_OF_1):
        return ["record", name, node[2]]
    attributes = dict(zip(keys, values))
    fitted = {key.strip("_"): attributes.pop(key) for key in keys if key.endswith("_") or _PRIVATE_IN_1.fullmatch(key)}
    return ["estimator", name, {"settings": attributes, "fitted": fitted}]


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_1, 2: lambda tree: tree}
"""By the format that each starts from. Format 3 only adds classes and fitted values that a file may lack."""


def migrated(tree: Any, version: int, target: int) -> Any:
    """Return a description of format `version` as one of format `target`."""
    for step in range(version, target):
        tree = MIGRATIONS[step](tree)
    return tree
