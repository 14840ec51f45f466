"""Long tables, in which a line holds one sample's value of one feature."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ....estimators.headings import OF_SAMPLES, Vocabulary, plain
from ..notes import Unreadable, choose, counted, listed, report
from ..source import Options, check_matrix
from ..table import Axis, Table, texts
from .cells import check_strays
from .doubts import AS_IS
from .measures import BEST_FIRST, MEASURE_WORD, has_blocks
from .names import FEATURE_NOTE, IDENTIFIER, OF_FEATURES, matching

LINES = "lines"
"""In place of a column of values, this counts the lines of each sample and feature."""

_SAMPLE_KEY = Vocabulary(
    r"(r|tumou?r|icgc)?(sample|run|(raw|spectrum)?file|patient|subject|participant|individual|donor|specimen|cell|"
    r"barcode)(s|ids?|name|barcode|no|number|accession)?"
)
_FEATURE_KEY = re.compile(
    r"(gene|probe(set)?|feature|transcript|protein(group|accession)?|peptide|sequence|metabolite|compound|lipid|analyte|"
    r"assay|marker|variable|otu|asv|taxon|snp|cpg|symbol)(s|ids?|names?)?$"
)
_OCCASION = re.compile(r"time|date|day|week|month|quarter|year|period|visit|wave|^(row|col(umn)?|x|y)$", re.IGNORECASE)
_VALUES = [plain(each) for each in ("value", "NPX", *BEST_FIRST, "expression", "concentration", "quantity", "area")]
_MOST_NUMBERS, _MOST_UNNAMED = 100, 10
"""A long table has at most so many columns of numbers: if its headings show it, and if only its layout does."""
_FEWEST_LEVELS, _MANY_LEVELS = 3, 20
_REPEATING = 0.95
"""A column can name the samples or the features if it has at most this many levels for each line."""
_FILLED = 0.5
"""Lines fill at least this share of the cells of a table that is spread unasked."""


@dataclass(frozen=True)
class _Key:
    """A column whose cells repeat, with each line's level."""

    name: str
    codes: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, name: str, cells: np.ndarray) -> _Key:
        codes, levels = pd.factorize(cells, use_na_sentinel=False)
        return cls(name, codes, levels)

    def crossed(self, other: _Key) -> np.ndarray:
        return self.codes * len(other.levels) + other.codes

    def decides(self, cells: np.ndarray) -> bool:
        """Say whether another column is the same in all lines of a level."""
        return bool(_agree(self.codes, _Key.of("", cells).codes).all())


