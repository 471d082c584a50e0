"""Cells and numbers out of a file as people save it. Nothing here knows what a firm is."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from typing import IO, Any, NamedTuple

import pandas as pd

# Far above any table of 256 firms, and small enough to refuse the wrong file at once.
MAX_BYTES = 2_000_000
MAX_CELLS = 1_000_000

Table = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame
Row = tuple[Any, list[Any]]  # the row's number as its author sees it, and its cells


class Grid(NamedTuple):
    """One way to read a source: a sheet of a workbook, or a text split at one separator."""

    rows: list[Row]  # without the empty ones
    sheet: str | None = None
    separator: str | None = None
    fault: str | None = None  # why the rows stop early


def text(cell: object) -> str:
    """A cell as one line, without the invisible characters that copying leaves behind."""
    visible = re.sub("[\0\u200b\ufeff]", "", str(cell))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def grids(source: Table, encoding: str | None, sheet: str | None) -> list[Grid]:
    """Every way to read `source`. The caller keeps the one in which it finds its header."""
    if isinstance(source, pd.DataFrame):
        _check_cells(source.size)
        frame = source.reset_index(allow_duplicates=True) if source.index.name else source
        cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
        rows = [("of headers", list(frame.columns)), *zip(source.index, cells, strict=True)]
        return [Grid(_filled(rows))]
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            return grids(file, encoding, sheet)
    if not hasattr(source, "read"):
        raise ValueError(f"source is {source!r:.80}: give a path, an open file or a DataFrame.")
    data = source.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"The file is over {MAX_BYTES:,} bytes: save the firms on their own.")
    if isinstance(data, bytes) and data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return _sheets(data, sheet)
    content = data if isinstance(data, str) else _decode(data, encoding)
    return [_split(content.lstrip("\ufeff"), separator) for separator in ",;\t|"]


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"The table is over {MAX_CELLS:,} cells: save the firms on their own.")


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(map(text, row[1]))]


def _sheets(data: bytes, sheet: str | None) -> list[Grid]:
    try:
        zipped = data.startswith(b"PK")
        if zipped:  # a small workbook can unpack to a huge one; a cell takes about 20 bytes
            _check_cells(sum(p.file_size for p in zipfile.ZipFile(io.BytesIO(data)).filelist) // 20)
        with pd.ExcelFile(io.BytesIO(data)) as book:
            if sheet is not None and sheet not in book.sheet_names:
                raise ValueError(f"sheet is {sheet!r}: choose from {book.sheet_names}.")
            found = []
            for name in book.sheet_names if sheet is None else [sheet]:
                if zipped:  # and one stray cell can make pandas fill in a million rows
                    _check_cells((book.book[name].max_row or 0) * (book.book[name].max_column or 0))
                frame = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                cells = frame.where(frame.notna(), "#ERROR").to_numpy().tolist()
                found.append(Grid(_filled(list(enumerate(cells, 1))), sheet=str(name)))
            return found
    except Exception as error:  # each library beneath pandas has errors of its own
        raise ValueError(
            f"The workbook cannot be read as it is; .xlsx and CSV work best. {error}"
        ) from error


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is None and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    elif encoding is None and data[:40].count(0) > 10:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            content = data.decode(attempt)
        except (UnicodeError, LookupError):
            continue
        # Almost any bytes decode as Windows-1252, but other alphabets come out as debris.
        debris = re.search(r"\w*([À-ÿ]{3}|[ƒˆŠŽšžŸ‚†‡‰£¥¹¼½¾Ã×÷Þþ][^\W\d])\w*", content)
        if debris and not encoding and attempt == "cp1252":
            message = f"Read as Windows-1252, the file has {debris[0]!r}. If wrong, pass encoding=."
            warnings.warn(message, stacklevel=5)
        return content
    raise ValueError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}: "
        "save it as CSV UTF-8, or name its encoding, as in encoding='mac_roman'."
    )


def _split(content: str, separator: str) -> Grid:
    # pandas pads short rows and forgives an open quote, and either can hide a misread.
    lines = io.StringIO(content, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    fault = None
    try:
        rows.extend(enumerate(reader, 1))
    except csv.Error as error:
        fault = f"Row {len(rows) + 1} cannot be split into cells ({error}): check its quotes."
    return Grid(_filled(rows), separator=separator, fault=fault)


def readings(written: str) -> dict[str, float]:
    """What a number means under each decimal mark that fits it: "1,250" has two meanings."""
    found = {}
    for mark, other in (".,", ",."):
        grouped = rf"[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*"
        if re.fullmatch(rf"[-+]?(?=[{mark}]?\d)(?:{grouped}|\d*)(?:[{mark}]\d*)?", written) or (
            re.fullmatch(rf"[-+]?\d+(?:[{mark}]\d+)?[eE][-+]?\d+", written)
        ):
            found[mark] = float(re.sub(f"[{other} '’]", "", written).replace(mark, "."))
    return found
