"""The part of a batch's loss that the rows enter, in the three forms in which a solver can be given it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ...models import Chunk
from ...models.statistics import Density, Parameters, rows_of
from ..data.rows import Rows
from ..processes import add_across
from ..runtime import cache_budget, spans
from .members import unless_refused
from .state import select

MAPPED_ELEMENTS = 2**16
"""On a CPU, members descend together while their temporaries have at most this many elements."""

_ALL = 2**62


@dataclass(frozen=True)
class Misfit:
    """Minus a weighted sum of B models' log densities. It is added up in pieces, each differentiated by itself.

    Attributes:
        rows: The data.
        shares: The (B, K, ...) weights, which have a member's place on their first axis.
    """

    rows: Rows
    shares: Any

    @property
    def is_sharded(self) -> bool:
        """Whether other processes hold further pieces."""
        return self.rows.distributed

    def __getitem__(self, members: Tensor | slice) -> Self:
        return replace(self, rows=self.rows.of_members(members), shares=rows_of(self.shares, members))

    def pieces(self) -> Iterable[Any]:
        """Start a pass."""
        raise NotImplementedError

    def weighted(self, values: Parameters, piece: Any) -> tuple[Tensor, Tensor]:
        """Return a piece's (B, K, m) joint log densities at (B, ...) parameters, and their weights."""
        raise NotImplementedError

    def terms(self, values: Parameters) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield those of every piece."""
        return (self.weighted(values, piece) for piece in self.pieces())

    def loss(self, values: Parameters, piece: Any) -> Tensor:
        """Return a piece's (B,) part of the loss."""
        return -torch.mul(*self.weighted(values, piece)).sum((1, 2), dtype=torch.float64)

    def total(self, values: Parameters) -> Tensor:
        """Return the (B,) misfit of all rows."""
        first, *others = (self.loss(values, piece) for piece in self.pieces())
        return add_across([sum(others, first)], self.is_sharded)[0]

    def counts(self) -> Tensor | None:
        """Return the clusters' (B, K) total weights, if they are fixed."""
        return None if self.shares is None else add_across([self.shares.sum(-1)], self.is_sharded)[0]

    def group_size(self) -> int:
        """Return how many members gain from descending together on a CPU."""
        raise NotImplementedError


@dataclass(frozen=True)
class OnRows(Misfit):
    """Every row under every cluster: EM's lower bound, or the log-likelihood itself if there are no `shares`.

    Attributes:
        density: A function from (B, ...) parameters to their joint log density.
        n_components: K.
        chunk_size: The rows in a piece.
        per_row: The size of one member's largest temporary, per row.
    """

    density: Callable[[Parameters], Density]
    n_components: int
    chunk_size: int
    per_row: int

    def pieces(self) -> Iterator[tuple[Chunk, Tensor | None]]:
        for place, chunk in self.rows.placed_chunks(self.chunk_size):
            yield chunk, None if self.shares is None else self.shares[..., place]

    def weighted(self, values: Parameters, piece: Any) -> tuple[Tensor, Tensor]:
        chunk, shares = piece
        joint = self._joint(values, chunk.unlabelled())
        if shares is None:
            shares = chunk.weighted(chunk.mask_other_clusters(joint.detach()).softmax(-2))
        return joint.masked_fill(shares == 0, 0), shares

    def loss(self, values: Parameters, piece: Any) -> Tensor:
        chunk, shares = piece
        if shares is None:
            return -chunk.total(self._joint(values, chunk).logsumexp(-2))
        return super().loss(values, piece)

    def group_size(self) -> int:
        # The members share the passes over a stream.
        return _ALL if self.rows.is_streamed else MAPPED_ELEMENTS // (self.per_row * self.rows.n_rows)

    def _joint(self, values: Parameters, chunk: Chunk) -> Tensor:
        shape = self.n_components, len(chunk)
        return unless_refused(lambda members: self.density(select(values, members))(chunk), values, *shape)


