"""SigClust for one split."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from ..._precision import full_precision
from ..._warnings import warn
from ...inference import significance as core
from ...inference.data.design import Design
from ...inference.processes import check_same_rows
from ...inference.significance.custom import custom_test
from ...inference.significance.index import MOST_WHOLE_ROWS, index_test
from ...inference.significance.scan import scan_in_blocks, scan_test
from ...penalties import Penalty
from ..containers import from_dlpack
from ..preparation.covariates import covariates_of
from ..validation import (
    Table,
    as_generator,
    as_table,
    check_choice,
    check_integer,
    check_number,
    encode_labels,
    from_numpy,
    per_row,
    refuse_distances,
    to_numpy,
)

FEWEST_ROWS = 3
"""Fewer rows have no split to test."""

FEWEST_DRAWS = 19
"""With fewer draws than this, the least p-value is above 0.05."""

UNEQUAL = 9
"""The cluster index has little power when one group is this many times the other."""

BACKWARD = 4.0
"""A user's statistic this many standard deviations above its null most likely points the other way."""


@dataclass(frozen=True)
class SigClustResult:
    """A test of one split against one Gaussian.

    Attributes:
        pvalue: (1 + #(null <= observed)) / (1 + draws). It cannot fall below `smallest_pvalue`.
        pvalue_normal: The p-value from a normal curve fitted to the null; a rough guide in the far tail.
        z_score: The statistic's distance from the null's mean, in its standard deviations. Clusters make it negative.
        statistic: The cluster index, the within-cluster over the total sum of squares; or the scan's statistic, or
            your own. Lower is clearer for each.
        method: The null that was used.
        noise_variance: The noise floor, or NaN where the method uses none.
        labels: (n,) the split, as 0 and 1. For the scan it is the clearest one found.
        null_distribution: The simulated statistics.
        sample_eigenvalues: (p,) descending.
        null_eigenvalues: (p,) those of the null Gaussian; their mean, if a sample of spectra was given.
    """

    pvalue: float
    pvalue_normal: float
    z_score: float
    statistic: float
    method: str
    noise_variance: float
    labels: np.ndarray = field(repr=False)
    null_distribution: np.ndarray = field(repr=False)
    sample_eigenvalues: np.ndarray = field(repr=False)
    null_eigenvalues: np.ndarray = field(repr=False)

    @property
    def smallest_pvalue(self) -> float:
        """The least p-value that this many draws can give."""
        return 1 / (1 + len(self.null_distribution))


def check_null_options(method: str, n_sim: int, noise: Any, n_init: int | None = None, adjust_for: Any = None) -> None:
    """Check the arguments that all the tests share."""
    check_choice("method", method, core.METHODS)
    check_integer("n_sim", n_sim, 2)
    if adjust_for is not None and method not in core.ROTATING:
        raise ValueError(f"method={method!r} has no null for adjusted rows. With adjust_for, use 'scan' or 'rotation'.")
    if method == "scan" and (n_init is not None or noise != "robust"):
        raise ValueError("The scan needs no noise estimate, and sets its own starts. Leave out noise and n_init.")
    if n_init is not None:
        check_integer("n_init", n_init, 1)
    if isinstance(noise, str):
        check_choice("noise", noise, ("robust", "mad"))
    else:
        check_number("noise", noise, 0)


def open_for_test(X: Any, device: Any) -> Table:
    """Check data for a test."""
    table = as_table(X, device)
    refuse_distances(table.values)
    check_size(len(table.values))
    return table


def check_size(n_samples: int) -> None:
    """Raise if there are too few rows to test."""
    if n_samples < FEWEST_ROWS:
        raise ValueError(f"A split of {n_samples} samples cannot be tested. SigClust needs at least {FEWEST_ROWS}.")


