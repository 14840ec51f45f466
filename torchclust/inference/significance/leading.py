"""The cluster index of many rows, at a cost per draw that is linear in their number.

A whole null data set costs n**3. So the split is found on a few leading components, in the data and in the draws
alike, and is then scored on all of them. Under one Gaussian the components lie on a uniformly random frame. Given the
leading ones, the rest of the split is therefore one uniform vector in the space that they leave, and no more of the
data set needs to be drawn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.design import Design
from ..runtime import Randomness, random_like
from .null import chi_squares, normals, pick_rows, split_at_floor

N_LEADING = 8
"""The components in which the split is sought. The best split in two of real data lies within the first few."""

N_LANCZOS = 20
"""The steps of Lanczos's method that find those components where a draw's eigenvalues are not known."""

_MOSTLY_NEW = 0.5
"""A unit vector that loses more than this to a second orthogonalization was rounding error."""


@dataclass(frozen=True)
class Spectra:
    """What the index needs to know of B data sets, apart from their frames.

    Attributes:
        leading: (B, r) the sums of squares along the leading components.
        total: (B,) the sum of squares.
        between: A function that gives the (B,) sum of squares along a unit vector, from its (B, r) coordinates on the
            leading components and the (B,) length of its rest. The direction of that rest has been drawn already.
    """

    leading: Tensor
    total: Tensor
    between: Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class LeadingNull:
    """A source of `Spectra`, with the size of one draw's largest temporary."""

    draw: Callable[[int, Randomness], Spectra]
    elements: int


def rotation_spectra(eigenvalues: Tensor, freedom: int) -> LeadingNull:
    """Return data sets with exactly these (p,) descending eigenvalues, in a space of `freedom` dimensions."""
    values = (eigenvalues[eigenvalues > 0][:freedom] / eigenvalues[0]).float()
    leading, others = values[:N_LEADING], values[N_LEADING:]

    def draw(count: int, generator: Randomness) -> Spectra:
        squares = normals((count, len(others)), generator).square_()
        beyond = chi_squares(values.new_tensor([freedom - len(values)]), count, generator)[:, 0]
        average = squares @ others / (squares.sum(1) + beyond)
        return Spectra(
            leading.expand(count, -1),
            values.sum().expand(count),
            lambda inside, rest: inside.square() @ leading.double() + rest.square() * average,
        )

    return LeadingNull(draw, len(values))


def gaussian_spectra(eigenvalues: Tensor, freedom: int) -> LeadingNull:
    """Return data sets of `freedom` Gaussian rows with (p,) eigenvalues, or with a random row of (draws, p) ones.

    Any rotation of the rows leaves such a matrix Gaussian. `_lanczos_rows` draws the first few rows under the rotation
    that `lanczos_scores` would find, and the others are independent of them.
    """
    n_drawn = N_LANCZOS + 2
    spikes, floor, degrees = split_at_floor(eigenvalues)
    n_floor = min(degrees, n_drawn) if floor > 0 else 0
    table, unseen = torch.cat([spikes, floor.expand(len(spikes), n_floor)], 1).float(), degrees - n_floor
    n_steps, level = min(N_LANCZOS, table.shape[1]), float(floor)

    def draw(count: int, generator: Randomness) -> Spectra:
        variances, fresh = pick_rows(table, count, generator), normals((count, n_steps + 2, table.shape[1]), generator)
        if n_floor and unseen:  # Within the floor every direction is alike, so each row reaches one new axis.
            corner = fresh[..., -n_floor:].tril_()
            left = degrees - torch.arange(n_floor, device=table.device, dtype=table.dtype)
            corner.diagonal(dim1=1, dim2=2).copy_(chi_squares(left, count, generator).sqrt())
        rows, used = _lanczos_rows(fresh, variances, freedom, generator)
        rows = rows.mul_(variances.sqrt()[:, None])
        products = (rows @ rows.mT).double()
        values, axes = torch.linalg.eigh(products[:, :-1, :-1])
        values, axes = values.flip(1).clamp_min(0), axes.flip(2)
        n_others = freedom - n_steps - 1
        others = _sum_of_other_rows(variances, used, level, unseen, n_others - 1, generator)
        # A uniform vector beyond the leading axes: on the other axes, and on one of the other rows.
        spread = torch.cat(
            [
                normals((count, n_steps + 1 - N_LEADING), generator),
                chi_squares(table.new_tensor([n_others]), count, generator).sqrt(),
            ],
            1,
        )
        spread = torch.nn.functional.normalize(spread.double(), dim=1)

        def between(inside: Tensor, rest: Tensor) -> Tensor:
            on_axes = torch.cat([inside, rest[:, None] * spread], 1)
            on_rows = torch.cat([axes @ on_axes[:, :-1, None], on_axes[:, -1:, None]], 1)
            return (on_rows.mT @ products @ on_rows).flatten()

        return Spectra(values[:, :N_LEADING].float(), products.diagonal(dim1=1, dim2=2).sum(1) + others, between)

    return LeadingNull(draw, n_drawn * table.shape[1])


