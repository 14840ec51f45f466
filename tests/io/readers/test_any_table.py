"""A random table, saved with any mix of habits, reads back equal or gives a clear error."""

import csv
import gzip
import io
import re
from functools import partial

import numpy as np
import pytest
import torch

ODD_NAMES = ["NA", "007", "Zo\u00eb", "a b", "a,b", "a;b", 'a"b', "a|b", "=1+1", "1e5", "#3", "x'y", "two\nlines"]
STYLES = {
    "telling": ("sample_{}", "ENSG{:011}"),
    "letters": ("S{}", "g{}"),
    "silent": ("k{}", "q{}"),
}


def random_file(random):
    """Return a file's bytes, the options that its owner would give, and the samples, features, values and labels."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def maybe(chance=0.3):
        return random.random() < chance

    n, p, style = random.integers(4, 12), random.integers(4, 30), pick(*STYLES)
    samples, features = ([form.format(i) for i in range(size)] for form, size in zip(STYLES[style], (n, p)))
    for names in (samples, features):
        if maybe():
            names[random.integers(len(names))] = pick(*ODD_NAMES)
    values = pick(random.normal(size=(n, p)), random.poisson(9, (n, p)) * 1.0, random.lognormal(0, 9, (n, p)))
    values[random.random((n, p)) < pick(0, 0.05)] = np.nan
    separator, blank = pick(",", "\t", ";", "|", " "), pick("", "NA", "?", "NaN", "#N/A", "#DIV/0!")
    mark, blank = pick(".", ",") if separator != "," else ".", blank or "NA" * (separator == " ")
    cells = [
        [blank if np.isnan(x) else repr(x).removesuffix(".0").replace(".", mark) for x in row]
        for row in values.tolist()
    ]
    rows = [["id", *features], *([name, *row] for name, row in zip(samples, cells))]
    labels = [pick("sick", "well") for _ in samples] if maybe() else None
    if labels:
        place = pick(1, p + 1)
        rows = [[*row[:place], label, *row[place:]] for row, label in zip(rows, ["group", *labels])]
    if maybe():
        rows.insert(
            1, ["Description", *("-" if cell == "group" else f"made by {pick('us', 'you')}" for cell in rows[0][1:])]
        )
    in_columns = maybe(0.5)
    rows = [list(row) for row in zip(*rows)] if in_columns else rows
    if maybe(0.2):
        rows[0] = rows[0][1:]
    above = pick([], [], [["A study of ours"], []], [["# made by a program"]])
    below = pick([], [], [[]], [[], ["Source: a study"]])
    stream, quoting = io.StringIO(), pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator=pick("\n", "\r\n")).writerows(
        above + rows + below
    )
    content = stream.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    options = {"samples_in": "columns" if in_columns else "rows"} if style == "silent" else {}
    return gzip.compress(content) if maybe(0.1) else content, options, (samples, features, values, labels)


def reads_back(read, seed, make=random_file):
    content, options, (samples, features, values, labels) = make(np.random.default_rng(seed))
    try:
        found = read(content, **options)
    except ValueError as error:
        assert str(error).startswith("Cannot read data. "), seed
        assert any(remedy in str(error) for remedy in ("--", "Mend")), seed
        return False
    assert (list(found.data.index), list(found.data)) == (samples, features), seed
    np.testing.assert_array_equal(found.data, values, err_msg=str(seed))
    assert found.known.get("group") == labels, seed
    return True


def test_random_tables_read_back_or_are_refused_clearly(read):
    assert np.mean([reads_back(read, seed) for seed in range(400)]) > 0.97


def random_kind(kind, random):
    """Return the same as `random_file`, for a table that a pipeline has dressed in one more way."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    n, p = random.integers(4, 12), random.integers(20, 40)
    sample, feature = pick("S{}", "sample_{}", "ctrl 1.{}"), pick("g{}", "ENSG{:011}")
    samples, features = [sample.format(i) for i in range(n)], [feature.format(j) for j in range(p)]
    values = pick(random.normal(8, 1, (n, p)), random.poisson(90, (n, p)) * 1.0, random.lognormal(9, 1, (n, p)))
    separator, blank, below = pick(",", "\t", ";"), "", []
    if kind in ("words", "trimmed", "long"):
        values[random.random((n, p)) < 0.15] = np.nan
        values[:, :2] = 5.5
        values[-1, 2:4], blank = np.nan, pick("Filtered", "masked", "Not quantified") if kind == "words" else ""
    if kind == "numbered":
        features = [str(number) for number in random.choice(10**6, p, replace=False)]
    if kind == "hashes":
        samples = [f"{pick('C', 'T', 'S')}#{i}" for i in range(n)]
    if kind == "ranks":
        features = [f"k__B|g__{j // 4}|s__{j}" for j in range(p)]
    cells = [[blank if np.isnan(x) else repr(x) for x in row] for row in values.tolist()]
    rows = [[pick("gene", "#OTU ID", "cluster_id") if kind == "numbered" else "gene", *samples]]
    rows += [[name, *column] for name, column in zip(features, zip(*cells))]
    options = {"samples_in": "columns"} if rows[0][0] == "cluster_id" else {}
    if kind == "measures":
        form = pick("{0}.{1}", "{0}_{1}", "{1} {0}")
        data, *others = pick(
            ("AVG_Beta", "Detection Pval"), ("", "pvalue"), ("LFQ", ""), ("Level", "q-value"), ("Area", "Score", "PSMs")
        )
        columns = [(name, each, row) for name, row in zip(samples, cells) for each in (data, *others)]
        columns.sort(key=pick(lambda column: 0, lambda column: column[1]))
        rows = [["gene", *(form.format(name, each) if each else name for name, each, _ in columns)]]
        for j, name in enumerate(features):
            rows.append([name, *(row[j] if each == data else random.random() for _, each, row in columns)])
    if kind == "long":
        header = [pick("SampleID", "Run", "patient"), pick("Assay", "gene_id", "variable"), pick("NPX", "y"), "LOD"]
        order = random.permutation(4)
        lines = [[name, own, cells[i][j], j / 7] for i, name in enumerate(samples) for j, own in enumerate(features)]
        rows = [[line[place] for place in order] for line in (header, *lines)]
    if kind == "vectors":
        write = pick(str, lambda row: np.array2string(np.array(row), floatmode="unique"), lambda row: str(tuple(row)))
        rows = [["id", "text", "n_tokens", "v"]]
        rows += [
            [name, pick("a, b", "two\nlines", "[1]"), i, write(values[i].tolist())] for i, name in enumerate(samples)
        ]
        features = [f"v_{j + 1}" for j in range(p)]
    if kind == "ranks":
        genera = [[f"k__B|g__{j // 4}", *values[:, j : j + 4].sum(1)] for j in range(0, p, 4)]
        rows = [rows[0], ["k__B", *values.sum(1)], *genera, *rows[1:]]
    if kind == "footer":
        rows = [["sample", *features], *([name, *row] for name, row in zip(samples, cells))]
        below = [pick([], [""] * (p + 1)), *([name, *random.random(p)] for name in (pick("LOD", "Cutoff"), "Absent"))]
    stream = io.StringIO()
    csv.writer(stream, delimiter="\t" if kind == "trimmed" else separator).writerows(rows + below)
    text = re.sub(r"\t+\r", "\r", stream.getvalue()) if kind == "trimmed" else stream.getvalue()
    return text.encode(pick("utf-8", "utf-16")), options, (samples, features, values, None)


