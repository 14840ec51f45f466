"""Testing the cluster index: against whole null data sets, or with many rows against their leading components."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import Geometry, hartigan
from ..kernels.reference import START_POWER
from ..partition.hartigan import best_start, canonical
from ..runtime import Randomness, draw_budget, random_like, seeded_draws
from . import leading
from .decomposition import Decomposition
from .sigclust import (
    NullModel,
    Outcome,
    checked_indices,
    cluster_index,
    default_starts,
    index_outcome,
    observed_split,
    simulate_indices,
    two_means_splitter,
)

MOST_WHOLE_ROWS = 400
"""Up to this many rows a draw is a whole data set, and so is a narrow one with no more cells than its square.

At this size a thousand draws take some seconds.
"""

LEADING_STEPS = 12
"""The steps of 2-means on the leading components. Real clusters settle in fewer, and noise would drift on."""


@torch.no_grad()
def index_test(
    data: Decomposition,
    model: NullModel,
    n_sim: int,
    generator: torch.Generator,
    *,
    sides: Tensor | None = None,
    n_init: int | None = None,
    most_whole_rows: int = MOST_WHOLE_ROWS,
    progress: bool | None = False,
    distributed: bool = False,
) -> Outcome:
    """Test the (n,) `sides`, or else the best split by 2-means, against the best splits of draws from `model`."""
    design = data.design
    rank = int((torch.atleast_2d(model.eigenvalues) > 0).sum(1).amin())
    if design.freedom * min(design.freedom, rank) < most_whole_rows**2 or rank <= leading.N_LEADING:
        sides = observed_split(data.x, generator, n_init) if sides is None else sides
        indices = simulate_indices(model.null, two_means_splitter(n_init), n_sim, generator, progress, distributed)
        return index_outcome(data.x, sides, indices)

    if model.rotates:
        null = leading.rotation_spectra(model.eigenvalues, design.freedom)
        scores = data.principal[0][:, : leading.N_LEADING]
    else:
        null = leading.gaussian_spectra(model.eigenvalues, design.freedom)
        scores = leading.lanczos_scores(*data.principal, design.freedom, generator)

    n_starts = n_init or default_starts(len(scores))

    def simulate(count: int, own: Randomness) -> Tensor:
        spectra, frames = null.draw(count, own), leading.thin_frames(design, count, own)
        splits = _leading_split(frames * spectra.leading.sqrt()[..., None], n_starts, own)
        return leading.leading_indices(spectra, frames, splits, design)

    observed = (scores / scores.abs().amax()).T.float().contiguous()
    found = canonical(_leading_split(observed[None], n_starts, generator)[0], 2)
    elements = max(null.elements, leading.N_LEADING * len(scores))
    size = draw_budget(generator.device) // 2 // elements
    indices = checked_indices(seeded_draws(simulate, n_sim, size, generator, "SigClust", progress, distributed))
    rows = data.principal[0]  # They have the rows' distances, and in wide data far fewer columns.
    if sides is None:
        return index_outcome(rows, found, indices)
    # Labels from a more thorough k-means would beat every draw, even in noise. The draws are credited with that gain.
    gain = (cluster_index(rows, found) - cluster_index(rows, sides)).clamp_min(0)
    return index_outcome(rows, sides, (indices - gain).clamp_min(0))


def _leading_split(scores: Tensor, n_starts: int, generator: Randomness) -> Tensor:
    """Return the best (B, n) splits of (B, r, n) component scores. The data and the draws both come through here."""
    squares = scores.square()
    variances = squares.sum(2)[:, None]
    directions = random_like(scores, (len(scores), n_starts, scores.shape[1]), Tensor.normal_, generator)
    directions *= (variances / variances.amax(2, keepdim=True)) ** START_POWER
    geometry = Geometry(scores.mT, False, squares.sum(1))
    return best_start(*hartigan(geometry, (directions @ scores).gt_(0), 2, LEADING_STEPS))[0]
