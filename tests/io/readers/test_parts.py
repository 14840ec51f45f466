"""Which rows and columns of a table are data, and which way round it lies."""

import numpy as np
import pandas as pd
import pytest

RANDOM = np.random.default_rng(0)
SAMPLES = ["ctrl_1", "ctrl_2", "ctrl_3", "ko_1", "ko_2", "ko_3"]
SYMBOLS = [f"{family}{number}" for number in range(1, 81) for family in ("KRT", "QZX", "ZNF", "WYV", "RPL")]
COUNTS = pd.DataFrame(RANDOM.poisson(RANDOM.lognormal(4, 2, (40, 1)), (40, 6)), SYMBOLS[:40], SAMPLES)
WIDE = "id,a,b,c\n{}k1,1.5,2,3\nk2,4,?,6\nk3,7,8,9.5\n"


def tabs(frame, corner):
    return frame.to_csv(sep="\t", index_label=corner)


def is_counts(data):
    return data.T.astype(int).to_dict("split") == COUNTS.to_dict("split")


def beside(**columns):
    return pd.concat([pd.DataFrame(columns, COUNTS.index), COUNTS], axis=1)


@pytest.mark.parametrize(
    "columns",
    [
        {"Entrez_Gene_Id": [*range(100, 139), None]},
        {"Chr": ["1", "X"] * 20, "Start": [*range(39), "10;900"], "End": 7, "Strand": "+;-", "Length": range(40)},
        {
            "Gene.length": range(40),
            "log2FoldChange": 0.5,
            "A_vs_B.pvalue": 0.1,
            "mean_ctrl": COUNTS.iloc[:, :3].mean(axis=1),
        },
        {"oddity": RANDOM.permutation(40)},
    ],
)
def test_numbers_about_the_genes_are_never_samples(read, columns):
    found = read(tabs(beside(**columns), "Hugo_Symbol"))
    assert is_counts(found.data)
    assert all(repr(name) in found.notes for name in columns)


def test_a_sample_with_an_odd_name_and_usual_values_stays(read):
    assert read(tabs(beside(reference=COUNTS["ko_1"] + 1), "gene")).data.index[0] == "reference"


def test_the_same_headings_are_data_where_they_are_features(read):
    assert list(read("sample,Length,Width,Score\na,1,2,3\nb,2,3,5\nc,1,1,1\n").data) == ["Length", "Width", "Score"]


def test_the_user_can_set_aside_what_the_reader_takes_for_data(read):
    text = tabs(beside(x1=[*range(39), "oops"]), "gene")
    with pytest.raises(ValueError, match="'oops'.*--set-aside"):
        read(text)
    assert is_counts(read(text, set_aside="x1").data)
    assert read(WIDE.format(""), set_aside=["b", "k1"]).known == {"b": [pytest.approx(np.nan, nan_ok=True), 8]}
    with pytest.raises(ValueError, match="no row or column 'x9'"):
        read(text, set_aside="x9")


@pytest.mark.parametrize("name", ["__no_feature", "N_unmapped", "alignment_not_unique"])
def test_reads_without_a_gene_are_dropped(read, name):
    found = read(tabs(pd.concat([COUNTS[:1].set_axis([name]), COUNTS]), ""))
    assert is_counts(found.data)
    assert name in found.notes


def test_totals_are_dropped_on_both_axes_but_a_feature_called_total_stays(read):
    totals = COUNTS.assign(Total=COUNTS.sum(axis=1))
    assert is_counts(read(tabs(pd.concat([totals, totals.sum().to_frame("Sum").T]), "gene")).data)
    assert is_counts(read(tabs(COUNTS.T.assign(Total=COUNTS.sum()), "sample")).data)
    assert "Total" in read(tabs(COUNTS.T.assign(Total=range(6)), "sample")).data


