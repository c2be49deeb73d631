"""Sparse formats: Matrix Market, Cell Ranger's folders and HDF5 files, BIOM, loom and AnnData."""

import io
import json
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmread

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files.decoding import as_damage, decoded, optional_library, unpacked, unpacking
from jaxclust._read.files.grid import Reading, as_text
from jaxclust._read.files.options import Options
from jaxclust._read.files.records import padded, split_records
from jaxclust._read.files.vocabulary import Names
from jaxclust._read.sparse_frame import SparseFrame

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
MATRIX_MARKET_MARK = b"%%matrixmarket"

_MATRIX_NAME = re.compile(r"(?i)(?P<prefix>.*?)(matrix|counts)?\.mtx(\.(gz|bz2|xz))?")
_LIST_NAME = r"[._-]?({})(\.(tsv|txt|csv))?(\.(gz|bz2|xz))?"
_GENE_LISTS, _CELL_LISTS = "features|genes|peaks|rows", "barcodes|cells|samples|cols"
_FEATURE_FIELDS = ["gene_ids", "gene_symbols", "feature_types"]
_GENES = "Gene Expression"
# Where a run of Cell Ranger or STARsolo keeps its called cells, below the folder that was given.
_CALLED_CELLS = ("outs", "count", "Solo.out", "Gene", "*filtered*")
# Two indices and a value as read, then compressed by column.
_BYTES_PER_STORED_CELL = 16 + 12
_BLOCK_CELLS = 2**24
_names_loom_ids = Names(
    "gene|cell id", "(var|obs|gene|cell) (names?|symbols?)", "accession|barcodes?|.*id"
)
# By a member that only they have.
_OTHER_STORES = {
    "jaxclust": "a saved fit, which opens with jaxclust.load.",
    "mod": "a MuData file. Write one of its modalities as an h5ad.",
    "tables": "a SpatialData store. Give one of the folders in its 'tables'.",
    "assays": "an h5Seurat file. Convert it to h5ad with SeuratDisk.",
    "0/DATA": "a GCTx file. Convert it to GCT with cmapPy's gctx2gct.",
}


def matrix_file_in(folder: Path) -> Path:
    """The one matrix in a folder, or in the folder of called cells below it."""
    files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    matrices = [path for path in files if _MATRIX_NAME.fullmatch(path.name)]
    usual = [path for path in matrices if path.name.startswith("matrix.mtx")]
    if usual or len(matrices) == 1:
        return (usual or matrices)[0]
    if matrices:
        names = listed([path.name for path in matrices])
        raise ValueError(f"the folder holds several matrices ({names}). Give one of those files.")
    folders = [path for path in files if path.is_dir() and not path.is_symlink()]
    for name in _CALLED_CELLS:
        for path in folder.glob(name):
            if path.is_dir() and path.resolve() != folder.resolve():
                return matrix_file_in(path)
    for path in folder.glob("*filtered*.h5"):
        return path
    if len(files) == len(folders) == 1:  # Version 2 has a folder for each genome.
        return matrix_file_in(folders[0])
    raise ValueError(
        "it is a directory with no matrix.mtx, so not Cell Ranger's, and no zarr store or folder "
        "of Parquet. Give a file, or the folder filtered_feature_bc_matrix."
    )


