"""Sums and choices made for every firm at once. The firms are on the last axis but one."""

from torch import Tensor

TINY = 1e-30  # added to a divisor, it keeps 0 / 0 from being NaN


def as_played(options: Tensor, generates: Tensor) -> Tensor:
    """Of `options[0]`, without a project, and `options[1]`, with one, what each firm chose."""
    return options[1].where(generates, options[0])


def others(terms: Tensor) -> Tensor:
    """For each firm, the sum over all the others."""
    return terms.sum(-2, keepdim=True) - terms


def total(own: Tensor, rivals: Tensor | None) -> Tensor:
    """The sum over firms. With `rivals`, one for each firm: its `own` term and the others'."""
    return own.sum(-2) if rivals is None else others(rivals) + own


def look_up(table: Tensor, step: Tensor) -> Tensor:
    """Each game's column: from (fields, firms, steps) and (batch,) to (fields, firms, batch)."""
    columns = table.flatten(0, 1).index_select(1, step)
    return columns.unflatten(0, table.shape[:2])