def _lanczos_rows(fresh: Tensor, variances: Tensor, freedom: int, generator: Randomness) -> tuple[Tensor, Tensor]:
    """Turn (B, T + 2, w) normals into the rows of a standard Gaussian Z along T + 1 Lanczos vectors, and one other.

    Each step multiplies the remaining rows of Z by one new direction, and the next Lanczos vector gathers all that they
    have along it (Golub and Kahan 1965). That is a chi variable, and later rows have nothing there. The (B, T, w)
    directions are returned too.
    """
    count, n_steps = len(fresh), fresh.shape[1] - 2
    left = freedom - 1 - torch.arange(n_steps, device=fresh.device, dtype=fresh.dtype)
    lengths, used = chi_squares(left, count, generator).sqrt(), torch.empty_like(fresh[:, :n_steps])
    for step in range(n_steps):
        used[:, step] = _new_direction(fresh[:, step] * variances, used[:, :step])
        fresh[:, step + 1] = _outside(fresh[:, step + 1], used[:, : step + 1]) + lengths[:, step, None] * used[:, step]
    fresh[:, -1] = _outside(fresh[:, -1], used)
    return fresh, used


def _sum_of_other_rows(
    variances: Tensor, used: Tensor, floor: float, n_unseen: int, n_rows: int, generator: Randomness
) -> Tensor:
    """Draw the (B,) sum of squares of rows that are Gaussian outside the `used` directions.

    It is a sum of hundreds of like terms, for which a scaled chi-square of the same mean and variance stands in.
    """
    weighted = used * variances[:, None]
    within, variances = (weighted @ used.mT).double(), variances.double()
    mean = variances.sum(1) + n_unseen * floor - within.diagonal(dim1=1, dim2=2).sum(1)
    square = variances.square().sum(1) + n_unseen * floor**2 + within.square().sum((1, 2))
    square -= 2 * torch.linalg.vector_norm(weighted, dim=(1, 2)).double().square()
    mean = mean.clamp_min(torch.finfo(used.dtype).eps)
    degrees = n_rows * (mean.square() / square.clamp_min(0)).clamp(1, variances.shape[1] + n_unseen)
    # The cube of a normal is a chi-square at so many degrees of freedom (Wilson and Hilferty 1931).
    scale = (2 / (9 * degrees)).sqrt()
    return n_rows * mean * (1 - scale.square() + scale * random_like(mean, mean.shape, Tensor.normal_, generator)) ** 3


def _outside(vectors: Tensor, basis: Tensor) -> Tensor:
    """Return (B, w) vectors less their parts along (B, t, w) orthonormal rows."""
    return vectors - (vectors[:, None] @ basis.mT @ basis)[:, 0]


def _new_direction(vectors: Tensor, basis: Tensor) -> Tensor:
    """Return the unit vectors along what is `_outside`, or zeros where that is only rounding (Parlett 1980)."""
    first = torch.nn.functional.normalize(_outside(vectors, basis), dim=1, eps=torch.finfo(basis.dtype).tiny)
    second = _outside(first, basis)  # One pass leaves errors as large as a small remainder.
    length = torch.linalg.vector_norm(second, dim=1, keepdim=True)
    return second * torch.where(length > _MOSTLY_NEW, 1 / length, 0)


def lanczos_scores(scores: Tensor, squares: Tensor, freedom: int, generator: torch.Generator) -> Tensor:
    """Return (n, r) leading components as `gaussian_spectra` finds them, from all the (n, m) exact ones.

    The exact ones would give the data a better split than the draws get.
    """
    values = torch.nn.functional.pad(squares / squares[0], (0, 1))  # One axis stands for all without variance.
    start = values.new_empty(freedom).normal_(generator=generator)
    vector = torch.cat([start[: len(squares)], start[len(squares) :].norm()[None]])[None]
    basis = values.new_zeros(1, min(N_LANCZOS + 1, len(values)), len(values))
    for step in range(basis.shape[1]):
        basis[:, step] = _new_direction(vector, basis[:, :step])
        vector = basis[:, step] * values
    found, axes = torch.linalg.eigh((basis[0] * values) @ basis[0].T)
    loadings = (basis[0].T @ axes * found.clamp_min(0).sqrt())[:-1, -N_LEADING:].flip(1)
    return scores @ (loadings * torch.where(squares > 0, squares.rsqrt(), 0)[:, None])


def thin_frames(design: Design, count: int, generator: Randomness) -> Tensor:
    """Return (count, r, n) uniform orthonormal rows that are orthogonal to the design, where n is far above r."""
    basis = design.basis.float()
    rows = normals((count, N_LEADING, len(basis)), generator)
    flat = rows.view(-1, len(basis))
    flat.addmm_(flat @ basis, basis.T, alpha=-1)
    factor = torch.linalg.cholesky_ex(rows @ rows.mT).L
    identity = torch.eye(N_LEADING, dtype=rows.dtype, device=rows.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False) @ rows


def leading_indices(spectra: Spectra, frames: Tensor, sides: Tensor, design: Design) -> Tensor:
    """Return the (B,) cluster indices of (B, n) splits, of data sets whose leading components are (B, r, n) frames."""
    marks = sides.to(frames.dtype)
    sizes = marks.sum(1, keepdim=True).double()
    length = (sizes * (1 - sizes / marks.shape[1])).clamp_min(1e-12).sqrt()
    inside = (marks[:, None] @ frames.mT)[:, 0] / length
    fitted = marks @ design.basis[:, 1:].to(marks.dtype) / length
    rest = (1 - inside.square().sum(1) - fitted.square().sum(1)).clamp_min(0).sqrt()
    return (1 - spectra.between(inside, rest) / spectra.total).clamp_min(0)
