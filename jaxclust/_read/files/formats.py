"""Know a format by its first bytes, and read it or refuse it by name. All else is text."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from jaxclust._read.files import frames, instruments, single_cell
from jaxclust._read.files.decoding import first_bytes, unpacked, unpacking
from jaxclust._read.files.frames import Frame
from jaxclust._read.files.grid import Reading
from jaxclust._read.files.options import Options

_TEXT = rb"(\xef\xbb\xbf)?\s*"
_FRAMES: dict[bytes, Callable[[IO[bytes]], Frame]] = {
    frames.PARQUET_MARK: frames.parquet_frame,
    rb"ARROW1\0|FEA1\0": frames.feather_frame,
    rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0": frames.stata_frame,
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": frames.sas_frame,
    rb"\$FL[23]|(?s:.{40})ASCII SPSS PORT FILE": frames.spss_frame,
}
_READERS: dict[bytes, Callable[[IO[bytes], Options], Reading]] = {
    rb"FCS\d\.\d  ": instruments.read_fcs,
    _TEXT + rb"(!Checksum.*\s+)?\^HEADER": instruments.read_adat,
    _TEXT + rb'(\[\s*)*\{\s*"|\[\s*\[': single_cell.read_json,
}
_UNPACK = "Unpack it first."
_EXPORT = "Export the table as CSV."
_PROCESS = "Give the table that your pipeline makes from such files."
_IN_PYTHON = "Load it in Python, and pass the table to jaxclust.cluster."
_REFUSED = {
    rb"[XAB]\n\0|RD[XAB]\d\n|A\n[23]\n\d{6}\n": "an R data file. Write the table with write.csv.",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. Write the table with writetable.",
    rb"\x93NUMPY": f"a NumPy array. {_IN_PYTHON}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which could run any code. {_IN_PYTHON}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file. {_IN_PYTHON}",
    rb"SQLite format 3\0|(?s:....)Standard (Jet|ACE) DB": f"an SQL database. {_EXPORT}",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. Restore it with PROC CIMPORT.",
    rb"%PDF|\{\\rtf": f"a PDF or RTF document. {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|GIF8[79]a": "a picture. Give the table behind it.",
    rb"(?s:.{257})ustar[\0 ]": f"a tar archive. {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": f"a 7-Zip or RAR archive. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": f"compressed with Zstandard or LZ4. {_UNPACK}",
    rb"IDAT[\x01-\x03]\0": f"an Illumina IDAT file of one array. {_PROCESS}",
    rb"\[CEL\]|@\0\0\0\x04\0|;\x01\0\0\0\x01": f"an Affymetrix CEL file of one array. {_PROCESS}",
    rb"<Header>\s+FileVersion": f"a NanoString RCC file of one sample. {_PROCESS}",
    rb"BAM\x01|CRAM[\x02\x03]|@HD\tVN:|@SQ\tSN:": f"a BAM, CRAM or SAM file of reads. {_PROCESS}",
    rb"[@>].*\n[A-Za-z]{30}": f"a FASTQ or FASTA file of sequences. {_PROCESS}",
    rb"##fileformat=VCF|BCF\x02|\x6c\x1b\x01": "a VCF or PLINK file. Use plink --export A.",
    rb"\x01\xa1F\0|(?s:<\?xml.*)<(indexed)?mzX?ML": f"a file of mass spectra. {_PROCESS}",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull.",
    _TEXT + rb"(?is:(<\?xml.*)?<(!doctype )?html)": "a web page. Did the download fail?",
    _TEXT + rb"<(\?xml|!DOCTYPE)": f"an XML file. {_EXPORT}",
}


def contents_of(path: Path, options: Options) -> Reading | Frame | bytes:
    """The table, its typed cells, or the bytes of a text or a workbook."""
    if path.is_dir():
        if any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            return single_cell.read_zarr(path, options)
        if frames.parquet_parts(path):
            options.refuse_layer()
            return frames.parquet_frame(path)
        path = single_cell.matrix_file_in(path)
    with _opened(path) as stream:
        if found := _by_mark(stream, path, options):
            return found
        data = unpacked(stream)
    if found := _by_mark(io.BytesIO(data), path, options):
        return found
    options.refuse_layer()
    return data


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """A stream that can be rewound, even from a pipe."""
    with path.open("rb") as stream:
        yield stream if stream.seekable() else io.BytesIO(stream.read())


def _by_mark(stream: IO[bytes], path: Path, options: Options) -> Reading | Frame | None:
    """These are read from the stream, with no copy of the file in memory."""
    opening = first_bytes(stream)
    if opening.startswith(single_cell.HDF5_MARK):
        return single_cell.read_hdf5(stream, options)
    for mark in (*_FRAMES, *_READERS):
        if re.match(mark, opening):
            options.refuse_layer()
            return _FRAMES[mark](stream) if mark in _FRAMES else _READERS[mark](stream, options)
    with suppress(Exception):  # `unpacked` names the damage.
        opening = unpacking(stream).read(len(opening))
    if opening.lower().startswith(single_cell.MATRIX_MARKET_MARK):
        options.refuse_layer()
        return single_cell.read_matrix_market(stream, path, options)
    for mark, refusal in _REFUSED.items():
        if re.match(mark, opening):
            raise ValueError(f"this is {refusal}")
    return None
