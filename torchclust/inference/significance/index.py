"""Testing the cluster index: against whole null data sets, or with many rows against their leading components."""

from __future__ import annotations

import torch
from torch import Tensor

from ..partition.hartigan import Geometry, canonical
from ..runtime import Randomness, seeded_draws, task_budget
from . import leading
from .decomposition import Decomposition
from .sigclust import (
    NullModel,
    Outcome,
    checked_indices,
    cluster_index,
    index_outcome,
    observed_split,
    simulate_indices,
    two_means,
    two_means_splitter,
)

MOST_WHOLE_ROWS = 400
"""Up to this many rows a draw is a whole data set. At this size a thousand of them take some seconds."""

LEADING_STEPS = 12
"""The steps of 2-means on the leading components. Real clusters settle in fewer, and noise would drift on."""

_CACHES_PER_CHUNK = 4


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
    if design.freedom < most_whole_rows or rank <= leading.N_LEADING:
        sides = observed_split(data.x, generator, n_init) if sides is None else sides
        indices = simulate_indices(model.null, two_means_splitter(n_init), n_sim, generator, progress, distributed)
        return index_outcome(data.x, sides, indices)

    if model.rotates:
        null = leading.rotation_spectra(model.eigenvalues, design.freedom)
        scores = data.principal[0][:, : leading.N_LEADING]
    else:
        null = leading.gaussian_spectra(model.eigenvalues, design.freedom)
        scores = leading.lanczos_scores(*data.principal, design.freedom, generator)

    def split(rows: Tensor, source: Randomness) -> Tensor:
        """Return the (B, n) best splits of (B, r, n) scores."""
        geometry = Geometry(rows.mT, False, rows.square().sum(1))
        return two_means(geometry, source, n_init, LEADING_STEPS)[0]

    def simulate(count: int, own: Randomness) -> Tensor:
        spectra, frames = null.draw(count, own), leading.thin_frames(design, count, own)
        return leading.leading_indices(spectra, frames, split(frames * spectra.leading.sqrt()[..., None], own), design)

    found = canonical(split((scores / scores.abs().amax()).T.float().contiguous()[None], generator)[0], 2)
    elements = max(null.elements, leading.N_LEADING * len(scores))
    size = _CACHES_PER_CHUNK * task_budget(generator.device, cached=True) // elements
    indices = checked_indices(
        seeded_draws(simulate, n_sim, size, generator, "SigClust", progress, distributed, threads=True)
    )
    if sides is None:
        return index_outcome(data.x, found, indices)
    # Labels from a more thorough k-means would beat every draw, even in noise. The draws are credited with that gain.
    gain = (cluster_index(data.x, found) - cluster_index(data.x, sides)).clamp_min(0)
    return index_outcome(data.x, sides, (indices - gain).clamp_min(0))