def _agree(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return a mask of the lines whose code is that of their group's first line."""
    _, first, place = np.unique(groups, return_index=True, return_inverse=True)
    return np.asarray(codes == codes[first][place])


def _columns(table: Table) -> dict[str, np.ndarray]:
    names = {table.corner or "names": table.rows.names} if table.rows.named else {}
    return names | table.rows.notes | dict(zip(table.columns.names, table.values.T))


def spread_if_long(table: Table, options: Options) -> Table:
    """Return a long table as a matrix with its samples in rows, and any other as it is. In doubt, ask."""
    is_matrix = table.all_data or sparse.issparse(table.values) or table.samples_in == "columns"
    if options.long is not None:
        if is_matrix:
            raise Unreadable("It holds a matrix, and no long table. Leave --long out.")
        return _as_asked(table, options)
    n_lines, n_numbers = table.values.shape
    if is_matrix or options.as_is or n_numbers > min(_MOST_NUMBERS, n_lines) or has_blocks(table.columns.names):
        return table
    telling = (name in FEATURE_NOTE or MEASURE_WORD.search(name) for name in table.columns.names)
    if n_numbers > _MOST_UNNAMED and not any(telling):
        return table
    columns = _columns(table)
    keys = [
        _Key.of(name, cells)
        for name, cells in columns.items()
        if cells.dtype == object or _names_samples(name) or (n_numbers <= _MOST_UNNAMED and _are_codes(cells))
    ]
    if any(_names_samples(key.name) and len(key.levels) == n_lines for key in keys):
        return table
    keys = [key for key in keys if len(key.levels) <= _REPEATING * n_lines and any(key.levels)]
    samples = [key for key in keys if _names_samples(key.name) and len(key.levels) <= n_lines / 2]
    samples.sort(key=lambda key: -len(key.levels))
    features = [key for key in keys if _names_features(key.name) and len(key.levels) >= _FEWEST_LEVELS]
    # A protein may be measured twice, and then only a finer identifier tells its assays apart.
    identifiers = [key for key in keys if features and IDENTIFIER.search(key.name) and not _names_samples(key.name)]
    features += [key for key in identifiers if key.decides(features[0].codes)]
    for sample, feature in itertools.product(samples[:1], features):
        filled = len(np.unique(sample.crossed(feature))) / (len(sample.levels) * len(feature.levels))
        values = _value_columns(table, sample, feature) if filled >= _FILLED else []
        if values and _conflict(sample, feature, columns[values[0]], options) is None:
            value = choose(options.layer, values, values[0], "column of values")
            return _spread(table, sample, feature, value, options)
    if pair := (samples and features and (samples[0], features[0])) or _crossing(keys, n_lines, n_numbers):
        raise _question(table, *(key.name for key in pair))
    return table


def refuse_lone_values(table: Table) -> None:
    """Raise if one row or column of values is all that is left of a table, beside names that repeat."""
    for side in (table, table.transposed()):
        if len(side.columns.names) == 1 and side.rows.notes and len(set(side.rows.names)) <= len(side.rows.names) / 2:
            raise _question(side, table.corner, next(iter(side.rows.notes)))


def _question(table: Table, first: str, second: str) -> Unreadable:
    return Unreadable(
        f"It seems to be a long table, with a line for each {first!r} and {second!r}, and it is not plain how to "
        f"pivot it. Name its columns with --long SAMPLE FEATURE VALUE (long=), where VALUE is one of "
        f"{listed(_likeliest(table, first, second), 8)}, or {LINES!r} to count the lines. If it is a matrix "
        f"already, {AS_IS}."
    )


def _names_samples(heading: str) -> bool:
    return heading in _SAMPLE_KEY


def _names_features(heading: str) -> bool:
    return heading in OF_FEATURES or bool(_FEATURE_KEY.search(plain(heading)))


def _are_codes(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _likeliest(table: Table, *keys: str) -> list[str]:
    names = [name for name in table.columns.names if name not in keys]
    return sorted(names, key=lambda name: _VALUES.index(plain(name)) if plain(name) in _VALUES else len(_VALUES))


def _value_columns(table: Table, sample: _Key, feature: _Key) -> list[str]:
    """Return the columns that could be the values, the best first; or none, unless one stands out."""
    columns = _columns(table)
    names = [
        name
        for name in _likeliest(table, sample.name, feature.name)
        if name not in FEATURE_NOTE and not sample.decides(columns[name]) and not feature.decides(columns[name])
    ]
    return names if len(names) == 1 or (names and plain(names[0]) in _VALUES) else []


def _crossing(keys: list[_Key], n_lines: int, n_numbers: int) -> tuple[_Key, _Key] | None:
    """Return two columns that together name each line, whatever their headings.

    Beside one column of numbers any two columns of text will do. Otherwise the lines must fill a large grid, and no
    side of it may be a class or a time: those are a study's repeated measurements. Whole numbers can be a side only
    where a single column of values is left.
    """
    for pair in itertools.combinations(keys if n_numbers <= _MOST_UNNAMED else (), 2):
        fewer, more = sorted(len(key.levels) for key in pair)
        n_codes = sum(key.levels.dtype != object for key in pair)
        is_lone = n_numbers == 1 and not n_codes and 1 < fewer <= more <= n_lines / 2
        is_grid = fewer > _FEWEST_LEVELS and more >= _MANY_LEVELS and n_lines >= 0.8 * fewer * more
        is_grid &= n_codes in (0, n_numbers - 1) and not any(map(_is_occasion, pair))
        if (is_lone or is_grid) and len(np.unique(pair[0].crossed(pair[1]))) > 0.95 * n_lines:
            return pair
    return None


def _is_occasion(key: _Key) -> bool:
    return key.name in OF_SAMPLES or bool(_OCCASION.search(key.name))


def _as_asked(table: Table, options: Options) -> Table:
    assert options.long is not None
    columns, (sample, feature, value) = _columns(table), options.long
    if absent := [name for name in (sample, feature) if name not in columns]:
        raise Unreadable(f"It has no column {listed(absent)} for --long. Choose from {listed(columns, 20)}.")
    if value != LINES and value not in table.columns.names:
        numbers = listed(_likeliest(table, sample, feature), 12)
        raise Unreadable(f"It has no column of numbers {value!r} for --long. Choose from {numbers}, or {LINES!r}.")
    return _spread(table, _Key.of(sample, columns[sample]), _Key.of(feature, columns[feature]), value, options)


def _wanted(sample: _Key, feature: _Key, options: Options) -> np.ndarray:
    """Return a mask of the lines whose sample and feature are not set aside."""
    first, second = (~matching(texts(key.levels), options.set_aside)[key.codes] for key in (sample, feature))
    return np.asarray(first & second)


def _conflict(sample: _Key, feature: _Key, values: np.ndarray, options: Options) -> int | None:
    """Return a line that gives a cell a second, different value. A protein's is repeated for each of its peptides."""
    lines = np.flatnonzero(_wanted(sample, feature, options) & ~np.isnan(values))
    differing = lines[~_agree(sample.crossed(feature)[lines], values[lines])]
    return int(differing[0]) if len(differing) else None


def _spread(table: Table, sample: _Key, feature: _Key, value: str, options: Options) -> Table:
    shape, cells, columns = (len(sample.levels), len(feature.levels)), sample.crossed(feature), _columns(table)
    check_matrix(shape, options.max_bytes)
    check_strays([each for each in table.strays if each.column == value])
    rows, features = (Axis(texts(key.levels)) for key in (sample, feature))
    if value not in table.columns.names:
        values, what = np.bincount(cells, minlength=shape[0] * shape[1]).astype(float), "the number of lines"
    elif (line := _conflict(sample, feature, columns[value], options)) is not None:
        raise Unreadable(
            f"It has different values of {value!r} for the sample {rows.names[sample.codes[line]]!r} and the feature "
            f"{features.names[feature.codes[line]]!r}. Give --long columns that tell those lines apart, or leave one "
            "of the two out with --set-aside."
        )
    else:
        values, what, seen = np.full(shape[0] * shape[1], np.nan), repr(value), ~np.isnan(columns[value])
        values[cells[seen]] = columns[value][seen]
    named = (rows.names != "")[sample.codes] & (features.names != "")[feature.codes]
    if not named.all():
        report(f"Skipped {counted((~named).sum(), 'line')} without a sample or without a feature.")
    first = np.unique(sample.codes, return_index=True)[1]
    for name, own in columns.items():
        if name not in (sample.name, value) and len(pd.unique(own[first])) > 1 and sample.decides(own):
            rows.note(name, own[first])
    report(
        f"Spread a long table: {sample.name!r} names the samples, {feature.name!r} the features, and {what} is the "
        "value. To choose other columns, give --long SAMPLE FEATURE VALUE."
    )
    spread = Table(
        values.reshape(shape), rows, features, table.format, "rows", layer=value, all_data=True, is_spread=True
    )
    lost = [np.bincount(key.codes[named], minlength=len(key.levels)) == 0 for key in (sample, feature)]
    return spread.without_rows(lost[0]).without_columns(lost[1])