@pytest.mark.parametrize(
    ("rows", "columns", "corner", "n_samples"),
    [
        (SYMBOLS[:100], [f"q{i}" for i in range(20)], "Hugo_Symbol", 20),
        (SYMBOLS, [f"q{i}" for i in range(20)], "sample", 20),
        ([f"g{i}" for i in range(400)], [f"S{i}" for i in range(20)], "sample", 20),
        ([f"q{i}" for i in range(50)], [f"TCGA-A1-{i:04}" for i in range(80)], "", 80),
        ([f"ENSG{i:011}" for i in range(30)], [f"q{i}" for i in range(60)], "", 60),
        (range(1, 301), ["age", "height", "weight", "pulse", "a", "b"], "ID", 300),
        ([f"P{i:03}" for i in range(300)], list("abcdef"), "ID", 300),
        ([f"q{i}" for i in range(400)], list("abcdef"), "sample", 400),
        ([f"q{i}" for i in range(2000)], list("abcdef"), "ID", 6),
        ([f"x{i}" for i in range(20)], [f"p{i}" for i in range(60)], "", 20),
        ([f"{i / 4:.2f}" for i in range(20)], list("abcdef"), "", 20),
        ([f"q{i}" for i in range(400)], [f"{i / 25:.2f}" for i in range(60)], "id", 400),
    ],
)
def test_the_names_on_both_axes_show_where_the_samples_are(read, rows, columns, corner, n_samples):
    found = read(tabs(pd.DataFrame(RANDOM.normal(size=(len(rows), len(columns))), rows, columns), corner))
    assert found.data.shape == (n_samples, len(rows) * len(columns) / n_samples)
    assert ", ".join(map(repr, found.data.index[:3])) in found.notes


def test_without_telling_names_the_values_decide_or_the_reader_asks(read):
    names = [f"q{i}" for i in range(400)], list("abcdef")
    noise = pd.DataFrame(RANDOM.normal(size=(400, 6)), *names)
    assert len(read(tabs(noise + 10 * np.arange(6), "ID")).data) == 400
    assert len(read(tabs(noise + RANDOM.uniform(10, 30, (400, 1)), "ID")).data) == 6
    assert len(read(tabs(noise + RANDOM.normal(0, 0.5, (400, 1)), "ID")).data) == 6
    with pytest.raises(ValueError, match="400 rows .'q0'.* 6 columns .'a'.*--samples-in"):
        read(tabs(noise, "ID"))
    assert len(read(tabs(noise, "ID"), "rows").data) == 400


def test_a_row_of_dashes_says_nothing_of_where_the_samples_are(read):
    found = read("id,group,a,b,c\n,,-,-,-\nq,x,1,2,3\nr,x,4,5,7\ns,y,2,1,0\nt,y,3,3,1\n")
    assert found.data.index.tolist() == list("qrst")
    assert found.known == {"group": list("xxyy")}


def test_signs_that_disagree_are_a_question(read):
    with pytest.raises(ValueError, match="named like samples, but the rows are headed 'gene'.*--samples-in"):
        read("gene,a,b\nGSM001,1,2\nGSM002,3,1\nGSM003,0,4\n")
    with pytest.raises(ValueError, match="shape and the values suggest rows, but the columns are named like samples"):
        read(tabs(pd.DataFrame(RANDOM.normal(size=(6, 400)), list("abcdef")).add_prefix("S"), ""))


@pytest.mark.parametrize(
    "row", [",mg/L,mg/L,%\n", "unit,AU,furlongs,fathoms\n", "string,float,float,float\n", "-,-,-,-\n"]
)
def test_a_row_of_units_or_types_is_no_sample(read, row):
    found = read(WIDE.format(row))
    np.testing.assert_array_equal(found.data, [[1.5, 2, 3], [4, np.nan, 6], [7, 8, 9.5]])
    assert list(found.data) == ["a", "b", "c"]
    assert "Set aside 1 row" in found.notes


@pytest.mark.parametrize(
    ("text", "known"),
    [
        (WIDE.format("Label,sick,sick,well\n"), {"Label": ["sick", "sick", "well"]}),
        (WIDE.format("Label,0,0,1\n"), {"Label": [0, 0, 1]}),
        (WIDE.format("") + "sex,M,F,M\n", {"sex": ["M", "F", "M"]}),
        ("group,sick,sick,well\n" + WIDE.format(""), {"group": ["sick", "sick", "well"]}),
    ],
)
def test_a_row_of_labels_becomes_annotations(read, text, known):
    found = read(text)
    assert (list(found.data.index), list(found.data), found.known) == (["a", "b", "c"], ["k1", "k2", "k3"], known)


def test_groups_written_once_span_their_columns(read):
    groups = pd.MultiIndex.from_arrays([[name[:-2] for name in SAMPLES], SAMPLES], names=["group", "name"])
    for text in (",ctrl,,,ko,,\n" + COUNTS.to_csv(), COUNTS.set_axis(groups, axis=1).rename_axis("gene").to_csv()):
        found = read(text)
        assert is_counts(found.data)
        assert list(found.known.values()) == [["ctrl"] * 3 + ["ko"] * 3]


