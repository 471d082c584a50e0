"""Which rows of a grid are a header, and which field each of its columns holds."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..model import checks
from ..model.labels import YEAR
from .quantities import TONNES, UNITS, is_number
from .spreadsheet import CALCULATE, UNCALCULATED, Cell, cleaned

YEARLY = ("requirement", "free_credits")
YEAR_ALONE = rf"(?:fy)?({YEAR.pattern})"
OVER_WHAT_IS_OWED = r"|year|(covered|verified|compliance)?(emissions|obligations?|owed)"
# A table's fields, each with other words for it. A header is a row that has the first two: the
# label, which says whose row it is, and the amount that a total would add up.
Fields = Mapping[str, tuple[str, ...]]


class Header(NamedTuple):
    first: int  # the number of its first row, and of its last
    last: int
    titles: list[Cell]


def key(title: object, field: str = "") -> str:
    """A title without its case, its spacing and a unit in brackets that suits `field`."""
    words = str(title).casefold().removesuffix(".0")
    words = re.sub(rf"[(\[](?:{UNITS.get(field, TONNES)})[)\]]", "", words)
    return re.sub(r"[\s_.:*-]", "", words).replace("/", "per")


def _is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(YEAR_ALONE, key(cell)))


class Headers:
    """The titles to look for, given a table's fields and the user's `columns`."""

    def __init__(self, fields: Fields, columns: Mapping[str, Any]) -> None:
        checks.instance("columns", columns, Mapping)
        given = {field: title for field, title in columns.items() if title is not None}
        if not set(given) <= set(fields):  # the other way round, as DataFrame.rename has it
            given = {str(field): title for title, field in given.items()}
        if not set(given) <= set(fields):
            raise ValueError(f"columns is {columns!r}: map some of {[*fields]} to your headers.")
        named = {field: key(cleaned(title), field) for field, title in given.items()}
        if len(set(named.values())) < len(given):
            raise ValueError(f"columns is {columns!r}, which gives one header to two: map both.")
        self.given = given
        self.label, self.amount, *_ = fields
        self.ignored = {key(title) for title, field in columns.items() if field is None}
        taken = self.ignored | set(named.values())
        self.stems = {
            field: [stem for stem in map(key, (field, *others)) if stem not in taken]
            for field, others in fields.items()
        } | {field: [stem] for field, stem in named.items()}

    def _matches(self, titles: list[Cell], field: str) -> list[tuple[str, int]]:
        """The name and position of a field's column, or of its columns by year, in their order."""
        keys = [key(title, field) for title in titles]
        year = r"\(?(?:fy|year)?(\d{1,4})\)?"
        forms = ["{0}", "{0}{1}", "{1}{0}"] if field in YEARLY else ["{0}"]
        patterns = [form.format(re.escape(s), year) for s in self.stems[field] for form in forms]
        for pattern in [*patterns, YEAR_ALONE] if field == "requirement" else patterns:
            found = [(m, i) for i, each in enumerate(keys) if (m := re.fullmatch(pattern, each))]
            by_year = sorted((int(match[1]), i) for match, i in found if match.groups())
            if found:
                return [(f"{field} {y}", i) for y, i in by_year] or [(field, i) for _, i in found]
        return []

    def columns(self, titles: list[Cell]) -> list[tuple[str, int]]:
        """The name and position of each column that holds a field."""
        return [match for field in self.stems for match in self._matches(titles, field)]

    def places(self, titles: list[Cell]) -> dict[str, int]:
        """The same, by name. A field that the user named must be there, and none twice."""
        if UNCALCULATED in titles:
            raise ValueError(f"In the header, {CALCULATE}")
        places: dict[str, int] = {}
        for name, place in self.columns(titles):
            if places.setdefault(name, place) != place:
                raise ValueError(
                    f"The header has more than one column {name!r}: rename or drop one."
                )
        if missing := self.given.keys() - {name.split()[0] for name in places}:
            raise ValueError(self.no_column(titles, min(missing)))
        return places

    def no_column(self, titles: list[Cell], field: str) -> str:
        if not self.stems[field]:
            return f"columns sets {field!r} aside, or gives one header to two: name its header."
        there = [title for title in titles if title != ""]
        return (
            f"There is no column {self.given.get(field, field)!r} among {there!r:.400}. Add it, in "
            f"tonnes or dollars, or name yours with columns={{{field!r}: 'its header'}}."
        )

    def is_whole(self, titles: list[Cell]) -> bool:
        return all(self._matches(titles, field) for field in (self.label, self.amount))

    def likeness(self, cells: list[Cell]) -> tuple[bool, int]:
        """How like a header a row is: whether it has the two fields, and its cells of words."""
        titles = [cleaned(cell) for cell in cells]
        return self.is_whole(titles), sum(title != "" and not is_number(title) for title in titles)

    def find(self, grid: pd.DataFrame) -> Iterator[Header]:
        """Each row that titles the label. A row of years makes one with the words above it."""
        empty, labels = [""] * grid.shape[1], self.stems[self.label]
        rows = dict(zip(grid.index, grid.to_numpy(na_value="").tolist(), strict=True))
        last, first_label = 0, None
        for before, number, after in zip([0, *rows], rows, [*rows, 0][1:], strict=False):
            above, row, below = rows.get(before, empty), rows[number], rows.get(after, empty)
            if number <= last or not any(key(cell) in labels for cell in row):
                continue
            label = self._matches(row, self.label)[0][1]
            if first_label not in (None, label) and any(map(is_number, row)):
                continue  # data, such as "Mill, Facility, 2026"
            years = [_is_year(cell) for cell in below if is_number(cell) or _is_year(cell)]
            if years and all(years) and key(below[label]) in ("", "year", *labels):
                header = Header(number, after, self._join(row, below, True))
            elif any(map(_is_year, row)):
                corner = str(above[label])  # where a title begins, or a line such as "Status:"
                is_heading = not corner or (before == number - 1 and not corner.endswith(":"))
                header = Header(number, number, self._join(above, row, is_heading))
            else:
                header = Header(number, number, row)
            header.titles[label] = row[label]
            yield header
            if self.is_whole(header.titles):
                last, first_label = header.last, label

    def _join(self, upper: list[Cell], lower: list[Cell], is_heading: bool) -> list[Cell]:
        """Words reach rightward over the years below them, as a merged cell does.

        Those of a heading do so even if they name no field, so that the years under "Allocation"
        are not taken for requirements.
        """
        titles: list[Cell] = []
        reaching: Cell = ""
        heads_years = False
        for top, bottom in zip(upper, lower, strict=True):
            if top != "":
                reaching = top
                is_other = not re.fullmatch(OVER_WHAT_IS_OWED, key(top))
                heads_years = is_heading and _is_year(bottom) and is_other
            title = f"{reaching} {bottom}"
            if not _is_year(bottom):
                titles.append(bottom if self.columns([bottom]) else top or bottom)
            else:
                titles.append(title if heads_years or self.columns([title]) else bottom)
        return titles
