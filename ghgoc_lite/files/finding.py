"""Find the one table that a source could mean, or name the argument that decides."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..model import checks
from .headers import Fields, Header, Headers, key
from .quantities import OTHER_UNIT, UNIT_CELL, is_number, meanings
from .spreadsheet import HEADER_DEPTH, UNCALCULATED, Source, grids
from .table import CHOOSE_ROWS, Table
from .totals import SURELY_A_TOTAL, is_closing, is_named

NOTE = re.compile(r"(?i)#(?!(n/a|uncalculated|\S+[!?])$)|```|[*†]+ |(sources?|notes?) ?:")


def find_table(
    source: Source,
    fields: Fields,
    columns: Mapping[str, Any] | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    rows: tuple[int, int] | None,
) -> Table:
    """The table, without its titles and notes. `read_firms` describes the arguments."""
    checks.choice("decimal", decimal, (".", ",", None))
    labels = ["of headers", *source.index] if isinstance(source, pd.DataFrame) else []
    if rows is not None and (labels or np.shape(rows) != (2,)):
        raise ValueError(f"rows is {rows!r}: give (header, last), and only for a file.")
    ends = [] if rows is None else [checks.whole("rows", number, 1, 10**9) for number in rows]
    first, last = ends or (None, None)
    headers = Headers(fields, {} if columns is None else columns)
    sheets, separator = grids(source, encoding, sheet, headers.likeness)
    sheet, header = _only_header({name: s.loc[first:last] for name, s in sheets.items()}, headers)
    whole, places = sheets[sheet], headers.places(header.titles)
    filled = pd.DataFrame(whole.to_numpy(na_value=""), whole.index, dtype=object)
    grid = filled.loc[first:last]
    cells = grid.iloc[:, [*places.values()]].set_axis([*places], axis=1)
    table = Table(headers, header.titles, cells, dict(enumerate(labels, 1)), bool(ends), doubts=[])

    _keep_body(table, grid, header)
    if separator:
        _check_widths(table, grid, whole.count(axis=1), header, separator)
    _doubt_columns(table, grid.loc[table.cells.index], set(places.values()))
    _doubt_units(table, sheet, filled, header)
    table.read_numbers(decimal, separator)
    return table


def _only_header(sheets: dict[str, pd.DataFrame], headers: Headers) -> tuple[str, Header]:
    found = [(name, header) for name, grid in sheets.items() for header in headers.find(grid)]
    whole = [(name, header) for name, header in found if headers.is_whole(header.titles)]
    if len(names := sorted({name for name, _ in whole})) > 1:
        raise ValueError(f"The sheets {names} each hold a table: choose one with sheet=.")
    if len(whole) > 1:
        first, second, *_ = (header.first for _, header in whole)
        raise ValueError(
            f"Rows {first} and {second} are both headers: make the tables one, or choose, as in "
            f"rows=({first}, {second - 1})."
        )
    if whole:
        return whole[0]
    tops = [[*row] for grid in sheets.values() for row in grid[:HEADER_DEPTH].to_numpy(na_value="")]
    if not tops:
        raise ValueError("The table is empty, or its sheet is hidden and must be named by sheet=.")
    titles = max([header.titles for _, header in found] or tops, key=headers.likeness)
    missing = headers.no_column(titles, headers.amount if found else headers.label)
    looked = f"The sheets {[*sheets]!r:.300} were searched; sheet= chooses one, even if hidden. "
    raise ValueError(missing if "" in sheets else looked + missing)


def _keep_body(table: Table, grid: pd.DataFrame, header: Header) -> None:
    """Leave out titles, notes and the footer. Any other row is data, even with no amounts.

    A footer has no amounts, and follows a total or, if it is only words, an empty row.
    """
    lines = pd.Series([line[line != ""] for line in grid.to_numpy(object)], grid.index)
    rows, written = grid.index.to_series(), table.cells != ""  # the label's column is the first
    numbered = lines.map(lambda line: any(map(is_number, line)))
    only_words = ~numbered & (~written.iloc[:, 1:].any(axis=1) | (lines.map(len) == 1))
    opening = lines.map(lambda line: str(line[0]))
    notes = ~numbered & (opening.map(NOTE.match).notna() | ~written.any(axis=1))
    notes |= only_words & table.labels.map(OTHER_UNIT.search).notna()
    for row in rows[rows > header.last].head(1):
        notes[row] |= all(UNIT_CELL.fullmatch(str(cell)) for cell in lines[row])
    total_aside = ~written.iloc[:, 0] & is_named(opening, SURELY_A_TOTAL)  # as under "ID"
    table.cells[table.headers.label] = table.labels.mask(total_aside, opening)

    data = (rows > header.last) & ~notes
    has_amount = table.amounts.map(meanings, column=table.headers.amount).any(axis=1)
    has_amount |= table.amounts.eq(UNCALCULATED).any(axis=1)
    last = max(header.last, rows[has_amount].max())
    closed = rows > rows[data & (rows >= last) & is_closing(table.labels, data & has_amount)].min()
    parted = ((rows > last) & (rows.diff() > 1)).cummax()
    footer = closed | parted & only_words
    outside = footer | (rows < header.first)
    table.doubt(outside & numbered, "holds a number, but is not in the table, and is left out.")
    table.doubt(footer & ~numbered & ~notes, "has no numbers, and is left out.")
    body = data & ~footer
    if not body.any():
        raise ValueError("The number of rows below the header is 0: give one for each firm.")
    table.keep(body)


def _check_widths(
    table: Table, grid: pd.DataFrame, widths: pd.Series, header: Header, separator: str
) -> None:
    """In text, a row with too many or too few separators may have its cells in wrong columns."""
    width, widths = widths.loc[header.first : header.last].max(), widths[table.cells.index]
    beyond = grid.loc[table.cells.index, width:] != ""
    spills = beyond.any(axis=1) if widths.nunique() == 1 else widths > width  # all may end in ","
    remedy = f"put quotes round any cell that holds {separator!r}. {CHOOSE_ROWS}"
    table.refuse(spills, f"has more cells than the header's {width}: {remedy}")
    remedy = "check that the missing ones are its last."
    table.doubt(widths < width, f"has fewer cells than the header's {width}: {remedy}")


def _doubt_units(table: Table, sheet: str, grid: pd.DataFrame, header: Header) -> None:
    """Doubt another unit in the sheet's name, round the table, or in a column of units."""
    around: dict[Any, Any] = dict(grid.drop(table.cells.index).T)
    around[header.last] = [header.titles[i] for _, i in table.headers.columns(header.titles)]
    texts = {f"Row {table.index.get(row, row)}": words for row, words in around.items()}
    texts["The sheet's name"] = [sheet]
    for title, place in zip(header.titles, grid, strict=True):
        if key(title).startswith(("unit", "uom")) and key(title) not in table.headers.ignored:
            texts[f"The column {title!r}"] = grid[place].unique()
    for where, words in texts.items():
        if unit := OTHER_UNIT.search(" ".join(map(str, words))):
            table.doubts.append(f"{where} says {unit[0]!r}, but all is read as tonnes and dollars.")


def _doubt_columns(table: Table, body: pd.DataFrame, read: set[int]) -> None:
    """Doubt numbers that are not read."""
    counting = [str(number) for number in range(len(body) + 1)]
    unread = []
    for place, (title, cells) in enumerate(zip(table.titles, body.to_numpy().T, strict=True)):
        is_index = title == "" and [*map(str, cells)] in (counting[:-1], counting[1:])
        wanted = place not in read and key(title) not in table.headers.ignored and not is_index
        if wanted and any(map(is_number, cells)):
            unread.append(title or f"column {place + 1}")
    if unread:
        table.doubts.append(
            f"These columns hold numbers, and are not read: {unread}. To read one, name its field "
            f"in columns=; columns={{{unread[0]!r}: None}} sets it aside."
        )
