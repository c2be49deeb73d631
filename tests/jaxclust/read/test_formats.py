"""Formats that are known by their first bytes. All values and names are made up."""

import gzip
import io
import json
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from jaxclust import read_annotations, read_table

CASES = Path(__file__).with_name("cases")
VALUES = 10.0 * np.arange(6)[:, None] + [11, 17, 13, 19]
SIX, FOUR = [f"s{n}" for n in range(1, 7)], ["s1", "s2", "s3", "s4"]
EXPECTED = {
    "json-table.biom": (None, VALUES, [f"otu{n}" for n in range(1, 7)], FOUR),
    "cells.loom": (None, VALUES, [f"G{n}" for n in range(1, 7)], FOUR),
    "patients.dta": (None, VALUES + 0.5, SIX, list("abcd")),
    "events.fcs": ("flowio", VALUES + 0.5, list(range(6)), [f"FL{n}-A" for n in range(1, 5)]),
    "aptamers.adat": ("somadata", 10 * VALUES + 0.5, SIX, [f"9000{n}-{n + 2}" for n in range(4)]),
}
PATIENTS = pd.DataFrame(
    {"age": [50.0, 90, 61], "sex": [1.0, 2, 1], "crp": [0, np.nan, 2.5], "SEQN": [7.0, 3, 12]}
)
LABELS = {"sex": {1: "male", 2: "female"}, "age": {90: "90 or more"}}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def needing(library):
    return library and pytest.importorskip(library, reason="needs the extra 'formats'")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def assert_table(table, values, rows, columns):
    assert (list(table.index), list(table.columns)) == (rows, columns)
    np.testing.assert_array_equal(table.to_numpy(), values)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", EXPECTED)
def test_a_format_is_read_under_any_name(path, name, pack):
    needing(EXPECTED[name][0])
    path.write_bytes(pack((CASES / name).read_bytes()))
    assert_table(read_table(path), *EXPECTED[name][1:])


@pytest.mark.parametrize("name", ["json-table.biom", "cells.loom", "events.fcs", "aptamers.adat"])
def test_a_file_that_is_cut_short_is_said_to_be(path, name):
    needing(EXPECTED[name][0])
    path.write_bytes((CASES / name).read_bytes()[:-14])
    with pytest.raises(ValueError, match="is cut short"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "is_cut"),
    [
        ("id,a,b\nx,1,2\ny,3,4\nz,5", True),
        ("id,a,b\nx,1,2\ny,3,4\nz,5\n", False),
        ("id,a,b\nx,1,2\ny,3\nz,5,6", False),
        ("id,a,b\nx,1,2\ny,3,4\nz,5,6,7", False),
        ("#1.2\n2\t1\nName\tDescription\ta\ng\tna\t1\n", True),
        ("#1.2\n1\t1\nName\tDescription\ta\ng\tna\t1\nh\tna\t2\n", False),
    ],
)
def test_no_other_is(path, text, is_cut):
    path.write_text(text)
    with pytest.raises(ValueError, match="line") as raised:
        read_table(path)
    assert ("cut short" in str(raised.value)) == is_cut


@pytest.mark.parametrize(
    ("name", "library"), [("events.fcs", "flowio"), ("aptamers.adat", "somadata")]
)
def test_a_missing_extra_is_named(monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf"(FCS|ADAT) file.*pip install {library}.*'formats'"):
        read_table(CASES / name)


