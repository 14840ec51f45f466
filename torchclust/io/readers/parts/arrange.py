"""From a table as its file lays it out to samples in rows, with nothing among them that is not data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..notes import Unreadable, counted, listed, report
from ..numbers import Parser
from ..source import Options
from ..table import Table
from .asides import without_feature_notes, without_sample_notes, without_summaries, without_uncounted
from .blocks import one_measure, without_decoys
from .lexicon import dates_among
from .orientation import orientation, report_orientation


def arrange(table: Table, samples_in: str | None, options: Options, file_name: str) -> Table:
    """Return the table with its samples in rows. Its `samples_in` says where they were."""
    known = (
        {*table.rows.names, *table.columns.names, *table.rows.notes, *table.columns.notes} if options.set_aside else ()
    )
    if unknown := [name for name in options.set_aside if name not in known]:
        raise Unreadable(f"It has no row or column {listed(unknown)} to set aside. Check the spelling.")
    assumed = not (samples_in or table.samples_in)
    samples_in = samples_in or table.samples_in or orientation(table)
    table = replace(table.transposed() if samples_in == "columns" else table, samples_in=samples_in)
    of_samples, of_features = ("column", "row") if samples_in == "columns" else ("row", "column")
    if table.all_data or sparse.issparse(table.values):
        table = _without_named(table, options.set_aside)
    else:
        if samples_in == "columns":
            table = without_decoys(one_measure(table, None if table.layer else options.layer, file_name))
        table = without_feature_notes(table, of_samples, options.set_aside)
        table = without_uncounted(without_sample_notes(table, options.set_aside))
        table = without_summaries(table, of_samples, by_name=True)
        table = without_summaries(table.transposed(), of_features, by_name=of_features == "row").transposed()
    if options.layer is not None and table.layer is None:
        raise Unreadable(f"It holds one matrix, so there is no layer {options.layer!r} to choose. Leave --layer out.")
    _refuse_strays(table)
    if 0 in table.values.shape:
        raise Unreadable("Nothing is left of it but annotations and summaries. Give a table of measurements.")
    _refuse_long(table)
    table = _with_missing(table, options)
    _report_names(table, of_samples)
    if assumed:
        report_orientation(samples_in, table)
    return table


def _without_named(table: Table, names: tuple[str, ...]) -> Table:
    if not names:
        return table
    table = replace(table, values=table.values.tocsr()) if sparse.issparse(table.values) else table
    rows, columns = (np.isin(axis.names, names) for axis in (table.rows, table.columns))
    report(f"Set aside {listed(names)}.")
    return replace(
        table,
        values=table.values[~rows][:, ~columns],
        rows=table.rows.take(~rows),
        columns=table.columns.take(~columns),
    )


def _refuse_strays(table: Table) -> None:
    rows, columns = (table.rows, table.columns) if table.samples_in == "rows" else (table.columns, table.rows)
    row_names, column_names = (set(axis.names) if table.strays else set() for axis in (rows, columns))
    if strays := [each for each in table.strays if each.row in row_names and each.column in column_names]:
        first = min(strays, key=lambda each: each.line)
        raise Unreadable(
            f"Line {first.line} (row {first.row!r}), column {first.column!r}: {first.text[:40]!r} is not a number "
            f"({len(strays)} such cells in all). If it marks a missing value, give it as --missing. If its row or "
            "column is not data, name that with --set-aside. Otherwise write plain numbers with one decimal mark "
            "(--decimal)."
        )


def _refuse_long(table: Table) -> None:
    for axis, across in ((table.rows, table.columns), (table.columns, table.rows)):
        if len(across.names) == 1 and axis.notes and len(set(axis.names)) <= len(axis.names) / 2:
            raise Unreadable(
                f"It seems to be a long table, with one value ({across.names[0]!r}) to a line. Spread it into a "
                "matrix first, as pandas' pivot and R's pivot_wider do."
            )


def _with_missing(table: Table, options: Options) -> Table:
    """Empty the cells that hold a number which the user calls missing, such as 0 or -999."""
    codes = [code for cell in options.missing if (code := Parser().one(cell)) is not None and not np.isnan(code)]
    if not codes:
        return table
    if sparse.issparse(table.values):
        raise Unreadable("It is a sparse matrix, which has no missing cells. Leave --missing out.")
    return replace(
        table, values=np.where(np.isin(table.values, np.array(codes, table.values.dtype)), np.nan, table.values)
    )


def _report_names(table: Table, of_samples: str) -> None:
    if notes := table.columns.notes:
        report(f"Set aside {counted(len(notes), of_samples)} about the features: {listed(notes, 6)}.")
    if notes := table.rows.notes:
        report(f"Kept {counted(len(notes), 'annotation')} of the samples apart from the data: {listed(notes, 6)}.")
    for kind, axis in (("sample", table.rows), ("feature", table.columns)):
        if n_repeats := len(axis.names) - len(set(axis.names)):
            names, counts = np.unique(axis.names, return_counts=True)
            report(f"{n_repeats} {kind} names repeat, and all were kept: {listed(names[counts > 1])}.")
    if not sparse.issparse(table.values):
        empty = [index for index in np.flatnonzero(np.isnan(table.values[:, 0])) if np.isnan(table.values[index]).all()]
        if empty:
            report(f"There are no values for {listed(table.rows.names[empty])}. To leave one out, give --set-aside.")
    if dates := dates_among(table.columns.names):
        report(
            f"{len(dates)} feature names look like dates: {listed(dates)}. A spreadsheet does that to genes such as "
            "MARCH1 and SEPT2. They were kept as they are; restore them from the original file."
        )