class OnSets(OnRows):
    """The same on a `Stack` of data sets. A piece is some rows of each."""

    def pieces(self) -> Any:
        return spans(self.rows.n_rows, self.chunk_size)

    def weighted(self, values: Parameters, piece: Any) -> tuple[Tensor, Tensor]:
        return self._mapped(OnRows.weighted, values, piece)

    def loss(self, values: Parameters, piece: Any) -> Tensor:
        return self._mapped(OnRows.loss, values, piece)

    def _mapped(self, method: Callable[..., Any], values: Parameters, place: slice) -> Any:
        def on_one(rows: Rows, own: Parameters, shares: Tensor | None) -> Any:
            plain = OnRows(rows, shares, self.density, self.n_components, self.chunk_size, self.per_row)
            return method(plain, own, (rows.head[place], shares))

        return self.rows.for_members(on_one)(
            self.rows, values, None if self.shares is None else self.shares[..., place]
        )


@dataclass(frozen=True)
class OnOwnRows(Misfit):
    """EM's lower bound on each cluster's own rows alone. In wide data that is nearly 1 / K of the work.

    Attributes:
        order: (B, K, n) the rows by falling share, in which order `shares` has them.
        needed: (B,) how many of them count in a member's largest cluster.
        density: A function from (B, ...) parameters and (B, m, K, p) rows to their (B, K, m) joint log densities.
    """

    order: Tensor
    needed: Tensor
    density: Callable[[Parameters, Tensor], Tensor]

    @classmethod
    def of(cls, rows: Rows, shares: Tensor, negligible: float, density: Any) -> OnOwnRows:
        """Leave out the rows that together make up less than the `negligible` share of a cluster."""
        shares, order = shares.sort(dim=-1, descending=True, stable=True)
        tails = shares.flip(-1).cumsum(-1)
        needed = (~(tails <= negligible * tails[..., -1:])).sum(-1).amax(-1).clamp_min(1)
        return cls(rows, shares, order, needed, density)

    def __getitem__(self, members: Tensor | slice) -> Self:
        return replace(self, shares=self.shares[members], order=self.order[members], needed=self.needed[members])

    @cached_property
    def _pieces(self) -> list[tuple[Tensor, Tensor]]:
        x = self.rows.head.with_nan()
        size = cache_budget(x.device) // (2 * self.order.shape[:2].numel() * x.shape[1])
        return [(x[self.order[..., part].mT], self.shares[..., part]) for part in spans(int(self.needed.max()), size)]

    def pieces(self) -> list[tuple[Tensor, Tensor]]:
        return self._pieces

    def weighted(self, values: Parameters, piece: Any) -> tuple[Tensor, Tensor]:
        x, shares = piece
        joint = unless_refused(lambda own: self.density(select(values, own), x[own]), values, *shares.shape[1:])
        return joint.masked_fill(shares == 0, 0), shares

    def group_size(self) -> int:
        return MAPPED_ELEMENTS // (self.order.shape[1] * self.rows.n_features * int(self.needed.max()))


@dataclass(frozen=True)
class OnSums(Misfit):
    """EM's lower bound for an exponential family, up to a constant. `shares` has the (B, K, F) sums of its statistics.

    Attributes:
        coefficients: A function from (B, ...) parameters to the (B, K, F) factors of those sums. The first sum is the
            cluster's weight.
        knots: If the sums are the weights of values in each column, those (B, G, p) values, for `coefficients`.
    """

    coefficients: Callable[..., Tensor]
    knots: tuple[Tensor, ...] = ()
    is_sharded = False

    def __getitem__(self, members: Tensor | slice) -> Self:
        return replace(super().__getitem__(members), knots=tuple(each[members] for each in self.knots))

    def pieces(self) -> list[None]:
        return [None]

    def weighted(self, values: Parameters, piece: Any) -> tuple[Tensor, Tensor]:
        if self.knots:
            return self._factors(values), self.shares
        totals = (self._factors(values) * self.shares).sum(-1, keepdim=True)
        return totals, torch.ones_like(totals)

    def loss(self, values: Parameters, piece: Any) -> Tensor:
        return -(self._factors(values) * self.shares).sum((1, 2), dtype=torch.float64)

    def counts(self) -> Tensor:
        return self.shares[..., 0]

    def group_size(self) -> int:
        return 2 * MAPPED_ELEMENTS // self.shares[0].numel()

    def _factors(self, values: Parameters) -> Tensor:
        def of(own: slice) -> Tensor:
            return self.coefficients(select(values, own), *(each[own] for each in self.knots))

        return unless_refused(of, values, *self.shares.shape[1:])
