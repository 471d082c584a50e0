"""Cells out of a file as people save it. Nothing here knows what a firm is.

Each format has a library that can tell 10% from 0.1, and an error from an empty cell.
"""

import csv
import io
import math
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import IO, Any, NamedTuple

import pandas as pd
from charset_normalizer import from_bytes

# Room for a register of 100,000 firms, and small enough to refuse the wrong file quickly.
MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 200_000_000  # of a workbook, in which a cell takes about 40

ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
SEPARATORS = ",;\t|"
HEADER_DEPTH, HEADER_CHARACTERS = 100, 100_000  # how much of a text may show its separator
ZIPPED_WORKBOOK, OLD_WORKBOOK = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # how .xlsx or .ods, and .xls begin
INVISIBLE = re.compile("[\0\u200b\ufeff]")  # what copying leaves behind
UNNAMED = re.compile(r"Unnamed: \d\S*")  # pandas' word for a column with no header
ESCAPED_SPACE = re.compile("(?i)_x000[9a-d]_")  # how Excel spells a tab or a line break
ERROR = r"#(?:ERROR|N/A|NAME\?|(?:REF|VALUE|DIV/0|NUM|NULL)!)"  # a formula's
UNCALCULATED = "#UNCALCULATED"  # stands for a formula that was saved without its result
CALCULATE = "a formula was saved without its result: open the file in a spreadsheet, and save it."

Source = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame
Cell = str | float  # an empty cell is ""
Book = Iterator[tuple[str, bool, Any]]  # each sheet's name, whether it is visible, and its rows


class Grids(NamedTuple):
    sheets: dict[str, pd.DataFrame]  # by name, which is "" outside a workbook
    separator: str = ""  # if the source is text
    hidden: tuple[str, ...] = ()  # the sheets that their author does not see


def grids(
    source: Source, encoding: str | None, sheet: str | None, likeness: Callable[[list[Any]], Any]
) -> Grids:
    """A grid for each sheet of `source`, or for the named one.

    A grid has the rows that hold something, numbered as their author sees them, and NaN where a row
    has no cell. Text is split at the separator that gives a row the most `likeness` to a header.
    """
    if isinstance(source, pd.DataFrame):
        return Grids({"": _frame(source)})
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            return grids(file, encoding, sheet, likeness)
    if not hasattr(source, "read"):
        raise ValueError(f"source is {source!r:.80}: give a path, an open file or a DataFrame.")
    data = source.read(MAX_BYTES + 1)
    _check_size(len(data), MAX_BYTES, "bytes")
    if isinstance(data, bytes) and data.startswith((ZIPPED_WORKBOOK, OLD_WORKBOOK)):
        return _sheets(data, sheet)
    content = io.StringIO(data if isinstance(data, str) else _decode(data, encoding), newline=None)
    lines = [line.lstrip("\ufeff") for line in content]
    top = "".join(lines)[:HEADER_CHARACTERS]

    def best_row(separator: str) -> Any:
        rows = csv.reader(io.StringIO(top), delimiter=separator, skipinitialspace=True)
        return max(map(likeness, [[], *islice(filter(any, rows), HEADER_DEPTH)]))

    separator = max(SEPARATORS, key=best_row)
    # pandas pads short rows and forgives an open quote, and either can hide a misread.
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    return Grids({"": _grid(rows)}, separator)


def cleaned(value: Any) -> Cell:
    """A number as it is, and anything else as one line of visible characters."""
    if not isinstance(value, str | bool) and isinstance(value, Real):
        return value  # type: ignore[return-value]
    visible = ESCAPED_SPACE.sub(" ", INVISIBLE.sub("", str(value)))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _grid(lines: Iterable[Iterable[object]]) -> pd.DataFrame:
    rows, places, number = {}, set[int](), 0
    try:
        for number, values in enumerate(lines, 1):
            cells = {i: cleaned(value) for i, value in enumerate(values) if value is not None}
            if any(cell != "" for cell in cells.values()):
                rows[number] = cells
                places.update(cells)
                _check_size(len(rows) * len(places), MAX_CELLS, "cells")
    except csv.Error as error:
        raise ValueError(f"Row {number + 1} cannot be split ({error}): check its quotes.") from None
    return pd.DataFrame([*rows.values()], pd.Index(rows, int), sorted(places), dtype=object)


