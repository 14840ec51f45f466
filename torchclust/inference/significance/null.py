"""SigClust's null distributions: batches of simulated point sets, in float32."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ..data.design import Design
from ..kernels import Geometry
from ..runtime import Randomness, for_members, random_like

_REFLECTIONS_AT_ONCE = 20

_LOOKUP_ROWS = 128
"""Normals are looked up in so many rows of 1024 at a time, so that their int64 positions stay in the cache."""

_BAND_UNIT, _ROWS_PER_UNIT = 16, 56
"""A band's height is a multiple of the first number, which suits vector units. That makes about four bands."""


@dataclass(frozen=True)
class Null:
    """A source of null data sets.

    Attributes:
        draw: A function from a count and a generator to that many centered point sets.
        elements: The size of one draw's largest temporary.
    """

    draw: Callable[[int, Randomness], Geometry]
    elements: int


def gaussian_null(eigenvalues: Tensor, n_samples: int) -> Null:
    """Return n rows from a Gaussian with (p,) eigenvalues, or with a random row of (draws, p) ones.

    The coordinates at the noise floor add up to one Wishart matrix, which Bartlett's decomposition
    draws from n**2 / 2 numbers. The cost of a draw then does not depend on p.
    """
    spectra = _relative(eigenvalues)
    spikes, floor, degrees = split_at_floor(eigenvalues)
    use_wishart = degrees >= n_samples and bool(floor > 0)
    if use_wishart:
        spectra = torch.cat([spikes, floor.expand(len(spectra), n_samples)], 1)
    scales = spectra.sqrt().float()

    def draw(count: int, generator: Randomness) -> Geometry:
        chosen = pick_rows(scales, count, generator)[:, None]
        if use_wishart:
            return Geometry.of_gram(_spiked_wishart(chosen, n_samples, degrees, generator))
        points = normals((count, n_samples, scales.shape[1]), generator).mul_(chosen)
        return Geometry.of(points.sub_(points.mean(1, keepdim=True)))

    return Null(draw, n_samples * (n_samples if use_wishart else max(scales.shape[1], 8)))


def _relative(eigenvalues: Tensor) -> Tensor:
    spectra = torch.atleast_2d(eigenvalues)
    return (spectra / spectra.amax())[:, spectra.amax(0) > 0]


def split_at_floor(eigenvalues: Tensor) -> tuple[Tensor, Tensor, int]:
    """Return the (draws, k) eigenvalues above the least, that least, and how many lie there. The largest becomes 1."""
    spectra = _relative(eigenvalues)
    at_floor = (spectra == spectra.amin()).all(0)
    return spectra[:, ~at_floor], spectra.amin(), int(at_floor.sum())


def pick_rows(table: Tensor, count: int, generator: Randomness) -> Tensor:
    """Return a random row of a table for each member."""
    return table[
        for_members(generator, count, lambda n, own: torch.randint(len(table), (n,), generator=own, device=own.device))
    ]


def chi_squares(degrees: Tensor, count: int, generator: Randomness) -> Tensor:
    """Return (count, m) chi-square variables with (m,) degrees of freedom."""
    return 2 * for_members(generator, count, lambda n, own: torch._standard_gamma((degrees / 2).repeat(n, 1), own))


