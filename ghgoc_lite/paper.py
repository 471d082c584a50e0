"""The two experiments of Welsh, Grover and Jaimungal, and the tables that they published."""

import pandas as pd

from .model import checks
from .model.market import Firm, Market

_NAMES = ("One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight")

# Mean P&L, tail P&L, credits traded and credits generated, by the number of firms.
_PUBLISHED = {
    4: (
        (-2091.73, -2349.78, -28.82, 48.68),
        (-2131.59, -2227.33, 12.79, 0.00),
        (-2023.26, -2118.75, 16.02, 0.00),
        (-1932.48, -2047.87, 0.18, 24.00),
    ),
    8: (
        (-2706.16, -3537.54, -11.53, 71.61),
        (-2709.79, -3545.89, -11.53, 71.49),
        (-1910.43, -2607.97, -12.47, 61.94),
        (-1694.08, -2430.13, 10.57, 47.02),
        (-1746.38, -1766.57, 7.92, 0.00),
        (-1746.38, -1766.57, 7.92, 0.00),
        (-832.82, -848.81, 4.50, 0.00),
        (-832.82, -848.81, 4.50, 0.00),
    ),
}


def _firms(requirements: tuple[float, ...], sizes: tuple[float, ...]) -> tuple[Firm, ...]:
    """In both experiments a credit costs exactly the $50 penalty to make."""
    rows = zip(requirements, sizes, _NAMES, strict=False)
    return tuple(Firm(owed, size, 50 * size, name) for owed, size, name in rows)


def four_firms() -> Market:
    """The paper's first market: equal requirements, and projects of four sizes."""
    return Market(_firms((25, 25, 25, 25), (2, 1.5, 1, 0.5)), friction=2, impact=0.5)


def eight_firms() -> Market:
    """The paper's second market: eight firms in five classes."""
    firms = _firms((40, 40, 30, 30, 20, 20, 10, 10), (3, 3, 2.5, 2, 1.5, 1.5, 1, 1))
    return Market(firms, friction=5, impact=0.1)


def published_table(firms: int) -> pd.DataFrame:
    """The paper's results for its market of 4 or 8 firms, in the shape of `Paths.summary`."""
    checks.choice("firms", firms, tuple(_PUBLISHED))
    columns = ["mean_pnl", "tail_pnl", "traded", "generated"]
    index = pd.Index(_NAMES[:firms], name="firm")
    return pd.DataFrame(list(_PUBLISHED[firms]), index=index, columns=columns)