@full_precision
def sigclust(
    X: Any,
    labels: Any = None,
    method: str = "soft",
    n_sim: int = 1000,
    noise: str | float = "robust",
    eigenvalues: Any = None,
    *,
    adjust_for: Any = None,
    statistic: Callable[[Tensor], Any] | None = None,
    penalty: Penalty | None = None,
    n_init: int | None = None,
    distributed: bool = False,
    random_state: Any = None,
    device: Any = None,
    progress: bool | None = None,
) -> SigClustResult:
    """Test whether a split in two is stronger than one Gaussian would give (Huang et al. 2015).

    Do not pass features that were selected for these clusters: that finds clusters in noise. Where n min(n, p)
    exceeds 400**2, the data and the draws are split on their 8 leading components, and scored on all of them.

    Args:
        X: (n, p) rows.
        labels: Two groups, in any coding. By default the best split is tested, and by the scan any grouping.
        method: `"scan"` and `"rotation"` are exact under any Gaussian. The scan also sees groups off the largest
            variance, and noisy rows do not fool it. `"soft"`, `"hard"` and `"sample"` estimate the null's
            eigenvalues; `"soft"` and `"sample"` are conservative, and `"hard"` can reject too often.
        n_sim: The number of null data sets.
        noise: The noise variance of `"soft"` and `"hard"`: `"robust"`, `"mad"` (the paper's) or a number.
        eigenvalues: The null's (p,) eigenvalues, in place of an estimate; or (draws, p) from a posterior.
        adjust_for: Batches or covariates, a row per sample, for `"scan"` or `"rotation"`. What is left after
            them is tested, and the null stays exact.
        statistic: Your own, for `"scan"` or `"rotation"`: a function from a (B, n, p) tensor of data sets to (B,)
            numbers, of which lower ones mean clearer clusters. It must treat each data set by itself.
        penalty: A `Penalty` on the factor model's spectrum, in place of soft thresholding.
        n_init: The 2-means starts, for the data and each null data set alike. By default 20 for few rows,
            falling to 2 from 90 rows on.
        distributed: Whether to divide the draws among processes that all hold the same rows.
        random_state: A seed or a generator.
        device: Where to compute; by default, where `X` is.
        progress: Whether to show a bar.

    Examples:
        >>> import torchclust as tc
        >>> x = tc.datasets.make_xie(2, random_state=0).data  # 21 of 300 features divide 80 samples from 20.
        >>> tc.sigclust(x, method="rotation", n_sim=99, random_state=0).pvalue
        0.01
    """
    check_null_options(method, n_sim, noise, n_init, adjust_for)
    if penalty is not None and (not isinstance(penalty, Penalty) or method != "soft" or eigenvalues is not None):
        raise ValueError("penalty must be a Penalty, and replaces the soft estimate. Leave method and eigenvalues out.")
    if eigenvalues is not None and method in core.ROTATING:
        raise ValueError(f"method={method!r} keeps the sample eigenvalues. Leave out eigenvalues, or the method.")
    if statistic is not None:
        if not callable(statistic):
            raise TypeError(f"statistic must be a function of a (B, n, p) tensor, got {statistic!r}.")
        if method not in core.ROTATING or labels is not None or n_init is not None:
            raise ValueError(
                "statistic is tested against rotations. Pass method='rotation' or 'scan', and no labels or n_init."
            )
    table = open_for_test(X, device)
    check_same_rows(table.values, distributed)
    generator = as_generator(random_state, table.values.device, distributed)
    codes = None if labels is None else _two_groups(labels, table)
    spectra = None if eigenvalues is None else _spectra(eigenvalues, table.values.double())
    result = run_test(
        core.Decomposition.of(table.values, covariates_of(adjust_for, table)),
        codes,
        method,
        n_sim,
        generator,
        noise=noise,
        spectra=spectra,
        penalty=penalty,
        statistic=statistic,
        n_init=n_init,
        distributed=distributed,
        progress=progress,
    )
    if statistic is not None and result.statistic > result.null_distribution.max() and result.z_score > BACKWARD:
        message = "The statistic is far above every draw. Low values count as clusters: if high ones should, negate it."
        warn(message, stacklevel=3)
    return result


