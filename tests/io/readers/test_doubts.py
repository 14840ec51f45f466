"""Tables that are not plainly samples by features: each is read rightly, or the reader asks."""

import numpy as np
import pandas as pd
import pytest

import torchclust as tc
from torchclust.cli import main

RANDOM = np.random.default_rng(0)
SAMPLES, GENES = [f"k{i}" for i in range(8)], [f"gene{j}" for j in range(40)]
LOGS = pd.DataFrame(RANDOM.normal(8, 1, (40, 8)).round(3), pd.Index(GENES, name="gene"), SAMPLES)
COUNTS = LOGS.map(lambda value: float(RANDOM.poisson(2**value)))
LONG = LOGS.T.rename_axis("sample").stack().rename("value").reset_index()


def same(found, frame=LOGS):
    assert (list(found.index), list(found)) == (list(frame), list(frame.index))
    np.testing.assert_array_equal(found, frame.T)


@pytest.mark.parametrize(
    ("data", "other"),
    [
        (LOGS, LOGS % 1),
        (LOGS % 1, LOGS % 1 / 1000),
        (COUNTS, COUNTS / 7.1),
        (LOGS, LOGS * 1000.01),
        (LOGS - 8, LOGS % 1),
        (LOGS % 1, (LOGS % 1).where(LOGS > 9.5, 0)),
    ],
)
def test_samples_of_two_kinds_are_a_question_whatever_their_names(read, data, other):
    text = data.join(other.add_suffix("_z")).sample(frac=1, axis=1, random_state=0).to_csv()
    with pytest.raises(ValueError, match="one measure.*--set-aside.*--as-is"):
        read(text, "columns")
    same(read(text, set_aside="*_z").data.loc[SAMPLES], data)
    assert read(text, as_is=True).data.shape == (16, 40)


@pytest.mark.parametrize(
    "frame",
    [
        COUNTS * np.repeat([1, 500], 4),
        LOGS + np.repeat([-8, 0], 4),
        LOGS * np.repeat([0, 1], 4),
        LOGS / ([1] * 7 + [999]),
    ],
)
def test_depths_clusters_and_failed_samples_are_no_question(read, frame):
    same(read(frame.to_csv()).data, frame)


@pytest.mark.parametrize(
    "names",
    [
        [f"P{i}_{each}" for i in range(4) for each in ("tumor", "norm")],
        [f"{each}_{i}" for each in ("raw", "cooked") for i in range(4)],
        [f"P{i}_{each}_counts" for i in range(4) for each in ("alpha", "beta")],
        [f"{each}_score_{i}" for each in ("high", "low") for i in range(4)],
    ],
)
def test_groups_that_cross_with_patients_are_all_samples(read, names):
    assert list(read(LOGS.set_axis(names, axis=1).to_csv()).data.index) == names


def test_the_other_measures_are_named_and_can_be_chosen(read):
    text = LOGS.join((LOGS % 1).iloc[:, :6].add_suffix(".Det.Pval")).to_csv()
    same((found := read(text)).data)
    assert "not 'Det.Pval'" in found.notes
    same(read(text, layer="det.pval").data, (LOGS % 1).iloc[:, :6])
    with pytest.raises(ValueError, match="--layer.*'Signal_A', 'Signal_B'"):
        read(pd.concat([LOGS.add_suffix(f".{each}") for each in ("Signal_A", "Signal_B", "Pval")], axis=1).to_csv())


def test_measures_under_a_second_header_or_in_rows(read):
    both = pd.concat({"Intensity": LOGS, "Pval": LOGS % 1}, axis=1).rename_axis(index=None)
    for frame in (both, both.swaplevel(axis=1), both.set_axis(both.columns.map(".".join), axis=1).T):
        same(read(frame.to_csv()).data)


def test_totals_over_the_samples_do_not_make_one_sample_of_a_table(read):
    same(read(LOGS.add_prefix("Intensity ").assign(Intensity=1, iBAQ=2).rename_axis("Protein IDs").to_csv()).data)


@pytest.mark.parametrize("keep", [np.ones((40, 40), bool), np.tri(40, dtype=bool)])
def test_a_symmetric_table_is_a_question(read, keep):
    text = LOGS.T.corr().where(keep).to_csv()
    with pytest.raises(ValueError, match="symmetric.*--as-is"):
        read(text)
    assert read(text, "rows", as_is=True).data.shape == (40, 40)
    same(read(LOGS[:8].to_csv()).data, LOGS[:8])


def test_a_long_table_is_spread_with_its_annotations(read):
    arms = LONG["sample"].map(lambda name: "ab"[int(name[1]) % 2])
    found = read(pd.concat([LONG.assign(arm=arms, peptide=each) for each in "xy"]).to_csv(index=False), "columns")
    same(found.data)
    assert found.known == {"arm": list("abababab")}
    assert "'value' is the value" in found.notes


@pytest.mark.parametrize("extra", [{}, {"d": 1.5 * np.arange(320), "e": RANDOM.random(320)}])
def test_a_long_table_with_silent_headings_is_a_question(read, extra):
    text = LONG.set_axis(["a", "b", "c"], axis=1).assign(**extra).to_csv(index=False)
    with pytest.raises(ValueError, match="long table.*--long"):
        read(text)
    same(read(text, long=("a", "b", "c")).data)
    with pytest.raises(ValueError, match="no column 'z'"):
        read(text, long=("a", "z", "c"))