@pytest.mark.parametrize("format", ["dta 114", "dta 118", "sav", "zsav", "por"])
def test_labelled_codes_are_levels_and_ids_lose_their_point(path, format):
    if format.startswith("dta"):
        PATIENTS.to_stata(path, write_index=False, value_labels=LABELS, version=int(format[4:]))
    elif format == "por":
        needing("pyreadstat").write_por(PATIENTS, str(path))
    else:
        write = needing("pyreadstat").write_sav
        write(PATIENTS, str(path), variable_value_labels=LABELS, compress=format == "zsav")
    table = read_table(path).rename(columns=str.lower)
    assert_table(table[["age", "crp"]], PATIENTS[["age", "crp"]], ["7", "3", "12"], ["age", "crp"])
    if format != "por":
        assert "sex" not in table
        assert list(read_table(path, keep_text=True)["sex"]) == ["male", "female", "male"]
        assert read_annotations(path).loc["3", ["age", "sex"]].tolist() == [90, "female"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file_keeps_its_zeros(path, version):
    needing("pyreadstat").write_xport(PATIENTS, str(path), file_format_version=version)
    assert_table(read_table(path), PATIENTS.iloc[:, :3], ["7", "3", "12"], ["age", "sex", "crp"])


def test_cytometry_goes_by_markers_and_leaves_out_the_time(path):
    with path.open("wb") as file:
        channels, markers = ["FSC-A", "FL1-A", "FL2-A", "Time"], ["", "CD3", "CD4", ""]
        needing("flowio").create_fcs(file, VALUES.ravel().tolist(), channels, markers)
    with pytest.warns(UserWarning, match="1 channel.*'Time'"):
        assert_table(read_table(path), VALUES[:, :3], list(range(6)), ["FSC-A", "CD3", "CD4"])
    assert list(read_table(path, columns="CD3|Time")) == ["CD3", "Time"]


def test_somascans_buffers_are_no_samples(path):
    needing("somadata")
    path.write_text((CASES / "aptamers.adat").read_text().replace("s2\tSample", "s2\tBuffer"))
    with pytest.warns(UserWarning, match="1 row whose SampleType is 'Buffer'"):
        assert list(read_table(path).index) == ["s1", *SIX[2:]]
    assert len(read_table(path, rows=".*")) == 6
    assert read_annotations(path).loc["s3", "HybControlNormScale"] == 0.99


def test_dense_biom_with_what_it_says_of_its_samples(path):
    table = json.loads((CASES / "json-table.biom").read_text())
    table["columns"][1]["metadata"] = {"site": "gut"}
    path.write_text(json.dumps(table | {"matrix_type": "dense", "data": VALUES.tolist()}, indent=1))
    assert_table(read_table(path), *EXPECTED["json-table.biom"][1:])
    assert read_annotations(path)["site"].dropna().to_dict() == {"s2": "gut"}


def test_a_loom_files_layers_and_other_names(path):
    with h5py.File(path, "w") as file:
        file["matrix"], file["layers/spliced"] = VALUES, VALUES + 1
        file["row_attrs/Accession"], file["row_attrs/var_names"] = list("uvwxyz"), SIX
        file["col_attrs/obs_names"], file["col_attrs/umap"] = FOUR, np.ones((4, 2))
        file["col_attrs/tissue"] = list("aabb")
    assert_table(read_table(path, layer="spliced"), VALUES + 1, SIX, FOUR)
    assert list(read_table(path, id_column="Accession").index) == list("uvwxyz")
    assert read_annotations(path).to_dict("list") == {"tissue": list("aabb")}


@pytest.mark.filterwarnings("ignore")
def test_zarr(path):
    needing("zarr")
    cells, genes = pd.DataFrame({"kind": list("aabbcc")}, SIX), pd.DataFrame(index=FOUR)
    data = needing("anndata").AnnData(
        sparse.csr_matrix(VALUES), cells, genes, layers={"n": VALUES + 1}
    )
    data.write_zarr(path)
    assert_table(read_table(path), VALUES, SIX, FOUR)
    assert_table(read_table(path, layer="n"), VALUES + 1, SIX, FOUR)
    assert list(read_annotations(path)["kind"]) == list("aabbcc")


def test_a_folder_of_parquet_and_feather(tmp_path):
    table = pd.DataFrame(VALUES, columns=FOUR).assign(sample=SIX)
    table.assign(site=[1, 1, 1, 2, 2, 2]).to_parquet(tmp_path / "sites", partition_cols=["site"])
    assert_table(read_table(tmp_path / "sites"), VALUES, SIX, FOUR)
    assert list(read_annotations(tmp_path / "sites")["site"]) == list("111222")
    (parts := tmp_path / "parts").mkdir()
    (parts / "_SUCCESS").touch()
    table[:2].to_parquet(parts / "part.2.parquet", index=False)
    table[2:].to_parquet(parts / "part.10.parquet", index=False)
    assert_table(read_table(parts), VALUES, SIX, FOUR)
    PATIENTS.to_parquet(parts / "other.parquet")
    with pytest.raises(ValueError, match="different columns"):
        read_table(parts)
    table.to_feather(tmp_path / "feather")
    assert_table(read_table(tmp_path / "feather"), VALUES, SIX, FOUR)


def zip_of(member):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("[Content_Types].xml", "")
            archive.writestr(member, "")

    return write


def hdf5_of(member):
    def write(file):
        with h5py.File(file, "w") as store:
            store[member] = VALUES

    return write


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("counts.csv"))


def database(file):
    connection = sqlite3.connect(":memory:")
    PATIENTS.to_sql("patients", connection)
    file.write(connection.serialize())
    connection.close()


REFUSED = {
    "MATLAB file. Write": lambda file: scipy_io.savemat(file, {"X": VALUES}),
    "NumPy array. Load": lambda file: np.save(file, VALUES),
    "NumPy archive. Load": lambda file: np.savez(file, VALUES),
    "pickle.* Load": lambda file: pickle.dump(PATIENTS, file),
    "JSON, but not a BIOM table. Load": lambda file: file.write(PATIENTS.to_json().encode()),
    "tar archive. Unpack": tar,
    "database. Export": database,
    "binary Excel workbook. Save": zip_of("xl/workbook.bin"),
    "Word.* Copy": zip_of("word/document.xml"),
    "MuData file. Write": hdf5_of("mod/rna/X"),
    "GCTx file. Convert": hdf5_of("0/DATA/0/matrix"),
    "HDF5 file holds 'counts'.* Open": hdf5_of("counts"),
    "saved fit, which opens with jaxclust.load": hdf5_of("jaxclust/manifest"),
    "VCF.* Use": lambda file: file.write(b"##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t5\n2\t7\n"),
    "FASTQ.* Give": lambda file: file.write(gzip.compress(b"@read 1\n" + b"ACGT" * 20 + b"\n+\n")),
    "LFS pointer. Fetch": lambda file: file.write(b"version https://git-lfs.github.com/spec/v1\n"),
    "XML file. Export": lambda file: file.write(b'<?xml version="1.0"?>\n<Workbook/>'),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_format_that_is_not_read_is_named_with_a_way_on(path, message):
    REFUSED[message](stream := io.BytesIO())
    path.write_bytes(stream.getvalue())
    for read in (read_table, read_annotations):
        with pytest.raises(ValueError, match=message):
            read(path)