def run_test(
    data: core.Decomposition,
    codes: np.ndarray | None,
    method: str,
    n_sim: int,
    generator: torch.Generator,
    *,
    noise: str | float = "robust",
    spectra: Tensor | None = None,
    penalty: Penalty | None = None,
    statistic: Callable[[Tensor], Any] | None = None,
    n_init: int | None = None,
    most_whole_rows: int = MOST_WHOLE_ROWS,
    all_rows: core.Decomposition | None = None,
    distributed: bool = False,
    progress: bool | None = None,
) -> SigClustResult:
    """Run `sigclust` on checked rows, with (n,) codes of two groups if there are any.

    If they are a sample of `all_rows`, the scan tests those, in blocks of the sample's size.
    """
    sides = None if codes is None else _sides(codes, data.design, method)
    model = core.null_model(data, method, noise, spectra, penalty)
    options: dict[str, Any] = {"progress": progress, "distributed": distributed}
    if n_sim < FEWEST_DRAWS:
        warn(f"With n_sim={n_sim} the p-value cannot reach 0.05. Raise n_sim.", stacklevel=4)
    if statistic is not None:
        found = custom_test(data, statistic, n_sim, generator, **options)
    elif all_rows is not None:
        found = scan_in_blocks(all_rows, len(data.x), n_sim, generator, progress)
    elif method == "scan":
        found = scan_test(data, n_sim, generator, sides=sides, **options)
    else:
        found = index_test(
            data, model, n_sim, generator, sides=sides, n_init=n_init, most_whole_rows=most_whole_rows, **options
        )
    return SigClustResult(
        found.pvalue,
        float(max(ndtr(found.z_score), np.finfo(float).tiny)),
        found.z_score,
        found.statistic,
        "given" if spectra is not None else method if penalty is None else "penalized",
        model.noise_variance,
        to_numpy(found.sides),
        *map(to_numpy, (found.draws, model.sample_eigenvalues, torch.atleast_2d(model.eigenvalues).mean(0))),
    )


def groups_of(labels: Any, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes and the names of at least two groups that hold every row."""
    codes, names = encode_labels(per_row(labels, "labels", table.index, len(table.values)))
    if (codes < 0).any():
        raise ValueError(f"{(codes < 0).sum()} samples have no label. Drop those rows, or label them.")
    if len(names) < 2:
        raise ValueError(
            "labels has only one group, so there is no split to test. Leave it out to test the best split."
        )
    return codes, names


def _two_groups(labels: Any, table: Table) -> np.ndarray:
    codes, names = groups_of(labels, table)
    if len(names) > 2:
        raise ValueError(f"labels has {len(names)} groups, and sigclust tests two. Use sigclust_pairs.")
    return codes


def _sides(codes: np.ndarray, design: Design, method: str) -> Tensor:
    sides = from_numpy((codes != codes[0]).astype(np.int64)).to(design.basis.device)
    if not design.residuals(sides.double()[:, None]).any():
        raise ValueError("The covariates determine the groups, so adjusting leaves no difference. Adjust for fewer.")
    small, large = sorted(np.bincount(codes != codes[0]))
    if large >= UNEQUAL * small and method != "scan":
        warn(
            f"The groups have {small} and {large} samples. The cluster index has little power for such unequal "
            "sizes, so a large p-value says little.",
            stacklevel=5,
        )
    return sides


def _spectra(eigenvalues: Any, x: Tensor) -> Tensor:
    eigenvalues = from_dlpack(eigenvalues)
    values = (
        eigenvalues.detach() if isinstance(eigenvalues, Tensor) else from_numpy(np.array(eigenvalues, float, ndmin=1))
    )
    values = values.to(x)
    if values.ndim not in (1, 2) or values.shape[-1] != x.shape[1]:
        raise ValueError(
            f"eigenvalues must have one entry for each of the {x.shape[1]} features, got {tuple(values.shape)}."
        )
    if not values.isfinite().all() or (values < -1e-9 * values.amax()).any() or not (values.amax(-1) > 0).all():
        raise ValueError("eigenvalues must be finite, not negative, and not all zero.")
    return values.clamp_min(0).sort(-1, descending=True).values