@pytest.mark.parametrize(
    "kind", ["measures", "long", "vectors", "numbered", "hashes", "footer", "ranks", "words", "trimmed"]
)
def test_random_tables_of_each_kind_read_back_or_are_refused_clearly(read, kind):
    assert np.mean([reads_back(read, seed, partial(random_kind, kind)) for seed in range(30)]) > 0.9


@pytest.mark.parametrize("text_at", [None, 0, 150, 299])
def test_a_table_of_many_blocks_reads_to_the_last_digit(read, text_at):
    values = np.random.default_rng(0).lognormal(0, 20, (1000, 300))
    values[977, 5] = np.nan
    rows = [
        ["gene", *(f"s{i}" for i in range(300))],
        *([f"g{i}", *map(repr, row)] for i, row in enumerate(values.tolist())),
    ]
    if text_at is not None:
        for index, row in enumerate(rows):
            row.insert(text_at + 2, '"a, b"' if index else "Description")
    np.testing.assert_array_equal(read("\n".join(map(",".join, rows)).replace("nan", "#NUM!")).data, values.T)


@pytest.fixture
def on_three_threads(monkeypatch, restored_threads):
    """Cut even a small table into many blocks, which are then parsed side by side."""
    monkeypatch.setattr("torchclust.io.readers.text.body._BLOCK_CELLS", 40)
    torch.set_num_threads(3)


def genes_with(cells):
    """Return the text of 200 genes by 10 samples with `cells` in place of some values, and all the values."""
    values = np.random.default_rng(0).normal(size=(200, 10))
    rows = [
        [f"g{i}", *(cells.get((i, j), repr(x)) for j, x in enumerate(row))] for i, row in enumerate(values.tolist())
    ]
    return "\n".join(map(",".join, [["gene", *(f"s{j}" for j in range(10))], *rows])), values


@pytest.mark.usefixtures("on_three_threads")
def test_blocks_on_several_threads_keep_their_order_and_count_every_error(read):
    errors = {(gene, gene % 10): "#NUM!" for gene in range(3, 200, 7)}
    text, values = genes_with(errors)
    values[tuple(zip(*errors))] = np.nan
    found = read(text)
    np.testing.assert_array_equal(found.data, values.T)
    assert list(found.data) == [f"g{i}" for i in range(200)]
    assert f"Read {len(errors)} spreadsheet errors" in found.notes
    assert torch.get_num_threads() == 3


@pytest.mark.usefixtures("on_three_threads")
@pytest.mark.parametrize(("fault", "words"), [("True", r"\(row 'g101'\), column 's4'"), ("1,2", "has 12 fields")])
def test_blocks_on_several_threads_name_the_first_bad_line(read, monkeypatch, fault, words):
    monkeypatch.setattr("torchclust.io.readers.text.layout._SAMPLE_ROWS", 8)  # The faults lie between those rows.
    with pytest.raises(ValueError, match=f"Line 103 {words}"):
        read(genes_with({(101, 4): fault, (106, 0): fault, (198, 9): fault})[0])
