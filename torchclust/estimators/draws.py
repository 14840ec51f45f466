"""Checking a sampler's settings, and running it. Pyro loads on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .validation import check_choice, check_integer

if TYPE_CHECKING:
    from ..inference.bayes.sampling import Draws

FEWEST_STEPS = 10
"""Fewer draws or steps than this give no diagnostics."""

MOST_VALUES = 2**28
"""The most numbers in all draws together: 2 GB in float64."""


def draw_from(
    program: Any, data: tuple[Any, ...], method: str, counts: dict[str, int], generator: Any, progress: Any
) -> Draws:
    """Return draws from a program's posterior, by `"svi"` or `"nuts"`."""
    from ..inference.bayes.sampling import run_nuts, run_svi

    check_choice("method", method, ("svi", "nuts"))
    for name, value in counts.items():
        check_integer(name, value, 1 if name == "n_chains" else FEWEST_STEPS)
    if counts["n_draws"] * counts["n_chains"] * sum(value.numel() for value in program.values.values()) > MOST_VALUES:
        raise ValueError("The draws would take more than 2 GB. Lower n_draws, or refit on fewer features.")
    if method == "svi":
        return run_svi(program, data, generator, counts["n_draws"], counts["n_steps"], progress)
    if program.subsample_size is not None:
        raise ValueError("NUTS needs every row at every step. Leave out subsample_size, or use method='svi'.")
    return run_nuts(program, data, generator, counts["n_draws"], counts["n_warmup"], counts["n_chains"], progress)
