"""The commands that take a saved model and new samples."""

from __future__ import annotations

import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import warn
from ..estimators import replicate
from ..estimators.analysis import membership
from ..estimators.analysis.associations import associate, crosstabs
from ..estimators.analysis.known import own_annotations, with_columns
from ..estimators.analysis.summary import survival_line
from ..estimators.analysis.survival import compare_survival, outcomes_of
from ..estimators.cohorts.assignment import checked_cohort, filled, noted, placed, table_of
from ..estimators.cohorts.chain import NO_REFERENCE, Chain
from ..estimators.cohorts.cohort import Cohort
from ..estimators.cohorts.replication import replication_headline
from ..estimators.preparation.blocks import BlockPreparation
from ..estimators.preparation.sheets import as_sheet
from ..io import load
from ..io.results import REPLICATION
from ..io.writing import MODEL, csv_text, write_atomically
from .blocks import files_of, read_new_blocks
from .inputs import read_for_model, sheets_of
from .notes import noting
from .outputs import check_file, check_results


def _read(options: SimpleNamespace) -> tuple[Any, Any, pd.DataFrame, pd.DataFrame | None, pd.DataFrame | None]:
    """Return the model, the new samples, their own annotations, their covariates and the sheet of --annotations."""
    model = load(options.model / MODEL if options.model.is_dir() else options.model, device=options.device)
    try:
        chain, files = Chain.of(model), files_of(options)
    except TypeError:
        raise ValueError("This file holds no clustering model. Give the model that analyze wrote.") from None
    if isinstance(chain.preparation, BlockPreparation):
        blocks = read_new_blocks(files, chain.preparation)
        own = own_annotations(blocks, (data := chain.preparation._as_one_frame(blocks)).index)
    elif len(files) > 1:
        raise ValueError("This model was fitted on one table. Give one file, or one modality as --layer.")
    else:
        own = own_annotations(data := read_for_model(files[0][1], chain.first._columns), data.index)
    if chain.first._columns is None:
        warn("The model has no feature names, so features are matched by position.", stacklevel=1)
    covariates, annotations = sheets_of(options, own, annotating=True)
    if covariates is None and chain.adjustment is not None:  # The model knows which columns it needs.
        sheets = (each for each in (annotations, own) if each is not None and each.shape[1])
        covariates = next(
            (each for each in sheets if not options.adapt or set(chain.adjustment.levels_) <= set(each)), None
        )
    return model, data, own, covariates, annotations


def run_predict(options: SimpleNamespace) -> None:
    """Run `torchclust predict`."""
    check_file(options)
    with noting():
        model, data, sheet, covariates, annotations = _read(options)
        if annotations is not None:
            sheet = with_columns(as_sheet(annotations, "--annotations", data.index, len(data)), sheet)
        outcomes = None if options.survival is None else outcomes_of(sheet, options.survival)
        table = _assigned(model, data, covariates, options.adapt)
        kept = table["assigned"].to_numpy() if "assigned" in table else np.ones(len(table), dtype=bool)
        asked = (annotations is not None or outcomes is not None) and kept.any()
        lines = _comparison(sheet[kept], table["cluster"].to_numpy()[kept], outcomes, kept) if asked else []
    left_out = f" The other {(~kept).sum()} belong to no cluster, and have False under 'assigned'." * (not kept.all())
    lines.insert(0, f"Assigned {kept.sum()} samples.{left_out}")
    if options.out is None:
        sys.stdout.write(csv_text(table))
    else:
        write_atomically(options.out, csv_text(table).encode())
        lines[0] += f" The table is {options.out}."
    print(*lines, sep="\n\n", file=sys.stderr if options.out is None else sys.stdout)


def _assigned(model: Any, data: pd.DataFrame, covariates: pd.DataFrame | None, adapt: bool | None) -> pd.DataFrame:
    """Return the table of `assign`, with the distance to the center for a model that has centers."""
    if (chain := Chain.of(model)).reference is None and hasattr(chain.clustering, "predict") and not adapt:
        warn(f"{NO_REFERENCE} Until then every row gets a label, unchecked.", stacklevel=1)
        cohort = Cohort.of(chain, data, covariates)
        return membership(
            chain.clustering, filled(cohort) if hasattr(chain.clustering, "transform") else cohort.clustered[0]
        )
    cohort = checked_cohort(model, data, adapt, covariates, None)
    table = table_of(cohort, found := noted(cohort, placed(cohort, adapt)))
    if hasattr(chain.clustering, "transform"):
        table.insert(1, "distance", np.nan)
        if found.view is not None and found.adaptation is None:
            table["distance"] = np.asarray(chain.clustering.transform(filled(cohort)))[
                np.arange(len(table)), found.codes
            ]
    return table


def _comparison(sheet: pd.DataFrame, labels: np.ndarray, outcomes: pd.DataFrame | None, kept: np.ndarray) -> list[str]:
    survival = None if outcomes is None else compare_survival(outcomes[kept], labels)
    table = associate(sheet, labels, 0.05, 0, survival).query("kind != 'survival'")
    counts = crosstabs(sheet[table["annotation"][table["strength"].notna()]], labels)
    frames = {"What the assigned samples' clusters follow:": table.drop(columns="kind")}
    frames |= {f"Clusters by {name}:": each for name, each in counts.items()}
    frames |= {} if survival is None else {survival_line(survival): survival.clusters}
    shown = {"index": False, "float_format": "{:.3g}".format, "na_rep": ""}
    return [f"{title}\n{frame.to_string(**shown)}" for title, frame in frames.items() if len(frame)]


def run_replicate(options: SimpleNamespace) -> None:
    """Run `torchclust replicate`."""
    check_results(options, REPLICATION)
    with noting() as notes:
        model, data, _, covariates, annotations = _read(options)
        if annotations is not None and covariates is None:
            raise ValueError("Here --annotations only holds the model's covariates, and it has none. Leave it out.")
        settings = {"alpha": options.alpha, "n_sim": options.n_sim, "random_state": options.seed}
        table = replicate(model, data, options.adapt, adjust_for=covariates, **settings)
    from ..report.folders import write_results
    from ..report.record import Run

    with noting():
        report = write_results(table, options.out, Run(Path(options.file).name, notes=notes), options.overwrite)
    shown = table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
    print(replication_headline(table), shown, f"The report is {report}, with the tables beside it.", sep="\n")
