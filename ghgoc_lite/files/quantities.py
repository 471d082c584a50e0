"""Numbers as people write them, with their units."""

import re
from collections.abc import Iterable

from .spreadsheet import Cell

# Units that change no number.
TONNES = r"(?:(?:t|tonnes?) ?(?:co[2₂] ?e)?|credits?)"
DOLLARS = r"(?:\$|dollars|cad|usd)"
PER = r" ?(?:/|per|a) ?"
A_YEAR = rf"(?:{PER}(?:year|yr|y|a))?"
UNITS = {  # of each field that is not plainly in tonnes
    **dict.fromkeys(("requirement", "free_credits", "capacity"), TONNES + A_YEAR),
    "project_cost": DOLLARS,
    "friction": f"{DOLLARS}|{TONNES}",
    **dict.fromkeys(("cost", "cost_per_tonne", "capital"), f"{DOLLARS}?(?:{PER}{TONNES}{A_YEAR})?"),
    "life": "years?",
}
UNIT_CELL = re.compile(rf"(?i)[(\[]?({'|'.join([TONNES, *UNITS.values()])}|-)[)\]]?")
PLAIN_UNIT = re.compile(rf"(?i)[(\[]({TONNES}|{DOLLARS})[)\]]")  # in a header
OTHER_UNIT = re.compile(
    r"""(?imx) \b( (hundred|thousand|[mb]illion|1?,?000)s | milliers | mio | tsd | percent(?=\))
    | (kilo|mega|giga)[\ -]?(ton(ne)?|gram)s? | [km](ton(ne)?s?|tpa) | kt | mmt | pounds | lbs
    | (short|long|us|imperial)\ tons? | tons\ \(short | (?-i:[GT]g|Gt|tC|Mt(?!\.?\ [A-Z][a-z]))
    | ([kgt]g|[kmg]t|mmt)[\ _-]?(of\ )?co[2₂]\w* | (?<=in\ )(mt|kg) | x\ ?1[\ ,.]?000
    | (thousand|[mb]illion|[mb]n|m|1e[36]|10\^?[36³⁶]
       | (?<![\d,.])(?<!\d\ )(1[\ ,.]?)?000([\ ,.]?000)?)
      \ (of\ )?(metric\ )?(tonnes|tons|t|tco[2₂]\w*|credits|allowances|dollars)
    | ton(ne)?s\ of\ carbon(?![\ -](dioxide|credit|offset)) )\b
    | ['’$]000\b | [(\[](mt|kg|%)[)\]] | (?<=[a-z]\ )%$
    | \b[km]\$ | \$\ ?(thousand|[mb]illion|[km]\b|[mb]n\b)"""
)
ANY_UNIT = re.compile(r"^[$€£] ?|( ?[$€£%]| [^\W\d]\S*)$")
DASH = re.compile(r"[-–—−]")  # an accountant's zero


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """A number with this decimal mark. The other mark, a space or ' may group its thousands."""
    grouped = rf"[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*"
    plain = rf"(?=[{mark}]?\d)(?:{grouped}|\d*)(?:[{mark}]\d*)?"
    scientific = rf"\d+(?:[{mark}]\d+)?[eE][-+]?\d+"
    return re.compile(rf"[-+−]?(?:{plain}|{scientific})")


NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
TO_PYTHON = {".": str.maketrans("−", "-", ", '’"), ",": str.maketrans(",−", ".-", ". '’")}


def readings(written: str) -> dict[str, float]:
    """What a number means under each decimal mark that fits it: "1,250" has two meanings."""
    fitting = [mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(written)]
    return {mark: float(written.translate(TO_PYTHON[mark])) for mark in fitting}


def unit_of(column: str) -> str:
    """The pattern of the units that suit a field, or one year of it, as in "requirement 2026"."""
    return UNITS.get(column.partition(" ")[0], TONNES)


def meanings(cell: Cell, column: str) -> dict[str, float]:
    """The readings of a cell, which may have a unit that suits its column, as in "$45/t"."""
    if not isinstance(cell, str) or cell.isdecimal():
        return dict.fromkeys(NUMBERS, float(cell))
    signed = re.sub(r"^\((.+)\)$", r"-\1", cell)  # an accountant's minus
    unit_last = re.sub(r"^([-−]?)\$ ?(.*[-\d]\.?) ?", r"\1\2$", signed)
    written = re.sub(rf"(?i) ?(?:{unit_of(column)})$", "", unit_last)
    return readings("0" if DASH.fullmatch(written) else written)


def are_all(cells: Iterable[Cell], pattern: re.Pattern[str]) -> bool:
    """Whether each cell is empty or fits the pattern."""
    return all(cell == "" or pattern.fullmatch(str(cell)) for cell in cells)


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a number, in any unit."""
    return not isinstance(cell, str) or cell.isdecimal() or bool(readings(ANY_UNIT.sub("", cell)))
