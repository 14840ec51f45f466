"""The bundled Golub data and simulated counts, laid out as real pipelines write theirs, from file to clusters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import torchclust as tc
from tests.cli.test_raw_files import analyze, predict
from tests.helpers import counts, noisy

GOLUB, COUNTS = tc.datasets.load_golub(), counts(fold=4)
RNG = np.random.default_rng(0)
# The bundled values are standardized logarithms. A scanner's intensities are skewed, and negative where noise wins.
INTENSITIES = (10 ** (2.6 + GOLUB.data.T / 2) + RNG.normal(0, 40, GOLUB.data.T.shape)).round().astype(int)
READS = pd.DataFrame(COUNTS[0].T, [f"ENSMUSG{n:011}" for n in range(400)], [f"sample{n}" for n in range(20)])


def with_calls(table):
    """Each sample's column, named by a number, is followed by Affymetrix's calls of presence."""
    header = ["Gene Description", "Gene Accession Number", *(x for n in range(38) for x in (str(n + 1), "call"))]
    rows = [
        [f"{name} (a gene)", name, *(x for v in own for x in (str(v), "AP"[v > 150]))]
        for name, *own in table.itertuples()
    ]
    return "\n".join(map(",".join, [header, *rows]))


def gct(table):
    """A spreadsheet has padded the first two lines with tabs."""
    body = table.rename_axis("Name").reset_index()
    body.insert(1, "Description", body["Name"] + ", a gene")
    return "#1.2" + "\t" * 39 + f"\n{len(table)}\t38" + "\t" * 38 + "\n" + body.to_csv(sep="\t", index=False)


def series_matrix(table):
    """Probes are named by numbers, and some cells are empty."""
    table = table.set_axis(range(20, 20 + len(table))).set_axis([f"GSM{n}" for n in range(1000, 1038)], axis=1)
    lines = {"geo_accession": table.columns, "characteristics_ch1": "subtype: " + GOLUB.target}
    head = "".join(f"!Sample_{key}" + "".join(f'\t"{each}"' for each in own) + "\n" for key, own in lines.items())
    body = table.mask(RNG.random(table.shape) < 0.01).to_csv(sep="\t", index_label="ID_REF")
    return f'!Series_title\t"Leukemia"\n\n{head}!series_matrix_table_begin\n{body}!series_matrix_table_end\n'


def feature_counts(table):
    """Five columns about each gene come first, and the samples are paths."""
    about = {"Chr": "22;22", "Start": "10;70", "End": "50;90", "Strand": "-;-", "Length": RNG.integers(99, 999, 400)}
    body = pd.concat([pd.DataFrame(about, table.index), table.add_prefix("run/mapping/").add_suffix(".bam")], axis=1)
    return '# Program:featureCounts v2; Command:"featureCounts" "-p"\n' + body.to_csv(sep="\t", index_label="Geneid")


def short_header(table):
    """R writes no heading over the rows' names."""
    return table.to_csv(index_label=False)


FILES = {
    with_calls: (INTENSITIES, GOLUB.target),
    gct: (INTENSITIES, GOLUB.target),
    series_matrix: (GOLUB.data.T, GOLUB.target),
    feature_counts: (READS, COUNTS[1]),
    short_header: (READS, COUNTS[1]),
}


@noisy
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("layout", FILES)
def test_the_values_are_read_and_the_classes_found_and_predicted(layout, tmp_path, capsys):
    (table, classes), path = FILES[layout], tmp_path / "data.txt"
    path.write_text(layout(table))
    read = tc.read_matrix(path).to_numpy()
    assert np.isnan(read).mean() < 0.02
    np.testing.assert_allclose(read, np.where(np.isnan(read), np.nan, table.T))
    labels = analyze(path, tmp_path / "out", "--seed", "0")[0]
    assert adjusted_rand_score(classes, labels) > 0.7
    assert predict(tmp_path / "out", path, capsys).equals(labels)