def _spiked_wishart(scales: Tensor, n_samples: int, degrees: int, generator: Randomness) -> Tensor:
    """Return centered Gram matrices F F', where F is [normals, Bartlett's triangle] times (B, 1, r + n) scales.

    Bands of rows skip most of the triangle's zeros and of the Gram matrix's mirror half.
    """
    count, n_spikes = len(scales), scales.shape[-1] - n_samples
    chi = chi_squares(degrees - torch.arange(n_samples, device=scales.device, dtype=scales.dtype), count, generator)
    gram = scales.new_empty(count, n_samples, n_samples)
    bands: list[tuple[slice, Tensor]] = []
    for start in range(0, n_samples, height := _BAND_UNIT * max(3, n_samples // _ROWS_PER_UNIT)):
        rows = slice(start, min(start + height, n_samples))
        band = normals((count, rows.stop - start, n_spikes + rows.stop), generator).tril_(n_spikes + start)
        band.diagonal(n_spikes + start, 1, 2).copy_(chi[:, rows].sqrt())
        bands.append((rows, band.mul_(scales[..., : band.shape[-1]])))
        for columns, earlier in bands:
            block = band[..., : earlier.shape[-1]] @ earlier.mT
            gram[:, rows, columns] = block
            if columns != rows:
                gram[:, columns, rows] = block.mT
    means = gram.mean(2)
    means -= means.mean(1, keepdim=True) / 2
    return gram.sub_(means[:, None]).sub_(means[:, :, None])


def rotation_null(eigenvalues: Tensor, design: Design) -> Null:
    """Return data with exactly these sample eigenvalues, on a uniformly random frame that the design leaves."""
    scales = (eigenvalues[eigenvalues > 0][: design.freedom] / eigenvalues.amax()).sqrt().float()

    def draw(count: int, generator: Randomness) -> Geometry:
        return Geometry.of(random_frames(design, len(scales), count, generator) * scales)

    return Null(draw, len(design.basis) * max(len(scales) + design.basis.shape[1], 8))


def random_frames(design: Design, width: int, count: int, generator: Randomness) -> Tensor:
    """Return (count, n, width) orthonormal columns that are orthogonal to the design, and uniform but for their signs.

    A frame is a product of reflections (Stewart 1980), which skips the factorization half of a QR. The first
    reflections take the first axes to the design's span, so the other columns avoid it (Langsrud 2005).
    """
    n_samples, n_fixed = design.basis.shape
    fixed = torch.geqrf(design.basis)[0].T.triu(1).float()
    fixed.diagonal().fill_(1)
    width += n_fixed
    frame = torch.eye(n_samples, width, dtype=fixed.dtype, device=fixed.device).repeat(count, 1, 1)
    for start in reversed(range(0, width, _REFLECTIONS_AT_ONCE)):
        mirrors = normals((count, min(_REFLECTIONS_AT_ONCE, width - start), n_samples - start), generator).triu_()
        heads = mirrors.diagonal(dim1=1, dim2=2)
        heads += torch.copysign(torch.linalg.vector_norm(mirrors, dim=2), heads)
        given = fixed[start : start + _REFLECTIONS_AT_ONCE, start:]
        mirrors[:, : len(given)] = given
        # Several reflections make I - V' inverse(T) V, where T is the upper half of V V'.
        triangle = mirrors @ mirrors.mT
        triangle.diagonal(dim1=1, dim2=2).mul_(0.5)
        identity = torch.eye(len(heads[0]), dtype=fixed.dtype, device=fixed.device)
        inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
        corner = frame[:, start:, start:]
        corner -= mirrors.mT @ (inverse @ (mirrors @ corner))
    return frame[:, :, n_fixed:]


def with_random_signs(frames: Tensor, generator: Randomness) -> Tensor:
    """Flip each column of (B, n, m) frames with a chance of one half."""
    return frames * random_like(frames, (len(frames), 1, frames.shape[2]), Tensor.bernoulli_, generator).mul_(2).sub_(1)


def normals(shape: tuple[int, ...], generator: Randomness) -> Tensor:
    """Return float32 standard normals, with the members along the first axis."""
    return for_members(generator, shape[0], lambda count, own: _quick_normals((count, *shape[1:]), own))


def _quick_normals(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Return float32 standard normals.

    A CPU's generator is serial and would take most of a test's time. There, each 64 random bits pick
    four of 65,536 equally likely normal quantiles; the distribution function is off by under 1e-5.
    """
    device, size = generator.device, math.prod(shape)
    if device.type != "cpu":
        return torch.randn(shape, generator=generator, dtype=torch.float32, device=device)
    values = torch.empty(-(-size // 1024), 1024, dtype=torch.float32, device=device)
    bits = torch.empty(min(len(values), _LOOKUP_ROWS), 256, dtype=torch.int64, device=device)
    picks = bits.new_empty(len(bits), 1024)
    for part in values.split(_LOOKUP_ROWS):
        own = bits[: len(part)].random_(-(2**63), None, generator=generator).view(torch.uint16)
        torch.gather(_quantiles().expand(len(part), -1), 1, picks[: len(part)].copy_(own), out=part)
    return values.view(-1)[:size].view(shape)


@cache
def _quantiles() -> Tensor:
    values = torch.special.ndtri((torch.arange(2**16, dtype=torch.float64, device="cpu") + 0.5) / 2**16)
    return (values / values.std(correction=0)).float()