def read_matrix_market(stream: IO[bytes], path: Path, options: Options) -> Reading:
    """The names come from the lists of genes and barcodes that lie beside the file."""
    with as_damage("Matrix Market file"):
        lines = unpacking(stream)
        sizes = next(line for line in lines if line.strip() and not line.startswith(b"%")).split()
        n_stored = int(sizes[2]) if len(sizes) > 2 else int(sizes[0]) * int(sizes[1])
        require_memory(
            _BYTES_PER_STORED_CELL * n_stored,
            f"Reading {n_stored:,} stored cells",
            "Read the filtered matrix, or keep fewer cells.",
        )
        stream.seek(0)
        matrix = sparse.csc_array(mmread(_Forward(unpacking(stream)), spmatrix=False))
    if matrix.dtype.kind == "i" and np.abs(matrix.data).max(initial=0) < 2**31:
        matrix.data = matrix.data.astype(np.int32)
    genes, cells = (_list_beside(path, kinds, options) for kinds in (_GENE_LISTS, _CELL_LISTS))
    if genes is None and cells is None:
        if path.name.startswith("matrix.mtx"):
            warn(f"Found no features.tsv or barcodes.tsv beside {path.name}, so it has no names.")
        rows, columns = (pd.DataFrame(index=pd.RangeIndex(size)) for size in matrix.shape)
        return _reading(matrix, rows, columns, "Matrix Market", None)
    if genes is None or cells is None:
        absent = "features.tsv or genes.tsv" if genes is None else "barcodes.tsv"
        raise ValueError(f"there is no {absent} beside {path.name}.")
    for extra in ((0, 0), (1, 1), (1, 0), (0, 1)):  # Other programs' lists may have a header.
        shape = (len(genes) - extra[0], len(cells) - extra[1])
        if matrix.shape in (shape, shape[::-1]) and _are_headers(
            genes[: extra[0]], cells[: extra[1]]
        ):
            features = _features(genes[extra[0] :], options)
            barcodes = pd.DataFrame(index=pd.Index(cells[extra[1] :, 0].tolist(), name="barcode"))
            if matrix.shape == shape:
                return _genes_only(matrix, features, barcodes, "Matrix Market")
            return _reading(matrix, barcodes, features, "Matrix Market", False)
    raise ValueError(
        f"the matrix has {matrix.shape[0]} rows x {matrix.shape[1]} columns, but the lists beside "
        f"it name {counted(len(genes), 'gene')} and {counted(len(cells), 'barcode')}."
    )


def read_hdf5(stream: IO[bytes], options: Options) -> Reading:
    import h5py

    with as_damage("HDF5 file"):
        file = h5py.File(stream)
    with file:
        if "observation/matrix" in file:
            options.refuse_layer()
            return _read_biom(file)
        if "row_attrs" in file and "matrix" in file:
            return _read_loom(file, options)
        groups = [item for item in file.values() if isinstance(item, h5py.Group)]
        if groups := [group for group in groups if {"barcodes", "indptr"} <= group.keys()]:
            options.refuse_layer()
            return _read_cell_ranger(groups, options)
        return _read_anndata(file, options, "h5ad" if "obs" in file else "HDF5 file")


def read_zarr(folder: Path, options: Options) -> Reading:
    zarr = optional_library("zarr", "a zarr store")
    with as_damage("zarr store"):
        store = zarr.open(str(folder), mode="r")
    if not hasattr(store, "keys"):
        raise ValueError("this is a bare zarr array. Open it, and pass it to jaxclust.cluster.")
    return _read_anndata(store, options, "zarr store")


def read_json(stream: IO[bytes], options: Options) -> Reading:
    """BIOM 1."""
    text = decoded(stream.read(), options.encoding)
    if '"matrix_type"' not in text and "Biological Observation Matrix" not in text:
        raise ValueError(
            "this is JSON, but not a BIOM table. Load it with pandas.read_json, and pass the table "
            "to jaxclust.cluster."
        )
    with as_damage("BIOM file"):
        if not text.rstrip().endswith("}"):
            raise EOFError("it has no closing brace")
        table = json.loads(text)
        rows, columns = (
            _text_table(
                pd.DataFrame([at.get("metadata") or {} for at in side], [at["id"] for at in side])
            )
            for side in (table["rows"], table["columns"])
        )
        cells: Any = np.array(table["data"], float)
        if table["matrix_type"] == "sparse":
            lines = cells.reshape(-1, 3).T
            cells = lines[2], tuple(lines[:2].astype(int))
        matrix = sparse.csr_array(cells, shape=(len(rows), len(columns)))
    return _reading(matrix, rows, columns, "BIOM", True)


