"""Excel workbooks, new and old."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files.decoding import as_damage
from jaxclust._read.files.records import Record, StoredNumber

XLS_MARK = b"\xd0\xcf\x11\xe0"

Sheets = dict[str, Sequence[Sequence[Any]]]


def workbook_records(data: bytes, sheet: str | None) -> list[Record]:
    """The rows of the named sheet, or else of the one with the most numbers."""
    is_old = data.startswith(XLS_MARK)
    sheets, names = (_xls_sheets if is_old else _xlsx_sheets)(data, sheet)
    if not sheets:
        raise ValueError(f"there is no sheet {quoted(sheet)}, only {listed(names)}.")
    sizes = {
        name: sum(isinstance(cell, int | float) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    if {"Results", "Amplification Data"} <= sheets.keys():  # A qPCR machine's curves are larger.
        chosen = "Results"
    else:
        chosen = max(sheets, key=lambda name: (sizes[name], len(sheets[name])))
        if sum(size > 0 for size in sizes.values()) > 1:
            warn(f"Read the sheet {quoted(chosen)}, the largest of {listed(list(sheets))}.")
    if not is_old and (cells := _uncalculated(data, chosen)):
        warn(
            f"Read {counted(len(cells), 'formula')} with no stored value as missing: "
            f"{listed(cells)}. To calculate them, open the workbook in a spreadsheet and save it."
        )
    width = max(map(len, sheets[chosen]), default=0)
    records = (
        Record(line, [_field(cell) for cell in row] + [""] * (width - len(row)))
        for line, row in enumerate(sheets[chosen], start=1)
    )
    return [record for record in records if record.extent]


def _field(cell: Any) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return StoredNumber(cell)
    return "" if cell is None else str(cell)


def _open_xlsx(data: bytes, values: bool) -> Any:
    import openpyxl

    workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for worksheet in workbook.worksheets:
        worksheet.reset_dimensions()  # Some programs record a wrong size.
    return workbook


def _xlsx_sheets(data: bytes, wanted: str | None) -> tuple[Sheets, list[str]]:
    with as_damage("Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which we ignore.
        workbook = _open_xlsx(data, values=True)
        chosen = [sheet for sheet in workbook.worksheets if wanted in (None, sheet.title)]
        return {sheet.title: list(sheet.values) for sheet in chosen}, workbook.sheetnames


def _uncalculated(data: bytes, sheet: str) -> list[str]:
    """The cells of formulas that a program wrote and no spreadsheet has opened since."""
    valueless = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^>]*/>)(?!\s*<(\w+:)?v>[^<])")
    with as_damage("Excel workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            if not any(map(valueless.search, parts)):
                return []
        both = [_open_xlsx(data, values)[sheet].iter_rows() for values in (False, True)]
        return [
            formula.coordinate
            for rows in zip(*both, strict=True)
            for formula, stored in zip(*rows, strict=True)
            # A formula whose result is empty text has the type "str".
            if formula.data_type == "f" and stored.value is None and stored.data_type == "n"
        ]


def _xls_sheets(data: bytes, wanted: str | None) -> tuple[Sheets, list[str]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, workbook.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with as_damage(".xls workbook"):
        workbook = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
        sheets: Sheets = {
            sheet.name: [[value(cell) for cell in row] for row in sheet.get_rows()]
            for sheet in workbook.sheets()
            if wanted in (None, sheet.name)
        }
    return sheets, workbook.sheet_names()
