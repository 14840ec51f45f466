"""Tables that give several measures of each sample, as those of proteomics and of read counters do.

Every function here takes a table with its samples in rows.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ....estimators.headings import Vocabulary, plain
from ..notes import choose, listed, report
from ..table import Table, texts
from .measures import BARE, BEST_FIRST, BY_PLAIN, Blocks, best_measure, crossed_blocks, has_blocks, known_blocks
from .names import UNCOUNTED

_CHANNEL = re.compile(r"(\d+|[LMH])[ .]\w")

_UNWANTED = Vocabulary(r"reverse|decoy|(potential)?contaminant")
_UNWANTED_NAME = re.compile(r"(REV|CON)__|contam_|rev_sp")
_OF_PROTEOMICS = Vocabulary(r"(majority)?proteinids|reverse|(potential)?contaminant|proteinprobability")
_STRANDS = ("unstranded", "stranded_first", "stranded_second")
_STRANDED_SHARE = 0.8
"""A library is stranded if one strand has this share of the reads that the two have together."""


def one_measure(table: Table, layer: str | None, file_name: str) -> Table:
    """Keep one measure of each sample. A table of one sample's measures takes the name of its file."""
    names = table.rows.names
    proteomic = any(name in _OF_PROTEOMICS for name in (table.corner, *table.columns.notes, *names[:50]))
    blocks, default = known_blocks(names) if proteomic or has_blocks(names) else {}, None
    usable = [each for each in BEST_FIRST if each in blocks and np.nan_to_num(table.values[list(blocks[each])]).any()]
    if usable:
        default = usable[0]
    elif crossed := crossed_blocks(names) or _under_two_headers(table):
        blocks, default = crossed, best_measure(list(crossed))
    elif single := _measures_of_one_sample(table):
        measure = choose(layer, list(single), next(iter(single)), "measure")
        return _only(table, {single[measure]: file_name}, measure)
    if not blocks:
        return table
    measure = choose(layer, list(blocks), default, "block of columns")
    in_blocks = {position for block in blocks.values() for position in block}
    others = {position: name for position, name in enumerate(names) if position not in in_blocks}
    if measure == BARE:  # Some samples may lack the other measures.
        return _only(table, blocks[measure] | others, measure)
    if others:
        report(f"Set aside {len(others)} columns of numbers that belong to no sample: {listed(others.values())}.")
    return _only(table, _without_channel_totals(blocks[measure]), measure)


def _under_two_headers(table: Table) -> Blocks:
    """One row of the header may name the samples, and another the measures."""
    names = table.rows.names
    labels = table.rows.notes.values() if len(set(names)) <= len(names) / 2 else ()
    return next(filter(None, (crossed_blocks(names + " " + texts(cells)) for cells in labels)), {})


def _without_channel_totals(samples: dict[int, str]) -> dict[int, str]:
    """With several labelled experiments, MaxQuant gives each channel's sum over them, as '1' before '1 first'."""
    channels = {match[1] for name in samples.values() if (match := _CHANNEL.match(name))}
    return {position: name for position, name in samples.items() if name not in channels}


def _only(table: Table, samples: dict[int, str], measure: str) -> Table:
    samples = dict(sorted(samples.items()))
    renamed = {table.rows.names[position]: name for position, name in samples.items()}
    table = table.without_rows(~np.isin(np.arange(len(table.values)), list(samples)))
    rows = replace(table.rows, names=np.array(list(samples.values()), dtype=object), named=True)
    if table.samples_in == "columns":
        strays = [each._replace(column=renamed[each.column]) for each in table.strays if each.column in renamed]
    else:
        strays = [each._replace(row=renamed[each.row]) for each in table.strays if each.row in renamed]
    return replace(table, rows=rows, layer=measure, strays=strays)


def _measures_of_one_sample(table: Table) -> dict[str, int]:
    """Return the measures' positions, the best first, if the table is what a read counter writes for one sample."""
    names = list(table.rows.names)
    like_star = not table.rows.named and len(names) == len(_STRANDS) and table.columns.names[0] == "N_unmapped"
    if like_star and len(set(table.values[:, 0])) == 1:  # Three samples would differ in their unmapped reads.
        names = list(_STRANDS)
    if set(_STRANDS) <= set(names):
        genes = np.array([not UNCOUNTED.fullmatch(name) for name in table.columns.names])
        first, second = (np.nansum(table.values[names.index(strand), genes]) for strand in _STRANDS[1:])
        stranded = max(first, second) > _STRANDED_SHARE * (first + second)
        best = _STRANDS[1 if first > second else 2] if stranded else _STRANDS[0]
        return {name: names.index(name) for name in (best, *names)}
    measures = {BY_PLAIN.get(plain(name)): position for position, name in enumerate(names)}
    best_first = [measures[measure] for measure in BEST_FIRST if measure in measures]
    return {names[position]: position for position in best_first} if len(best_first) > 1 else {}


def without_decoys(table: Table) -> Table:
    """Drop the proteins that a search engine marked as decoys or contaminants."""
    flags = [cells for name, cells in table.columns.notes.items() if name in _UNWANTED]
    if not flags and table.corner not in _OF_PROTEOMICS:
        return table
    unwanted = np.array([bool(_UNWANTED_NAME.match(name)) for name in table.columns.names])
    for cells in flags:
        unwanted |= np.array([str(cell).lower() in ("+", "true", "yes") for cell in cells])
    if unwanted.any():
        report(f"Dropped {unwanted.sum()} decoys and contaminants: {listed(table.columns.names[unwanted])}.")
    table = table.without_columns(unwanted)
    if table.layer and (share := np.mean(table.values == 0)):
        report(
            f"{share:.0%} of the values are 0, which here means not quantified. They were kept; to take them as "
            "missing, give --missing 0."
        )
    return table