class _Forward(io.RawIOBase):
    """A stream that cannot seek: SciPy's reader would rewind it even after it is closed."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.read = stream.read  # type: ignore[method-assign]


def _are_headers(*tops: np.ndarray) -> bool:
    word = re.compile(r"(?i)x?|.*(gene|feature|barcode|cell|sample|name|id|index)s?")
    return all(word.fullmatch(line[0].strip()) for top in tops for line in top)


def _list_beside(path: Path, kinds: str, options: Options) -> np.ndarray | None:
    """GEO puts the sample's name before each file's: GSM1_matrix.mtx, GSM1_barcodes.tsv."""
    match = _MATRIX_NAME.fullmatch(path.name)
    if match is None:
        return None
    for prefix in (match["prefix"], path.name):
        name = re.compile(re.escape(prefix) + _LIST_NAME.format(kinds), re.IGNORECASE)
        for other in sorted(path.parent.iterdir()):
            if name.fullmatch(other.name):
                with other.open("rb") as stream:
                    text = decoded(unpacked(stream), options.encoding)
                records = split_records(text, "," if ".csv" in other.suffixes else "\t")
                return padded(records, max((record.extent for record in records), default=1))
    return None


def _features(fields: np.ndarray, options: Options) -> pd.DataFrame:
    """Named by symbol, with -1, -2 after a repeat, as scanpy names them."""
    table = pd.DataFrame(dict(zip(_FEATURE_FIELDS, fields.T, strict=False)))
    if fields.shape[1] == 1 or fields[0, 1].isdecimal():  # Peaks: chromosome, start and end.
        table = pd.DataFrame({"gene_ids": [":".join(line[:3]) for line in fields]})
    chosen = options.id_column or table.columns[:2][-1]
    if chosen not in table:
        raise ValueError(f"there is no column {quoted(chosen)}, only {listed(list(table))}.")
    names = table[chosen].mask(table[chosen] == "", table["gene_ids"])
    repeat = names.groupby(names).cumcount()
    names = names.mask(repeat > 0, names + "-" + repeat.astype(str))
    return table.set_axis(pd.Index(names.tolist(), name="gene"))


def _genes_only(matrix: Any, features: pd.DataFrame, cells: pd.DataFrame, format: str) -> Reading:
    kinds = features.get("feature_types", pd.Series(_GENES, features.index))
    is_gene = (kinds == _GENES).to_numpy()
    if is_gene.any() and not is_gene.all():
        others = f"{counted((~is_gene).sum(), 'row')} of {listed(list(kinds[~is_gene].unique()))}"
        warn(f"Set aside {others}, and kept {quoted(_GENES)}.")
        matrix, features = matrix[is_gene], features[is_gene]
    return _reading(matrix, features, cells, format, True)


def _reading(
    matrix: Any, rows: pd.DataFrame, columns: pd.DataFrame, format: str, genes: bool | None
) -> Reading:
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"the matrix holds {matrix.dtype} values, not real numbers.")
    if sparse.issparse(matrix):
        with as_damage("sparse matrix"):
            matrix.check_format()
        values = SparseFrame(matrix, rows.index, columns.index)
    else:
        values = pd.DataFrame(matrix, rows.index, columns.index, dtype=float)
    return Reading(values, rows, columns, format, genes)


def _read_cell_ranger(groups: list[Any], options: Options) -> Reading:
    """Version 3 has one group; version 2 has one for each genome, over the same barcodes."""
    matrices, fields = [], []
    with as_damage("Cell Ranger file"):
        barcodes = pd.Index(groups[0]["barcodes"].asstr("utf-8")[...].tolist(), name="barcode")
        for group in groups:
            _require_room(group)
            parts = tuple(group[name][...] for name in ("data", "indices", "indptr"))
            matrices.append(sparse.csc_array(parts, shape=tuple(group["shape"][...])))
            matrices[-1].check_format()
            names = ["genes", "gene_names"]
            if "features" in group:
                names = ["features/id", "features/name", "features/feature_type"]
            fields.append(np.column_stack([group[name].asstr("utf-8")[...] for name in names]))
        matrix = sparse.vstack(matrices, format="csc") if len(groups) > 1 else matrices[0]
    features = _features(np.vstack(fields), options)
    return _genes_only(matrix, features, pd.DataFrame(index=barcodes), "Cell Ranger HDF5")


def _read_biom(file: Any) -> Reading:
    with as_damage("BIOM file"):
        rows, columns = (
            pd.DataFrame(index=as_text(file[f"{side}/ids"][...]))
            for side in ("observation", "sample")
        )
        _require_room(stored := file["observation/matrix"])
        parts = tuple(stored[name][...] for name in ("data", "indices", "indptr"))
        matrix = sparse.csr_array(parts, shape=(len(rows), len(columns)))
    return _reading(matrix, rows, columns, "BIOM", True)


def _read_loom(file: Any, options: Options) -> Reading:
    """Its matrix is stored whole, so it is made sparse a block of cells at a time."""
    stored = file[_place_of_layer(file, {"X": "matrix"}, options, "loom file")]
    with as_damage("loom file"):
        step, blocks = max(_BLOCK_CELLS // stored.shape[0], 1), []
        for start in range(0, stored.shape[1], step):
            blocks.append(sparse.csc_array(stored[:, start : start + step].astype(float)))
            n_stored = sum(block.nnz for block in blocks)
            require_memory(_BYTES_PER_STORED_CELL * n_stored, "This file", "Keep fewer cells.")
        sides = []
        for side, size in zip(("row_attrs", "col_attrs"), stored.shape, strict=True):
            known = {name: as_text(at[...]) for name, at in file[side].items() if at.ndim == 1}
            keys = [name for name in known if name == options.id_column]
            keys += sorted(filter(_names_loom_ids, known), key=_names_loom_ids.rank)  # type: ignore[arg-type]
            sides.append(pd.DataFrame(known, known.pop(keys[0]) if keys else range(size)))
    return _reading(sparse.hstack(blocks, format="csc"), sides[0], sides[1], "loom", True)


def _place_of_layer(file: Any, places: dict[str, str], options: Options, kind: str) -> str:
    places = places | {name: f"layers/{name}" for name in file.get("layers", ())}
    places = {name: place for name, place in places.items() if place in file}
    places = {name: place for name, place in places.items() if getattr(file[place], "ndim", 2) == 2}
    if (layer := options.layer or "X") not in places:
        others = f"Give one of these as the layer: {listed(list(places))}." if places else ""
        raise ValueError(f"this {kind} has no matrix {quoted(layer)}. {others}".strip())
    return places[layer]


def _read_anndata(file: Any, options: Options, kind: str) -> Reading:
    """Only the chosen matrix is read, with ``obs`` and ``var``."""
    from anndata.io import read_elem

    for member, refusal in _OTHER_STORES.items():
        if member in file:
            raise ValueError(f"this is {refusal}")
    if "obs" not in file or "var" not in file:
        raise ValueError(
            f"this {kind} holds {listed(list(file))}, so it is neither an AnnData nor a table of "
            "Cell Ranger, loom or BIOM. Open it in Python, and pass the table to jaxclust.cluster."
        )
    place = _place_of_layer(file, {"X": "X", "raw": "raw/X"}, options, kind)
    _require_room(file[place])
    with as_damage(kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About older layouts, which it reads all the same.
        genes = "raw/var" if place == "raw/X" else "var"
        rows, columns = (_text_table(read_elem(file[name])) for name in ("obs", genes))
        matrix = read_elem(file[place])
    return _reading(matrix, rows, columns, kind, False)


def _text_table(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):  # Before version 0.7, an array of records.
        frame = pd.DataFrame(frame).set_index(frame.dtype.names[0])
    cells = {name: as_text(column.astype(object)) for name, column in frame.items()}
    return pd.DataFrame(cells, pd.Index(as_text(frame.index)))


def _require_room(element: Any) -> None:
    n_cells = element.size if hasattr(element, "size") else element["data"].size
    require_memory(
        16 * n_cells,
        f"Reading {n_cells:,} stored cells",
        "Keep fewer rows, or only the most variable columns.",
    )