def test_columns_of_labels_become_annotations(read):
    found = read("class,a,b,batch\nx,1.5,2,1\nx,2.5,3,2\ny,1.5,1,1\ny,0.5,1,2\n")
    assert (list(found.data), found.known) == (["a", "b"], {"class": list("xxyy"), "batch": [1, 2, 1, 2]})


def test_what_spreadsheets_do_is_noted(read):
    text = tabs(COUNTS.astype(object).rename({"KRT1": "1-Mar", "KRT2": "Sep-02"}), "gene")
    found = read(text + "EGFR\t#VALUE!\t#DIV/0!\t1\t2\t3\t4\n")
    assert found.data.isna().sum().to_dict() == dict.fromkeys(found.data, 0) | {"EGFR": 2}
    assert "2 spreadsheet errors" in found.notes
    assert "2 feature names look like dates: '1-Mar', 'Sep-02'" in found.notes


def test_the_users_own_marks_of_missing_values(read):
    found = read("id,a,b\nx,<LOD,1\ny,2,-999\nz,3,3\n", missing=["<LOD", "-999"])
    np.testing.assert_array_equal(found.data, [[np.nan, 1], [2, np.nan], [3, 3]])


def protein_groups(*measures, samples=SAMPLES):
    blocks = [
        (COUNTS * (index + 1)).set_axis(samples, axis=1).add_prefix(f"{each} ") for index, each in enumerate(measures)
    ]
    table = pd.concat(blocks, axis=1).assign(Intensity=9, Score=1.5, id=range(40), **{"iBAQ peptides": 3})
    junk = table[:2].set_axis(["REV__P1", "P2"]).assign(Reverse=["+", ""], **{"Potential contaminant": ["", "+"]})
    return tabs(pd.concat([table, junk]), "Protein IDs")


def test_maxquant_gives_one_block_without_decoys_and_contaminants(read):
    text = protein_groups("LFQ intensity", "Intensity", "iBAQ", "Peptides")
    found = read(text)
    assert is_counts(found.data)
    assert "'LFQ intensity', and not 'Intensity'" in found.notes
    assert "2 decoys and contaminants" in found.notes
    assert is_counts(read(text, layer="ibaq").data / 3)
    with pytest.raises(ValueError, match="no block of columns 'TMT'.*'iBAQ'"):
        read(text, layer="TMT")


def test_a_channels_sum_over_experiments_is_no_sample(read):
    text = protein_groups("Reporter intensity corrected", samples=["1", "2", "1 a", "2 a", "1 b", "2 b"])
    assert list(read(text).data.index) == ["1 a", "2 a", "1 b", "2 b"]


def test_counts_are_preferred_to_the_measures_beside_them(read):
    assert is_counts(read(tabs((COUNTS / 7).add_suffix("_FPKM").join(COUNTS.add_suffix("_count")), "gene_id")).data)


def star(counts, forward):
    rows = [f"{gene}\t{count + 1}\t{count * forward}\t{count * (1 - forward)}\n" for gene, count in counts.items()]
    return "N_unmapped\t5\t5\t5\nN_multimapping\t7\t7\t7\nN_noFeature\t1\t900\t2\nN_ambiguous\t3\t1\t2\n" + "".join(
        rows
    )


def test_a_folder_of_files_with_one_sample_each(read, write):
    for name, counts in COUNTS.items():
        of_star = write(star(counts, 0), f"star/{name}_ReadsPerGene.out.tab")
        shuffled = counts if name == SAMPLES[0] else counts[::-1]
        of_htseq = write(shuffled.to_csv(sep="\t", header=False) + "__no_feature\t9\n", f"htseq/{name}.htseq.txt")
    assert is_counts(read(of_star.parent).data)
    assert is_counts(read(of_htseq.parent).data)
    assert is_counts(read(of_star.parent, layer="unstranded").data - 1)
    assert read(of_star).data.shape == (1, 40)
    write(star(COUNTS["ko_1"], 1), "star/other.tab")
    with pytest.raises(ValueError, match="different measures.*--layer"):
        read(of_star.parent)
    write("A\t1\nB\t2\n", "htseq/other.txt")
    with pytest.raises(ValueError, match="'other.txt' has other features"):
        read(of_htseq.parent)
