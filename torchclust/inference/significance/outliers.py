"""Rows that lie far from all the others, and not together."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy.stats import t as student
from torch import Tensor

from ..partition.centers import Centered
from ..runtime import memory_budget, spans
from .spectrum import mad_variance

FAR = 1.5
"""An outlier's second-nearest row is this many times as far as a typical row's `NEIGHBOURHOOD` reaches."""

NEIGHBOURHOOD = 0.1
"""The share of the rows that make a neighbourhood. In many dimensions it reaches hardly beyond the second-nearest."""

CHANCE, MAD_EFFICIENCY = 0.01, 0.37
"""That distance must also be rare: the others' spread, from their MAD, gives it in this share of data sets."""

ALIGNED = 0.3
"""Three far rows whose directions from the center have this cosine are a scattered cluster, and no outliers."""

FEWEST_ROWS, MOST_SHARE = 6, 0.25
"""Among fewer rows none is typical, and more than this share of the rows are no exceptions."""

MOST_NEIGHBOURS = 2000
"""Neighbours are sought among at most this many rows, evenly spaced."""

NEAR_COPY, MOST_COPIES = 1 / 3, 4
"""Up to so many rows are near copies if they lie within this share of the distance to any other."""

_TINY = 1e-6


@dataclass(frozen=True)
class Outliers:
    """Which rows are outliers.

    Attributes:
        mask: (n,) whether a row is one.
        remoteness: (n,) a row's distance to its second-nearest, over the reach of a typical neighbourhood.
        copied: (n,) a row's share of its set of near copies, or 0 if it is in none.
    """

    mask: Tensor
    remoteness: Tensor
    copied: Tensor


def find_outliers(x: Tensor, known: Tensor) -> Outliers:
    """Find the outliers among (n, p) rows. Those in the (n,) mask `known` are outliers for some other reason."""
    x, own = Centered(x).values, torch.arange(len(x), device=x.device)
    others = own[~known][:: -(-len(x) // MOST_NEIGHBOURS)]
    second, reach, copied = _neighbour_distances(x, others)
    mask, typical = known, reach[~known].quantile(0.5)
    remoteness = (second / typical).clamp_min(_TINY) if typical > 0 else torch.ones_like(second)
    if len(x) >= FEWEST_ROWS:
        spread = mad_variance(remoteness[~known].log()) ** 0.5
        rare = student.isf(CHANCE / len(x), MAD_EFFICIENCY * len(x)) * spread
        far = (remoteness > FAR) & (remoteness.log() > rare) & ~known
        if 0 < far.sum() <= MOST_SHARE * len(x):
            mask = known.index_put((own[far],), ~_in_groups(x[far] - x[~far & ~known].mean(0)))
    return Outliers(mask, remoteness, copied)


def stand_ins(x: Tensor, left_out: Tensor) -> Tensor:
    """Return each row's own position, or for one in the (n,) mask that of the nearest row outside it."""
    x, own = Centered(x).values, torch.arange(len(x), device=x.device)
    others = own[~left_out][:: -(-len(x) // MOST_NEIGHBOURS)]
    lone, reference = own[left_out], x[others]
    parts = spans(len(lone), memory_budget(x.device) // len(others))
    return own.index_put(
        (lone,), others[torch.cat([torch.cdist(x[lone[part]], reference).argmin(1) for part in parts])]
    )


def _neighbour_distances(x: Tensor, others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's (n,) distance to its second-nearest among `others`, that to the edge of its neighbourhood, and
    its share of its set of near copies.
    """
    count, found, reference = max(round(NEIGHBOURHOOD * len(others)), 2), [], x[others]
    places = [*range(min(MOST_COPIES, len(others) - 1)), 1, count - 1]
    for part in spans(len(x), memory_budget(x.device) // len(others)):
        itself = torch.arange(part.start, part.stop, device=x.device)[:, None] == others
        distances = torch.cdist(x[part], reference).masked_fill_(itself, torch.inf)
        found.append(distances.topk(max(places) + 1, largest=False).values[:, places])
    nearest = torch.cat(found)
    jumps = torch.nn.functional.pad(nearest[:, :-3] < NEAR_COPY * nearest[:, 1:-2], (0, 1))
    return nearest[:, -2], nearest[:, -1], jumps.any(1) / (2 + jumps.byte().argmax(1))


def _in_groups(departures: Tensor) -> Tensor:
    """Say which of the (m, p) far rows point the same way as two others."""
    directions = torch.nn.functional.normalize(departures, dim=1)
    return (directions @ directions[:MOST_NEIGHBOURS].T > ALIGNED).sum(1) > 2
