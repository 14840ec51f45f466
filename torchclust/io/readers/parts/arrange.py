"""From a table as its file lays it out to samples in rows, with nothing among them that is not data."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from ..notes import Unreadable, counted, listed, report
from ..source import Options
from ..table import Table
from .asides import (
    empty_rows,
    without_blanks,
    without_feature_notes,
    without_footer,
    without_sample_notes,
    without_summaries,
    without_uncounted,
)
from .blocks import one_measure, without_decoys
from .cells import check_strays, strays_left, with_missing
from .doubts import refuse_mixed_kinds, refuse_symmetric
from .lexicon import dates_among
from .long import refuse_lone_values
from .measures import has_sure_measures
from .names import matching
from .orientation import orientation, report_orientation
from .ranks import without_higher_ranks


def arrange(table: Table, samples_in: str | None, options: Options, file_name: str) -> Table:
    """Return the table with its samples in rows. Its `samples_in` says where they were."""
    options = replace(options, set_aside=_named(table, options.set_aside))
    is_dense = not sparse.issparse(table.values)
    if is_dense and not options.as_is:
        refuse_symmetric(table)
    table = without_footer(table)
    assumed = not (samples_in or table.samples_in)
    samples_in = "rows" if table.is_spread else samples_in or table.samples_in or orientation(table)
    table = replace(table.transposed() if samples_in == "columns" else table, samples_in=samples_in)
    of_samples, of_features = ("column", "row") if samples_in == "columns" else ("row", "column")
    if table.all_data or not is_dense:
        table = _without_named(table, options.set_aside)
    else:
        if samples_in == "columns" or has_sure_measures(table.rows.names):
            table = without_decoys(one_measure(table, None if table.layer else options.layer, file_name))
        table = without_feature_notes(table, of_samples, options.set_aside)
        table = without_uncounted(without_sample_notes(table, options.set_aside))
        table = without_summaries(table, of_samples, by_name=True)
        table = without_summaries(table.transposed(), of_features, by_name=of_features == "row").transposed()
    if options.layer is not None and table.layer is None:
        raise Unreadable(f"It holds one matrix, so there is no layer {options.layer!r} to choose. Leave --layer out.")
    check_strays(strays_left(table))
    if 0 in table.values.shape:
        raise Unreadable("Nothing is left of it but annotations and summaries. Give a table of measurements.")
    table = with_missing(table, options)
    if is_dense:
        table = without_blanks(without_blanks(table, of_samples).transposed(), of_features).transposed()
        table = without_higher_ranks(table)
    if is_dense and not (options.as_is or table.all_data):
        refuse_lone_values(table)
        refuse_mixed_kinds(table, of_samples)
    _report_names(table, of_samples)
    if assumed:
        report_orientation(samples_in, table)
    return table


def _named(table: Table, patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Return the rows and columns that the user set aside. A name with a '*' of its own is taken as it is."""
    known = [*table.rows.names, *table.columns.names, *table.rows.notes, *table.columns.notes] if patterns else []
    found = {each: [each] if each in known else list(compress(known, matching(known, [each]))) for each in patterns}
    if unknown := [each for each, names in found.items() if not names]:
        raise Unreadable(f"It has no row or column {listed(unknown)} to set aside. Check the spelling.")
    return tuple(name for names in found.values() for name in names)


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


def _report_names(table: Table, of_samples: str) -> None:
    if notes := table.columns.notes:
        report(f"Set aside {counted(len(notes), of_samples)} about the features: {listed(notes, 6)}.")
    if notes := table.rows.notes:
        report(f"Kept {counted(len(notes), 'annotation')} of the samples apart from the data: {listed(notes, 6)}.")
    for kind, axis in (("sample", table.rows), ("feature", table.columns)):
        if n_repeats := len(axis.names) - len(set(axis.names)):
            names, counts = np.unique(axis.names, return_counts=True)
            report(f"{n_repeats} {kind} names repeat, and all were kept: {listed(names[counts > 1])}.")
    if not sparse.issparse(table.values) and (empty := empty_rows(table)):
        report(f"There are no values for {listed(table.rows.names[empty])}. To leave one out, give --set-aside.")
    if dates := dates_among(table.columns.names):
        report(
            f"{len(dates)} feature names look like dates: {listed(dates)}. A spreadsheet does that to genes such as "
            "MARCH1 and SEPT2. They were kept as they are; restore them from the original file."
        )
