"""Numbers as people write them, with their units."""

import re

from .spreadsheet import Cell

# Units that change no number.
TONNES = r"(?:(?:t|tonnes?) ?(?:co[2₂] ?e)?|credits?)"
DOLLARS = r"(?:\$|dollars|cad|usd)"
PER = r" ?(?:/|per|a) ?"
A_YEAR = rf"(?:{PER}(?:year|yr|y|a))?"
UNITS = {  # of each field that is not plainly in tonnes
    **dict.fromkeys(("requirement", "free_credits", "capacity"), TONNES + A_YEAR),
    **dict.fromkeys(("project_cost", "friction"), DOLLARS),
    **dict.fromkeys(("cost", "cost_per_tonne", "capital"), f"{DOLLARS}?(?:{PER}{TONNES}{A_YEAR})?"),
    "life": "years?",
}
UNIT_CELL = re.compile(rf"(?i)[(\[]?({'|'.join([TONNES, *UNITS.values()])}|-)[)\]]?")
OTHER_UNIT = re.compile(
    r"""(?ix) \b( thousands | [mb]illions | 000s | (kilo|mega|giga)[\ -]?(ton(ne)?|gram)s?
    | (short|long|us|imperial)\ tons? | pounds | lbs | kt | mmt | (?<=in\ )(mt|kg) | (?-i:[GT]g|Gt)
    | ([kgt]g|[kmg]t|mmt)[\ _-]?(of\ )?co[2₂]\w*
    | (thousand|[mb]illion|(?<![\d,.])(?<!\d\ )(1[\ ,.]?)?000([\ ,.]?000)?|10\^?[36³⁶])
      \ (of\ )?(metric\ )?(tonnes|tons|t|tco[2₂]\w*|credits|dollars) )\b
    | ['’$]000\b | [(\[](mt|kg|%|\$\ ?[km]|[km]\$)[)\]] | \$\ ?(thousand|[mb]illion)"""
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


def meanings(cell: Cell, column: str) -> dict[str, float]:
    """The readings of a cell, which may have a unit that suits its column, as in "$45/t"."""
    if not isinstance(cell, str) or cell.isdecimal():
        return dict.fromkeys(NUMBERS, float(cell))
    signed = re.sub(r"^\((.+)\)$", r"-\1", cell)  # an accountant's minus
    unit_last = re.sub(r"^([-−]?)\$ ?(.*[-\d]\.?) ?", r"\1\2$", signed)
    written = re.sub(rf"(?i) ?(?:{UNITS.get(column.split()[0], TONNES)})$", "", unit_last)
    return readings("0" if DASH.fullmatch(written) else written)


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a number, in any unit."""
    return not isinstance(cell, str) or cell.isdecimal() or bool(readings(ANY_UNIT.sub("", cell)))
