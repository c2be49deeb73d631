"""Quantities, notes and ids, wherever a program puts them. All values and names are made up."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxclust import read_annotations, read_table
from jaxclust._read.covariates import matched_covariates

CASES = Path(__file__).with_name("cases")
VALUES = 10.0 * np.arange(6)[:, None] + [11, 17, 13, 19]
SIX, FOUR = [f"s{n}" for n in range(1, 7)], ["s1", "s2", "s3", "s4"]
LINES = "".join(
    f"{name},{','.join(map(str, row))}\n" for name, row in zip(SIX, VALUES, strict=True)
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def written(tmp_path):
    def write(contents):
        text = contents if isinstance(contents, str) else contents.to_csv()
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return tmp_path / "table"

    return write


def assert_table(table, values, rows, columns):
    assert (list(table.index), list(table.columns)) == (list(rows), list(columns))
    np.testing.assert_allclose(table.to_numpy(), values, rtol=1e-12)


def test_methylation_signals_become_betas():
    signals = pd.read_csv(CASES / "methylation-signals.tsv", sep="\t", index_col=0)
    off, on = (signals.iloc[:, start::3].to_numpy() for start in (0, 1))
    with pytest.warns(UserWarning, match="12 samples into betas"):
        table = read_table(CASES / "methylation-signals.tsv")
    assert_table(table, on / (on + off), signals.index, [f"s{n}" for n in range(1, 13)])
    alike = np.corrcoef(table.T)[0] > 0.9
    assert list(alike) == [True] * 6 + [False] * 6
    assert read_table(CASES / "methylation-signals.tsv", columns=" Methylated").shape == (200, 12)


@pytest.mark.parametrize(
    "headings",
    [
        ("{}.Signal_B", "{}.Signal_A", "{}.Intensity"),
        ("{}.Methylated.signal", "{}.Unmethylated.signal", "{}.Detection.Pval"),
        ("Meth_{}", "Unmeth_{}", "{}_detP"),
        ("{} methylated intensity", "{} un-methylated intensity", "{} NBeads"),
    ],
)
def test_under_their_other_names(written, headings):
    parts = zip(headings, (VALUES, 100 - VALUES, 100 + 0 * VALUES), strict=True)
    table = pd.concat([pd.DataFrame(at, SIX, map(name.format, FOUR)) for name, at in parts], axis=1)
    assert_table(read_table(written(table)), VALUES / 100, SIX, FOUR)


@pytest.mark.parametrize("name", ["AVG_Beta", "Beta"])
def test_a_files_own_betas_come_before_its_intensities(written, name):
    text = (CASES / "methylation-beta-beside-intensity.tsv").read_text().replace("AVG_Beta", name)
    with pytest.warns(UserWarning, match=f"The data are 's1.{name}'"):
        table = read_table(written(text))
    assert_table(table, VALUES / 100, table.index, [f"{at}.{name}" for at in FOUR])


def counts(seed, depth=1):
    rng = np.random.default_rng(seed)
    means = np.random.default_rng(99).lognormal(4, 1.5, (120, 1)) * rng.lognormal(0, 0.5, (120, 1))
    return rng.poisson(depth * means * rng.lognormal(0, 0.3, (120, 4))).astype(float)


def crossed(parts, corner="gene"):
    genes = pd.Index([f"G{n}x" for n in range(120)], name=corner)
    frames = [pd.DataFrame(at, genes, map(name.format, FOUR)) for name, at in parts.items()]
    return pd.concat(frames, axis=1)


QUANTITIES = {
    "unknown names": {"{}_hits": counts(0), "{}_adjusted": counts(0) / 7.3},
    "labels first": {"valeur.{}": counts(0) + 0.5, "qualité.{}": counts(1) / 1e6},
    "one known": {"{} flag": counts(1) % 3, "{} raw signal": counts(0) + 0.5},
    "unlabelled": {"{}Scaled": np.log(1 + counts(0)), "{}": counts(0)},
    "errors first": {"{}:SE": counts(1) / 9, "{}:estimate": counts(0) - 80.5},
    "the same rescaled": {"{}.fg": counts(0) + 0.5, "{}.net": counts(0) - 0.25},
    "a fact repeated": {"{} locus": np.tile(counts(1)[:, :1], 4), "{} level": counts(0)},
}


@pytest.mark.parametrize(
    ("case", "best"), list(zip(QUANTITIES, [0, 0, 1, 1, 1, 0, 1], strict=True))
)
def test_one_of_several_quantities_is_taken_whatever_they_are_called(written, case, best):
    table = crossed(QUANTITIES[case])
    expected = table.iloc[:, 4 * best : 4 * best + 4]
    with pytest.warns(UserWarning, match="Each of 4 samples has several quantities"):
        assert_table(read_table(written(table)), expected, table.index, expected.columns)


def test_a_label_may_only_follow_its_sample(written):
    table = crossed({"{}": counts(0) + 0.5, "Detection{}": counts(1) / 1e6}).iloc[
        :, [0, 4, 1, 5, 2, 6]
    ]
    table.columns = ["liver", "Detection", "lung", "Detection.1", "skin", "Detection.2"]
    assert list(read_table(written(table))) == ["liver", "lung", "skin"]


def test_m_and_u_are_signals_only_of_methylation_probes(written):
    table = crossed({"{}_M": counts(0), "{}_U": counts(1)})
    assert read_table(written(table)).shape == (120, 8)
    probes = table.set_axis([f"cg{n:08}" for n in range(120)])
    assert_table(
        read_table(written(probes)), counts(0) / (counts(0) + counts(1)), probes.index, FOUR
    )


@pytest.mark.parametrize("corner", ["gene", None])
@pytest.mark.parametrize(
    "labels",
    [("tumour", "normal"), ("tumor", "norm"), ("ct", "ko"), ("alpha", "beta"), ("d0", "d7")],
)
def test_paired_samples_are_all_read_in_silence(written, labels, corner):
    table = crossed({f"{{}}_{at}": counts(seed) for seed, at in enumerate(labels)}, corner)
    with warnings.catch_warnings(action="error"):
        assert read_table(written(table)).shape == (120, 8)


def test_what_may_be_samples_or_quantities_is_kept_and_named(written):
    table = crossed({"blank_{}": counts(0, depth=0.1), "leaf_{}": counts(1)})
    with pytest.warns(UserWarning, match="repeat under 'blank', 'leaf'"):
        assert read_table(written(table)).shape == (120, 8)
    visits = crossed({"sbp_{}": counts(0), "bmi_{}": counts(1) / 7}, "patient")
    with warnings.catch_warnings(action="error"):
        assert read_table(written(visits)).shape == (120, 8)


@pytest.mark.parametrize("upper", ["a,a,b,b,c,c", "a,,b,,c,"])
def test_a_sample_may_stand_over_its_quantities(written, upper):
    lines = "".join(f"G{n},{n}.5,{n},{n}.7,{n + 1},{n}.9,{n + 2}\n" for n in range(5))
    table = read_table(written(f"Hybridization REF,{upper}\ngene{',TPM,raw_count' * 3}\n{lines}"))
    assert list(table.columns) == ["a raw_count", "b raw_count", "c raw_count"]
    assert list(table.loc["G4"]) == [4, 5, 6]


def test_comment_lines_above_a_clinical_table(written):
    path = CASES / "clinical-four-comment-lines.txt"
    for table in (read_table(path, keep_text=True), read_annotations(path)):
        assert list(table.index) == [f"PT-0{n}" for n in range(1, 9)]
        assert table.iloc[0].to_dict() == {
            "AGE": 41,
            "SEX": "Female",
            "SMOKING": "Never",
            "BMI": 21.5,
        }
    words = (
        "#Patient Identifier\tSex\n#STRING\tSTRING\n#1\t1\nPATIENT_ID\tSEX\nP1\tf\nP2\tm\nP3\tm\n"
    )
    assert read_annotations(written(words)).to_dict("list") == {"SEX": ["f", "m", "m"]}


def test_olink():
    with pytest.warns(UserWarning, match="rows as annotation.*'LOD'"):
        table = read_table(CASES / "npx-wide.csv")
    assert_table(table, VALUES / 10, SIX, ["PRA", "PRB", "PRC", "PRD"])
    assert read_annotations(CASES / "npx-wide.csv")["Plate ID"].to_dict() == dict.fromkeys(
        SIX, "plate1"
    )


def test_a_footer_for_each_plate_under_decimal_commas(written):
    lines = "".join(f"{name};1,{n};2,{n};plate1\n" for n, name in enumerate(SIX))
    path = written(
        f"Assay;a;b;Plate ID\n{lines};;;\nWarning;no;no;plate1\nPlate LOD;0,1;0,2;plate1\n"
    )
    for table in (read_table(path), read_annotations(path)[["a", "b"]]):
        assert_table(table, np.arange(6)[:, None] / 10 + [1, 2], SIX, "ab")


HEADER = "sample,a,b,c,d\n"
SURROUNDED = {
    "panels above": "Panel,x,x,y,y\n" + HEADER + LINES,
    "numbers above": "Batch,1,1,2,2\nDilution,20,20,0.5,20\n" + HEADER + LINES,
    "numbers and words below": HEADER + "Mass,50,61,44,70\nKind,f,m,f,m\n" + LINES,
    "units and types": HEADER + "#type,numeric,numeric,numeric,numeric\n,mm,g,g,s\n" + LINES,
    "commented header": "#SampleID,a,b,c,d\n#q2:types,x,x,x,x\n#a note\n" + LINES,
    "limits at the end": HEADER + LINES + "LLOQ,1,2,1,1\nULOQ,99,99,99,90\n",
    "a block at the end": HEADER
    + LINES
    + ",,,,\nLOD,1,2,1,1\nCutoff,3,3,3,3\nNorm,IPC,IPC,IPC,IPC\n",
    "gaps on both sides": HEADER + "Unit,g,g,g,g\n\n" + LINES + "\n" + "LOD,1,2,1,1\n" * 7,
    "notes beside": HEADER[:-1]
    + ",,Run,7\n"
    + LINES.replace("\n", ",,,\n").replace(",,,", ",,Lot,5", 1),
    "sections": "[Header]\nDate,today\n[Reads]\n"
    + "Cycles,151\n" * 9
    + "[Data]\n"
    + HEADER
    + LINES
    + "[End]\n",
}


@pytest.mark.parametrize("case", SURROUNDED)
def test_what_surrounds_a_table_is_neither_samples_nor_names(written, case):
    path = written(SURROUNDED[case])
    for table in (read_table(path), read_table(path, keep_text=True), read_annotations(path)):
        assert_table(table, VALUES, SIX, "abcd")


def test_samples_after_a_gap_or_with_words_for_numbers_stay(written):
    assert_table(read_table(written(HEADER + LINES.replace("s5", "\ns5"))), VALUES, SIX, "abcd")
    text = "id,age,bmi,sex\np1,unknown,unknown,f\np2,50,21,f\np3,[Not Available],30,m\np4,7,19,m\n"
    assert list(read_annotations(written(text)).index) == ["p1", "p2", "p3", "p4"]
    text = "id,age,sex\np1,,f\np2,[Not Available],m\np3,50,f\np4,61,m\n"
    np.testing.assert_array_equal(read_annotations(written(text))["age"], [np.nan, np.nan, 50, 61])


def test_a_genes_facts_beside_its_counts(written):
    text = (CASES / "gene-chr.tsv").read_text()
    for text in (text, text.replace("gene_chr", "contig").replace("gene_end", "gene_tss")):  # noqa: B020
        assert_table(read_table(written(text)), VALUES, [f"G00{n}" for n in range(1, 7)], FOUR)


def test_points_for_thousands_are_as_ambiguous_as_commas(written):
    text = (CASES / "thousands-points.tsv").read_text()
    for mark in ".,":
        with pytest.raises(ValueError, match=f"'21{mark}450' may be a decimal mark.*as decimal"):
            read_table(written(text.replace(".", mark)))
    assert list(read_table(written(text), decimal=",").loc["GC3"]) == [860, 940, 1204, 1090]
    with pytest.warns(UserWarning, match="may separate thousands"):
        read_table(written("id,platelets,sodium\nx,250.000,140\ny,98.500,138\n"))
    for decimals in ("7.120,54\ny,8.300,61", "7.123,2\ny,8,3.456", "7.120,0\ny,0,8.300"):
        with warnings.catch_warnings(action="error"):
            assert read_table(written(f"id,a,b\nx,{decimals}\n")).iat[0, 0] < 8


def test_ids_are_found_wherever_their_column_stands(written):
    table, ids = pd.read_csv(CASES / "id-column-last.csv"), [f"P0{n}" for n in range(1, 7)]
    assert list(read_table(CASES / "id-column-last.csv", keep_text=True).index) == ids
    for order in itertools.permutations(["crp", "visit_date", "name", "patient_id"]):
        path = written(table[[*order, "age"]].to_csv(index=False))
        for found in (read_table(path, keep_text=True), read_annotations(path)):
            assert list(found.index) == ids and len(found.columns) == 4
    text = "PATIENT_ID,SAMPLE_ID,TYPE,TMB\nP1,a,x,1.5\nP1,b,y,2.5\nP2,c,x,3\nP3,d,x,4\n"
    assert_table(read_table(written(text)), [[1.5], [2.5], [3], [4]], "abcd", ["TMB"])
    visits = read_table(written("a,b,patient_id\n1.5,2,7\n2.5,3,7\n3.5,4,9\n"))
    assert list(visits.index) == ["7", "7", "9"]


def test_covariates_match_after_r_has_rewritten_either_side():
    plain, by_r = ["1-A", "b 2", "ok", "1-11", "11-1"], ["X1.A", "b.2", "ok", "X1.11", "X11.1"]
    for ours, theirs in ((plain, by_r), (by_r, plain)):
        sheet = pd.DataFrame({"n": range(5)}, theirs)[::-1]
        with pytest.warns(UserWarning, match="Matched 4 ids as R rewrites them"):
            assert list(matched_covariates(sheet, np.array(ours, object))["n"]) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="no row for 1"):
        matched_covariates(pd.Series([1, 2], ["a-1", "a 1"]), np.array(["a.1"], object))


def test_what_a_spreadsheet_does_to_dates_and_codes_is_undone(written):
    path = written(
        "id,batch,visit date,cost\na,1.0,45356,45356\nb,2.0,,45000\nc,2.0,45357,n.k.\nd,1,NA,9\n"
    )
    with pytest.warns(UserWarning) as said:
        sheet = read_annotations(path)
    assert sheet.loc["a"].tolist() == ["1", "2024-03-05", "45356"]
    assert "'visit date' as a spreadsheet's dates" in str(said[0].message)
    assert "'cost' as text, for it holds 'n.k.'" in str(said[1].message)
    assert list(read_table(path, missing="n.k.")) == ["cost"]
