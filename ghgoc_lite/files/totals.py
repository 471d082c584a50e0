"""Rows that are sums of other rows, and would count the same tonnes twice."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .table import CHOOSE_ROWS, Table

WORDS = r"\b(total(s|e|es)?|totaux|sum|summe|(ins)?gesamt|all firms|^all$|overall|average|mean)\b"
GRAND = rf"(grand |column )?{WORDS}\W*"
SUMMARY = rf"((percent|share|%) of )?{GRAND}((ex|in)cl(\b|uding).*|without .*)?|number of .*"
SUBTOTAL = r"(.*\W)?(sub)?totals?\W*"
SURELY_A_TOTAL = f"{SUMMARY}|{SUBTOTAL}"  # which no firm would be called
LIKE_A_TOTAL = rf"|{SURELY_A_TOTAL}|.*({WORDS}|subtotal).*"  # as "Total Energy Ltd" is
ROUNDING = 1e-3  # the share by which a total may differ from the sum of its rounded rows
OUT_OF_DATE = 0.1  # and by which it may still be one, typed before some rows were edited
NO_ACCIDENT = 1e-4  # so near a sum of three rows, a figure that is not round is hardly chance


def is_named(labels: pd.Series, pattern: str) -> pd.Series:
    return labels.str.replace("_", " ").map(re.compile(pattern, re.IGNORECASE).fullmatch).notna()


def is_closing(labels: pd.Series, has_amount: pd.Series) -> pd.Series:
    """Whether each label is that of the whole table's total, and not of one group's."""
    like = is_named(labels, LIKE_A_TOTAL)
    alone = like & ~is_named(labels, SUBTOTAL) & (labels[like & has_amount].nunique() == 1)
    return alone | is_named(labels, SUMMARY)


def _adds_up(rows: pd.DataFrame, parts: Any, fewest: int, slack: float = ROUNDING) -> pd.Series:
    """Whether each row's `amount` is the sum of `fewest` or more others, of the mask `parts`.

    They may be all the parts above it, below it or both, or the nearest unbroken run of them, in
    all years or in its `year`. A sum may take each row once, or as often as its `count`.
    """
    amounts, counted = rows["amount"].to_numpy(), parts.to_numpy()
    edges = np.diff(counted.astype(int), prepend=0)
    runs = np.zeros_like(edges), np.cumsum(edges > 0), np.cumsum(edges < 0)
    years = pd.factorize(rows["year"])[0] + 1
    groups = [*runs, *(pd.factorize(run * (years.max() + 1) + years)[0] for run in runs)]

    def sums(terms: Any) -> np.ndarray:
        terms = np.where(counted, terms, 0.0)
        grouped = [np.bincount(group, terms)[group] for group in groups]
        return np.stack([terms.cumsum(), terms[::-1].cumsum()[::-1], *grouped]) - terms

    errors = np.minimum(abs(sums(amounts) - amounts), abs(sums(rows["count"] * amounts) - amounts))
    return pd.Series(((errors <= slack * amounts) & (sums(1.0) >= fewest)).any(axis=0), rows.index)


def drop_totals(table: Table, years: pd.Series | int = 0) -> None:
    """Drop the rows that are named like totals and add up. Refuse one that might be a firm."""
    numbers = table.cells.apply(pd.to_numeric, errors="coerce").clip(-1e30, 1e30)
    amounts = numbers[table.amounts.columns].sum(axis=1, skipna=False)
    counts = numbers["count"].fillna(1) if "count" in numbers else 1
    rows = pd.DataFrame({"amount": amounts, "count": counts, "year": years})
    like, sure, grand = (is_named(table.labels, p) for p in (LIKE_A_TOTAL, SURELY_A_TOTAL, GRAND))
    by_sum = like & ~sure & (_adds_up(rows, ~like, 2) | _adds_up(rows, ~sure, 2))
    stated = [*amounts[grand | by_sum], amounts[grand].sum(min_count=1)]  # or one for each year

    def confirmed(firms: pd.Series) -> bool:
        return bool(np.isclose(stated, amounts[firms].sum(), ROUNDING).any())

    totals, named = sure | by_sum, table.labels != ""
    if grand.any() and confirmed(~like):  # then a row that would show in that sum is no firm
        totals |= like & named & (amounts > 2 * ROUNDING * amounts[~like].sum())
    firms = ~totals
    if not firms.any():
        table.refuse(totals, "looks like a total, but there is no other row: give its full name.")
    wrong = sure & ~_adds_up(rows, firms, 1) & numbers.notna().any(axis=1)
    if not confirmed(firms) and amounts[firms].notna().all():  # a bad cell has its own message
        remedy = f"correct or delete it, or give the firm its full name. {CHOOSE_ROWS}"
        table.refuse(wrong, f"looks like a total, but is not the sum of the rows: {remedy}")
        suspects = firms & like & (named & bool(by_sum.any()) | (rows.index == rows.index[-1]))
        near = _adds_up(rows, firms, 1 if by_sum.any() else 2, OUT_OF_DATE)
        table.ask(suspects & near, "is near the sum of other rows")
    below = firms & (rows.index > rows.index[grand & firms.cummax()].max())
    if confirmed(firms & ~below) or not confirmed(firms):
        table.ask(below, "lies below the last total")
    table.doubt(wrong | totals & ~sure, "is taken for a total, and is left out.")
    table.doubt(firms & like & named, "is read as a firm. If it is a total, delete it.")
    table.keep(firms)


def doubt_sums(table: Table, amounts: pd.Series, counts: pd.Series) -> None:
    """A row of any name may be a total. Where its figure could hardly be chance, ask."""
    rows = pd.DataFrame({"amount": amounts, "count": counts, "year": 0})
    not_round = amounts.map(lambda amount: float(f"{amount:.3g}") != float(f"{amount:.9g}"))
    owing, remark = amounts > 0, "owes the sum of other rows"
    table.ask(not_round & _adds_up(rows, owing, 3, NO_ACCIDENT), remark)
    table.doubt(owing & _adds_up(rows, amounts >= 0, 2), f"{remark}. If it is a total, delete it.")
