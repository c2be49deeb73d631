"""From a file's bytes to its text: compression, byte-order marks and code pages."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any

import charset_normalizer

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import counted, listed, quoted, warn

ZIP_MARK = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949", "koi8_r"]
_USUAL_SIGNS = "\u00b5\u00b0\u00b1\u00d7\u00ae\u00b2\u00b3\u00a3\u20ac\u00a0"
_USUAL_PUNCTUATION = "\u2013\u2014\u2018\u2019\u201c\u201d"
_USUAL_LETTERS = "àáâãäåæçèéêëíîïñóôõöøúûüßÄÅÉÖØÜ"
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# How the libraries say that a file ends before its format does.
_ENDS_EARLY = re.compile(
    r"(?i)truncated|end of file|not found in footer|not a zip file|greater than file size"
    r"|expected number of rows|smaller than requested|failed to read a"
)
# A zip archive that is a format of its own, by a member that it must have.
_ZIPPED = {
    r"content\.xml": "an OpenDocument file. Save it as xlsx or CSV.",
    r"xl/workbook\.bin": "a binary Excel workbook. Save it as xlsx or CSV.",
    r"word/document\.xml|ppt/.*": "a Word or PowerPoint file. Copy the table to a workbook.",
    r"Index/Document\.iwa": "a Numbers file. Export it as xlsx or CSV.",
    r".*\.npy": "a NumPy archive. Load it in Python, and pass the table to jaxclust.cluster.",
    r"(.*/)?(\.zgroup|zarr\.json)": "a zipped zarr store. Unpack it first.",
}
_BLOCK_BYTES = 2**26
# A cell of eight characters becomes a Python string, and then a number.
_MEMORY_PER_BYTE = 12


def unpacking(stream: IO[bytes]) -> IO[bytes]:
    """A stream of the contents, through gzip, bzip2 or xz if they are compressed."""
    opening = first_bytes(stream)
    for mark, unpack in _UNPACKERS.items():
        if re.match(mark, opening):
            return unpack(stream)
    return stream


def first_bytes(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    opening = stream.read(512)
    stream.seek(0)
    return opening


def unpacked(stream: IO[bytes]) -> bytes:
    """The contents, out of any gzip, bzip2, xz or one-file zip archive."""
    with as_damage("archive"):
        data = _read_all(unpacking(stream))
    return _only_member(data) if data.startswith(ZIP_MARK) else data


def decoded(data: bytes, encoding: str | None) -> str:
    """The text, with any byte-order mark removed and every line ended by a line feed."""
    encoding = encoding or _declared_encoding(data)
    if encoding is None and re.search(rb"\0\0\0|[\x01-\x06]", data[:4096]):
        raise ValueError("this is binary data of an unknown format. Export the table as CSV.")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no text encoding called {quoted(encoding)}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding} text.") from None
        text = _from_code_page(data)
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        is_short = isinstance(error, EOFError) or _ENDS_EARLY.search(str(error))
        state = "cut short" if is_short else "damaged, locked or of a kind that cannot be read"
        raise ValueError(f"this {kind} is {state} ({error}).") from error


def optional_library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(
            f"this is {kind}, which needs the package {name}: pip install {name}, or install "
            "jaxclust with its extra 'formats'."
        ) from error


def _read_all(stream: IO[bytes]) -> bytes:
    contents = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        contents.write(block)
        require_memory(
            _MEMORY_PER_BYTE * contents.tell(),
            f"Reading even the first {contents.tell() / 1e9:.1f} GB of this file",
            "Store the table as Parquet or h5ad, or keep fewer rows or columns.",
        )
    return contents.getvalue()


def _only_member(data: bytes) -> bytes:
    with as_damage("zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
    for member, refusal in _ZIPPED.items():
        if any(re.fullmatch(member, name) for name in names):
            raise ValueError(f"this is {refusal}")
    if "[Content_Types].xml" in names:  # An Excel workbook is a zip archive too.
        return data
    # A QIIME 2 artifact keeps its table beside its provenance.
    names = [name for name in names if name.endswith("/data/feature-table.biom")] or names
    if len(names) != 1:
        raise ValueError(f"the archive holds several files ({listed(names)}). Unpack it first.")
    with as_damage("zip archive"):
        return _read_all(archive.open(names[0]))


def _declared_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero that accompanies each digit.
    even, odd = data[0:4096:2], data[1:4096:2]
    for zeros, characters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and characters.count(0) < len(characters) / 10:
            return encoding
    return None


def _from_code_page(data: bytes) -> str:
    """Only names can depend on the guess, never numbers, so it warns and goes on."""
    mixed = data.decode("utf-8", "surrogateescape")
    n_valid = len(re.findall("[^\0-\x7f\udc80-\udcff]", mixed))
    if n_valid > 2 * len(strays := _STRAY_BYTE.findall(mixed)):
        warn(f"The file is UTF-8 but for {counted(len(strays), 'byte')}, read as cp1252.")
        return _STRAY_BYTE.sub(
            lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
            mixed,
        )
    words = [word for word in re.split(rb'[\t\r\n,;"]+', data) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words))
    encoding = _code_page(sample)
    warn(
        f"The file is not UTF-8, so it was read as {encoding}, which gives "
        f"{quoted(words[0].decode(encoding, 'replace'))}. If that is wrong, give the encoding."
    )
    return data.decode(encoding, "replace")


def _code_page(sample: bytes) -> str:
    # A detector has too little to go on in a few accented names, so Western pages come first.
    usual = set(_USUAL_LETTERS + _USUAL_SIGNS + _USUAL_PUNCTUATION)
    if not re.search(rb"[\x80-\xff]{4}", sample):
        for encoding in _WESTERN:
            with suppress(UnicodeDecodeError):
                if all(letter.isascii() or letter in usual for letter in sample.decode(encoding)):
                    return encoding
    guess = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252", *_OTHER_CODE_PAGES])
    best = guess.best()
    return best.encoding if best else "cp1252"