def _check_size(size: int, most: int, unit: str) -> None:
    if size > most:
        raise ValueError(f"The file is over {most:,} {unit}: save the table on its own.")


def _frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame's headers and rows. A named index counts as a column."""
    _check_size(frame.size, MAX_CELLS, "cells")
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headers = [" ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.columns]
    values = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return _grid([[UNNAMED.sub("", str(header)) for header in headers], *values])


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        if encoding:
            return data.decode(encoding)
        # A table is mostly digits and marks, so no limit is set on how unlike prose it may look.
        return str(from_bytes(data, cp_isolation=ENCODINGS, threshold=math.inf)[0])
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}: "
            "save it as CSV UTF-8, or name its encoding, as in encoding='mac_roman'."
        ) from error


def _sheets(data: bytes, sheet: str | None) -> Grids:
    names, hidden, found = [], [], {}
    try:
        for name, visible, rows in _xls(data) if data.startswith(OLD_WORKBOOK) else _zipped(data):
            names.append(name)
            if not visible and sheet is None:
                hidden.append(name)
            if sheet in (None, name):
                found[name] = _grid(rows)
    except Exception as error:  # each library has errors of its own
        raise ValueError(f"The workbook cannot be read: save it as .xlsx. {error}") from error
    if not found:
        raise ValueError(f"sheet is {sheet!r}: choose from {names}.")
    return Grids(found, hidden=tuple(hidden))


def _shown(value: Any, number_format: str | None) -> object:
    """A percentage as the text that its author sees, so that it is never read as tonnes."""
    percent = re.search("(?<!_)%", number_format or "")  # "_%" is a space as wide as the sign
    return f"{100 * value:g}%" if percent and isinstance(value, Real) and value else value


def _zipped(data: bytes) -> Book:
    archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(part.file_size for part in archive.filelist)
    _check_size(unpacked, MAX_UNPACKED_BYTES, "bytes when unpacked")
    if "content.xml" in archive.namelist():
        return _ods(data)
    asks = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    return _xlsx(data, asks_to_calculate=bool(asks))


def _xlsx(data: bytes, asks_to_calculate: bool) -> Book:
    from openpyxl import load_workbook

    def value(result: Any, written: Any) -> object:
        """A library saves a formula with no result, or with 0 and a request to calculate."""
        has_none = result.value is None and result.data_type == "n"
        if written.data_type == "f" and (has_none or (asks_to_calculate and not result.value)):
            return UNCALCULATED
        return _shown(result.value, result.number_format)

    results = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = load_workbook(io.BytesIO(data), read_only=True)
    for sheets in zip(results.worksheets, formulas.worksheets, strict=True):
        for sheet in sheets:
            sheet.reset_dimensions()  # the stated size counts cells that are only formatted
        rows = (map(value, *row) for row in zip(*sheets, strict=True))
        yield sheet.title, sheet.sheet_state == "visible", rows


def _xls(data: bytes) -> Book:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> object:
        """The format stores dates, truth values and errors as numbers, which they are not."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _shown(int(cell.value) if whole else cell.value, number_format)

    for sheet in book.sheets():
        yield sheet.name, not sheet.visibility, (map(value, row) for row in sheet)


def _ods(data: bytes) -> Book:
    import odfdo

    def value(cell: Any) -> object:
        found = float(cell.value) if isinstance(cell.value, Decimal) else cell.value
        if cell.formula and found is None:
            return UNCALCULATED
        return _shown(found, "%") if cell.type == "percentage" else found

    document = odfdo.Document(io.BytesIO(data))
    for table in document.body.tables:
        table.rstrip(aggressive=True)  # cells that are only formatted
        _check_size(table.width * table.height, MAX_CELLS, "cells")
        rows = (map(value, row.cells) for row in table.iter_rows())
        yield str(table.name), document.get_table_displayed(table), rows
