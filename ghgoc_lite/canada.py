"""Canada's schedule of charges, as a preset for `Market.penalty`."""

from .model import checks

_FIRST_YEAR, _LAST_YEAR = 2019, 2030
_CHARGES = (20, 30, 40, 50, 65, 80, 95, 110, 125, 140, 155, 170)


def canada_charges(first_year: int, last_year: int) -> tuple[float, ...]:
    """Canada's excess emissions charge, in Canadian dollars a tonne, for each year, ends included.

    `canada_charges(2028, 2030)` is `(140.0, 155.0, 170.0)`, the penalty of a three-period market.

    The source is Schedule 4 of the Greenhouse Gas Pollution Pricing Act, as amended by
    SOR/2022-211. Every figure was checked against the Department of Justice's consolidation,
    current to 31 March 2026 (github.com/justicecanada/laws-lois-xml, eng/acts/G-11.55.xml).
    A lower path was reported in May 2026. Neither its figures nor a later amendment of the
    Schedule has been confirmed, so check the law in force before you rely on a year after 2025.
    """
    first = checks.whole("first_year", first_year, _FIRST_YEAR, _LAST_YEAR)
    last = checks.whole("last_year", last_year, first, _LAST_YEAR)
    return tuple(float(_CHARGES[year - _FIRST_YEAR]) for year in range(first, last + 1))