def test_an_identifier_tells_apart_two_assays_of_one_gene(read):
    table = LONG.assign(TestID=LONG["gene"], gene=LONG["gene"].replace("gene1", "gene0"))
    same(read(table.to_csv(index=False)).data)


def test_two_values_for_one_cell_are_never_merged(read):
    text = pd.concat([LONG, LONG[-40:].assign(value=0.5)]).to_csv(index=False)
    with pytest.raises(ValueError, match="long table"):
        read(text)
    with pytest.raises(ValueError, match="different values.*'k7'.*'gene0'"):
        read(text, long=("sample", "gene", "value"))
    same(read(text, set_aside="k7").data, LOGS.iloc[:, :7])


def test_mutations_are_counted_when_asked(write, capsys):
    calls = LONG.sample(120, replace=True, random_state=0).set_axis(
        ["Tumor_Sample_Barcode", "Hugo_Symbol", "VAF"], axis=1
    )
    path, columns = write(calls.assign(Start_Position=range(120)).to_csv(sep="\t", index=False)), list(calls)[:2]
    with pytest.raises(ValueError, match="long table"):
        tc.read_matrix(path)
    with pytest.warns(UserWarning, match="number of lines"):
        found = tc.read_matrix(path, long=[*columns, "lines"])
    counts = pd.crosstab(*(calls[name] for name in columns))
    np.testing.assert_array_equal(found, counts.loc[found.index, found.columns])
    assert main(["inspect", str(path), "--long", *columns, "lines"]) == 0
    assert "Samples:     8" in capsys.readouterr().out


def test_repeated_measurements_are_no_long_table(read):
    visits = pd.DataFrame(RANDOM.random((320, 3)), columns=list("abc")).assign(who=LONG["gene"], week=LONG["sample"])
    assert read(visits.to_csv(index=False), "rows").data.shape == (320, 3)


def test_a_screen_with_its_cells_and_compounds_is_no_long_table(read):
    wells = pd.DataFrame(RANDOM.random((320, 30))).add_prefix("f").assign(cell=LONG["sample"], compound=LONG["gene"])
    assert read(wells.to_csv(index=False)).data.shape == (320, 30)


def test_totals_and_units_are_neither_samples_nor_features(read, write):
    same(read(LONG.to_csv(index=False) + "Total,,99\n").data)
    vectors = pd.DataFrame({"id": SAMPLES, "n": 1, "v": LOGS.T.to_numpy().tolist()}).to_csv(index=False)
    assert list(read(f"A title,,\n{vectors},,\nTotal,8,\n").data.index) == SAMPLES
    with pytest.warns(UserWarning, match="describes no sample"):
        sheet = tc.read_sheet(write("sample,age\n,years\na,30\nb,41\nTotal,71\n"))
    assert sheet["age"].to_dict() == {"a": 30, "b": 41}


def test_an_empty_line_alone_makes_no_footer(read):
    lines = LOGS.T.rename(index={"k7": "Control"}).rename_axis("sample").to_csv().splitlines()
    assert len(read("\n".join([*lines[:-1], "", lines[-1]])).data) == 8


def test_unassigned_reads_under_a_lineage_are_no_sums(read):
    names = [f"k__B;g__{j // 4}" + f";s__{j}" * bool(j % 4) for j in range(40)]
    assert list(read(COUNTS.set_axis(names).to_csv()).data) == names


def test_a_file_that_was_cut_is_not_taken_for_trimmed(read):
    with pytest.raises(ValueError, match="Line 41 has 8 fields"):
        read(LOGS.mask(LOGS.gt(9) & (np.arange(8) == 2)).to_csv(sep="\t").rpartition("\t")[0])


@pytest.mark.parametrize(
    "notes",
    [
        {"FID": "f", "IID": SAMPLES, "PAT": range(8), "MAT": 0, "SEX": 1, "PHENOTYPE": -9},
        {"label": 0.03, "Group": SAMPLES, "numOtus": 40},
    ],
)
def test_pedigrees_and_tallies_are_annotations(read, notes):
    same(read(pd.DataFrame(notes).join(COUNTS.T.reset_index(drop=True)).to_csv(sep="\t", index=False)).data, COUNTS)


def test_a_class_in_numbers_above_other_classes_is_an_annotation(read):
    classes = pd.DataFrame([[1, 2] * 4, ["gut", "skin"] * 4, ["f", "m"] * 4], ["VISNO", "where", "who"], SAMPLES)
    same((found := read(pd.concat([classes, LOGS]).to_csv())).data)
    assert list(found.known) == ["VISNO", "where", "who"]


@pytest.mark.parametrize("name", ["Tumor Type", "cohort_id", "Injection.Order", "n_genes", "Sex"])
def test_a_heading_marks_an_annotation_in_a_frame_as_in_a_file(read, name):
    cells = [7, 3, 9, 4, 8, 1, 6, 2] if "Order" in name else [200, 300] * 4
    frame = COUNTS.T.rename_axis("sample").assign(**{name: cells})
    assert list(read(frame.to_csv()).known) == tc.AutoPreparation().fit(frame).set_aside_ == [name]
