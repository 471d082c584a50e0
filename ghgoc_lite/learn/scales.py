"""A market's typical sizes, and what each step's calendar says. Nothing here is a strategy."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.dynamics import Rules, calendar
from .trial_game import Units

BRISK = 0.25  # a brisk trader values a credit this share of the top penalty away from the price
FINE = 0.1  # the share of a price, or of a brisk year's trade, that is one unit to the networks
LEAST_TRADE = 1e-3  # of a brisk year's; it gives a scale to an auction with nothing to trade


class Outlook(NamedTuple):
    """What lies ahead of each firm on a step, whatever anyone does. Each is (firms, batch)."""

    to_date: Tensor  # years to the next compliance date
    to_end: Tensor  # years in which a credit can still be used or sold
    most_traded: Tensor  # credits that a limit on the rate of trade allows in that time
    penalty: Tensor  # dollars a credit, on the next date
    due_next: Tensor  # credits that the next date accepts
    due_in_all: Tensor  # credits that all dates accept, if a surplus can be banked for them
    fines: Tensor  # dollars still to pay, for a firm that never holds a credit
    project_price: Tensor  # dollars for each credit from a project, or the penalty if that is less
    share_left: Tensor  # of the whole game: 1 at the start, and 0 once it is over


class Scales:
    """Typical sizes, read from the market so that its units do not matter.

    Attributes:
        top: The largest penalty, in dollars a credit.
        reach: Credits that a year of brisk trade brings.
        capacity: Credits that a firm can make in a year, (firms, 1).
        stock: A typical inventory, (firms, 1).
    """

    def __init__(self, rules: Rules) -> None:
        market = rules.market
        self.rules = rules
        self.top = max(market.penalties)
        self.reach = BRISK * self.top / market.friction
        self.capacity = rules.project_size * market.steps_per_period
        usable = market.credit_limit * rules.requirement
        self.stock = self._typical_stock(usable)
        self.units = self._units()
        self._outlooks = torch.stack(torch.broadcast_tensors(*self._tabulate(usable)))

    def outlook(self, step: Tensor) -> Outlook:
        """The outlook on each step of a batch."""
        return Outlook(*self._outlooks.index_select(2, step))

    def _typical_stock(self, usable: Tensor) -> Tensor:
        """What a firm holds part way through a year, and what trade can add to that."""
        rules = self.rules
        own = usable.amax(1, keepdim=True) / 2 + rules.opening_stock / 4
        own = own + rules.project_size + rules.requirement_volatility
        if rules.clearing:  # a firm can buy only what the others have to sell
            return own + own.mean().clamp(LEAST_TRADE * self.reach, self.reach)
        return own + self.reach

    def _units(self) -> Units:
        """A value is measured against a year of brisk trade and of cheap projects."""
        rules, market = self.rules, self.rules.market
        margin = (self.top * rules.project_size - rules.project_cost).relu()
        value = FINE * (self.top * self.reach + margin * market.steps_per_period)
        advantage = (FINE * self.top * rules.project_size).maximum(1e-6 * value)
        if rules.clearing:  # an order is a bid, and a dollar on it buys about 1 / kappa a year
            curvature = rules.dt / market.friction
            return Units(value, advantage, BRISK * self.top, curvature, 0.0, self.top)
        limit = market.max_trade_rate or math.inf
        curvature = market.friction * rules.dt
        return Units(value, advantage, self.reach, curvature, -limit, limit, overshoot=self.reach)

    def _tabulate(self, usable: Tensor) -> Outlook:
        """The outlook on every step, and after the last."""
        rules, market = self.rules, self.rules.market
        step = torch.arange(market.steps + 1, device=rules.device)
        period, steps_left = calendar(rules, step)
        to_date = steps_left * rules.dt
        years_after = market.periods - 1 - period
        to_end = to_date + years_after if market.banking else to_date
        penalty = rules.penalty[period]
        due_next = usable[:, period]
        unit_cost = (rules.project_cost / rules.project_size).nan_to_num(nan=math.inf)
        return Outlook(
            to_date=to_date,
            to_end=to_end,
            most_traded=(market.max_trade_rate or math.inf) * to_end,
            penalty=penalty,
            due_next=due_next,
            due_in_all=_from_here_on(usable)[:, period] if market.banking else due_next,
            fines=_from_here_on(rules.penalty * rules.requirement)[:, period],
            project_price=unit_cost.minimum(penalty),
            share_left=1 - step / market.steps,
        )


def _from_here_on(by_period: Tensor) -> Tensor:
    """Each period's entry, plus those of all later periods."""
    return by_period.flip(-1).cumsum(-1).flip(-1)
