"""`read_firms`: from a spreadsheet to firms, with nothing misread in silence."""

import math
import re
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

from ..model import checks
from ..model.market import Firm
from .spreadsheet import Grid, Row, Table, grids, readings, text

REQUIRED = ("name", "requirement", "project_size", "project_cost")
# Each optional column, and the headers that are too like it to be ignored.
OPTIONAL = {
    "count": r"^counts?\b",
    "opening_stock": r"open\w*\W*sto|^stock$",
    "requirement_volatility": r"volat",
}
FIELDS = (*REQUIRED, *OPTIONAL)

# Units that change no number. "kt" and "$ million" are left out on purpose.
_TONNES = r"(?:t|tonnes?) ?(?:co[2₂] ?e)?|credits?"
_UNIT = rf"(?:{_TONNES}|\$|dollars|cad|usd)"
_TOTAL = r"\b(?:(?:sub)?totals?|totaux|sum|summe|gesamt|all firms|^all$|overall|average|mean)\b"

Record = dict[str, Any]  # a row's cells by field, and its number under "row"


def read_firms(
    source: Table,
    columns: Mapping[str, str | None] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[Firm, ...]:
    """Read firms from a CSV file, an Excel workbook or a DataFrame.

    The columns are name, requirement, project_size and project_cost (dollars for one project),
    and optionally count, opening_stock and requirement_volatility. A count of 2 makes "Name 1"
    and "Name 2". Titles, empty rows, other columns and a totals row that adds up are skipped.

    Args:
        source: A path, an open file or a DataFrame.
        columns: Your header for each column that has another: `{"requirement": "Tonnes owed"}`.
            None in place of a header ignores an optional column.
        decimal: "." or ",", which settles what "1,250" means. By default the table's other
            numbers settle it, and commas between cells count as evidence for ".".
        encoding: For text that is not UTF-8, UTF-16 or Windows-1252.
        sheet: The sheet's name, when more than one holds firms.

    Raises:
        ValueError: Something is missing or ambiguous. The message gives the row and the column.
    """
    checks.choice("decimal", decimal, (".", ",", None))
    headers = _headers({} if columns is None else columns)
    grid, top = _find_header(grids(source, encoding, sheet), headers)
    records = _records(grid, top, _places(grid.rows[top][1], headers, columns or {}))
    _read_numbers(records, decimal, grid.separator)
    firms: dict[str, tuple[Firm, Any]] = {}
    for record in _without_totals(records):
        for firm in _firms(record):
            if firm.name in firms:
                cause = f"{firm.name!r} is in row {firms[firm.name][1]} too: rename or delete one."
                raise _error(record, "name", cause)
            firms[firm.name] = firm, record["row"]
    checks.whole("The number of firms below the header", len(firms), 1, checks.MAX_FIRMS)
    return tuple(firm for firm, _ in firms.values())


def _error(record: Record, field: str, cause: str) -> ValueError:
    return ValueError(f"Row {record['row']}, column {field}: {cause}")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _key(header: object) -> str:
    """A header without its case, its spacing and a harmless unit in brackets."""
    return re.sub(rf"[(\[]{_UNIT}[)\]]$|[\s_.:*-]", "", text(header).casefold())


def _headers(columns: Mapping[str, Any]) -> dict[str, str]:
    """The header to look for, for each field."""
    checks.instance("columns", columns, Mapping)
    if not set(columns) <= set(FIELDS):  # the other way round, as DataFrame.rename has it
        if not all(field in FIELDS for field in columns.values()):
            raise ValueError(f"columns is {columns!r}: map some of {FIELDS} to your headers.")
        columns = {field: header for header, field in columns.items()}
    headers = {field: field for field in FIELDS} | dict(columns)
    headers = {f: header for f, header in headers.items() if header is not None or f in REQUIRED}
    if len(set(map(_key, headers.values()))) < len(headers):
        raise ValueError(f"columns is {columns!r}, which gives one header to two: map both.")
    return headers


def _find_header(candidates: list[Grid], headers: dict[str, str]) -> tuple[Grid, int]:
    """The grid, and the row of it, with the most required headers."""
    wanted = {_key(headers[field]) for field in REQUIRED}
    scored = [
        (len(wanted & set(map(_key, cells))), len(cells), grid, top)
        for grid in candidates
        for top, (_, cells) in enumerate(grid.rows[:100])
    ]
    if not scored:
        raise ValueError(f"The table is empty: give it the columns {', '.join(REQUIRED)}.")
    sheets = sorted({g.sheet for score, _, g, _ in scored if g.sheet and score == len(wanted)})
    if len(sheets) > 1:
        raise ValueError(f"The sheets {sheets} all hold firms: choose, as in sheet={sheets[0]!r}.")
    _, _, grid, top = max(scored, key=lambda found: found[:2])
    if grid.fault:
        raise ValueError(grid.fault)
    for row, cells in grid.rows[:top]:
        scale = re.search(r"(?i)\b(thousands|millions|kt|000s)\b", " ".join(map(text, cells)))
        if scale:
            _warn(f"Row {row} says {scale[0]!r}, but numbers are read as tonnes and dollars.")
    return grid, top


def _places(cells: list[Any], headers: dict[str, str], given: Mapping[str, Any]) -> dict[str, int]:
    """The position of each field in a row."""
    places, keys = {}, list(map(_key, cells))
    spare = [text(cell) for cell in cells if _key(cell) not in map(_key, headers.values())]
    for field, header in headers.items():
        if keys.count(_key(header)) > 1:
            raise ValueError(f"The header has more than one column {header!r}: rename or drop one.")
        if _key(header) in keys:
            places[field] = keys.index(_key(header))
        elif field in REQUIRED or header != field or field in given:
            raise ValueError(
                f"There is no column {header!r} among {list(map(text, cells))!r:.300}. Add it, in "
                f"tonnes or dollars, or name yours with columns={{{field!r}: 'your header'}}."
            )
        elif near := [cell for cell in spare if re.search(OPTIONAL[field], _words(cell))]:
            raise ValueError(
                f"The column {near[0]!r} may be {field}. Pass columns={{{field!r}: {near[0]!r}}} "
                f"to read its numbers as they stand, or columns={{{field!r}: None}} to ignore it."
            )
    return places


def _words(cell: str) -> str:
    return cell.casefold().replace("_", " ")


def _records(grid: Grid, top: int, places: dict[str, int]) -> list[Record]:
    """The rows below the header, less footnotes and a row of units."""
    width, body = len(grid.rows[top][1]), list[Row]()
    if len(grid.rows) - top > 2 * checks.MAX_FIRMS:
        raise ValueError(f"The table has too many rows: give at most {checks.MAX_FIRMS} firms.")
    for row, cells in grid.rows[top + 1 :]:
        first, *rest = filled = list(filter(None, map(text, cells)))
        note = re.match(r"(?i)#|```|(sources?|notes?) ?:", first) and not any(map(readings, rest))
        units = not body and all(re.fullmatch(rf"(?i)[(\[]?({_UNIT}|-)[)\]]?", c) for c in filled)
        if not note and not units:
            body.append((row, cells))
    even = len({len(cells) for _, cells in body}) == 1
    for row, cells in body:
        shape = f"Row {row} has {len(cells)} cells, and the header has {width}"
        if len(cells) > width and (not even or any(map(text, cells[width:]))):
            raise ValueError(f"{shape}: put quotes round any cell that holds {grid.separator!r}.")
        if max(places.values()) < len(cells) < width:
            _warn(f"{shape}: check that the missing ones are its last.")
    return [
        {"row": row, **{f: cells[i] if i < len(cells) else "" for f, i in places.items()}}
        for row, cells in body
    ]


def _read_numbers(records: list[Record], decimal: str | None, separator: str | None) -> None:
    """Turn the cells that hold numbers into floats, with one decimal mark for the whole table."""
    written = []
    for record in records:
        for field in [field for field in FIELDS[1:] if field in record]:
            cell = record[field]
            if isinstance(cell, Real) and not isinstance(cell, bool):
                record[field] = float(cell)
                continue
            unit = r"^\$ ?| ?\$$" if field == "project_cost" else rf"(?i) ?({_TONNES})$"
            record[field] = text(cell)
            if meanings := readings(re.sub(unit, "", record[field])):
                written.append((record, field, meanings))
    evidence = [next(iter(meanings)) for _, _, meanings in written if len(meanings) == 1]
    marks = {decimal} if decimal else set(evidence) | ({"."} if separator == "," else set())
    mark = decimal or max(".,", key=evidence.count)
    for record, field, meanings in written:
        cell = record[field]
        if mark not in meanings:
            cause = "decimal= says" if decimal else "other numbers show"
            raise _error(record, field, f"{cause} that the decimal mark is {mark!r}, so {cell!r} "
                         "is not a number: write every number the same way.")  # fmt: skip
        if len(set(meanings.values())) > 1 and len(marks) != 1:
            raise _error(record, field, f"{cell!r} is {meanings['.']:g} with decimal='.' and "
                         f"{meanings[',']:g} with decimal=',': pass one of the two.")  # fmt: skip
        record[field] = meanings[mark]


def _adds_up(record: Record, others: list[Record], field: str) -> bool:
    """Whether a cell is the sum of its column in `others`, plain or weighted by their counts."""
    try:
        sums = [sum(r[field] * float(r.get(key) or 1) for r in others) for key in ("", "count")]
        return bool(others) and any(math.isclose(record[field], s, rel_tol=1e-3) for s in sums)
    except (TypeError, ValueError):  # a cell that is not a number is reported later
        return False


def _without_totals(records: list[Record]) -> list[Record]:
    """Drop the rows that are named like totals and add up. Speak up about those that do one."""
    named = [bool(re.search(f"^$|{_TOTAL}", _words(text(r["name"])))) for r in records]
    kept: list[Record] = []
    block = 0  # where the rows since the last subtotal begin
    for i, record in enumerate(records):
        name = text(record["name"])
        below = [r for r, total in zip(records[i + 1 :], named[i + 1 :], strict=True) if not total]
        groups = [kept, kept[block:], kept + below]
        bare = re.fullmatch(rf"(grand |sub.)?{_TOTAL}\W*", _words(name))
        sums = [_adds_up(record, g, "requirement") for g in groups if bare or len(g) > 1]
        if named[i] and any(sums):
            if not bare:
                _warn(f"Row {record['row']}, {name!r}, is the sum of other rows, and is left out.")
            block = len(kept)
            continue
        if bare and any(isinstance(r["requirement"], str) for r in kept + below):
            continue  # that cell is the fault, and is reported as such
        if bare:
            raise _error(record, "name", f"{name!r} looks like a total, but is not the sum of the "
                         "rows: delete the row, or give the firm its full name.")  # fmt: skip
        adds = len(groups[2]) > 1 and all(_adds_up(record, groups[2], f) for f in REQUIRED[1:])
        if name and (named[i] or adds):
            _warn(f"Row {record['row']}, {name!r}, is read as a firm. If it is a total, delete it.")
        kept.append(record)
    return kept


def _firms(record: Record) -> list[Firm]:
    """The firms of one row."""
    name, values = text(record["name"]), {}
    if name in ("", "#ERROR"):
        raise _error(record, "name", "the name is missing: write it, or delete the row.")
    for field in [field for field in FIELDS[1:] if field in record]:
        cell = record[field]
        if cell == "" and field in OPTIONAL:
            default = int(field == "count")
            _warn(f"Row {record['row']}, column {field}: the empty cell is read as {default}.")
        elif isinstance(cell, str):
            cause = f"{cell!r:.80} is not a number" if cell else "the cell is empty"
            raise _error(record, field, f"{cause}: write a plain number, or 0 for none.")
        else:
            values[field] = checks.number(f"Row {record['row']}, column {field}: the value", cell)
    count = values.pop("count", 1.0)
    if not count.is_integer() or not 1 <= count <= checks.MAX_FIRMS:
        raise _error(record, "count", f"{count:g} is not a whole number, 1 to {checks.MAX_FIRMS}.")
    names = [name] if count == 1 else [f"{name} {i + 1}" for i in range(int(count))]
    return [Firm(name=each, **values) for each in names]
