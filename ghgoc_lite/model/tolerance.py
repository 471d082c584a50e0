"""How many dollars a firm may gain before we deny that a policy is an equilibrium."""

import torch
from torch import Tensor

from .compliance import settle
from .dynamics import start
from .market import Market
from .noise import normal_excess
from .per_firm import TINY
from .rules import Rules

OPEN_SHARE, AUCTION_SHARE = 0.0005, 0.001  # of what is at stake
FLOOR = 0.25  # of what a firm could sell, or of the mean firm's fines: it trades with those who owe
LEAST_TOLERANCE = 0.001  # dollars, where nothing is at stake


def default_tolerance(market: Market) -> list[float]:
    """A share of each firm's stake: the fines that credits could spare it, with a floor.

    The floor follows what the firm itself could earn from selling, or the mean firm's fines, as far
    as its friction lets it trade on that scale. So what a rival holds or can make plays no part.
    """
    rules = Rules(market, dtype=torch.float64)
    fines, most_traded = avoidable_fines(rules), tradable_credits(rules)
    demand = fines.mean().minimum(rules.top * most_traded)
    stake = fines.maximum(FLOOR * demand.maximum(selling_profit(rules, most_traded)))
    share = AUCTION_SHARE if rules.pricing.closed else OPEN_SHARE
    return (share * stake).clamp(min=LEAST_TOLERANCE).tolist()


def avoidable_fines(rules: Rules) -> Tensor:
    """The discounted fines for doing nothing, less those that no credit may cover: (firms,).

    On each date, the firm's holding is taken as normal, with all the surprises up to then.
    """
    held = start(rules, 1).inventory
    fines = torch.zeros_like(held)
    for period in range(rules.market.periods):
        date = rules.date(period)
        surplus = held - date.usable
        spread = rules.credit_volatility[:, : period + 1].norm(dim=1, keepdim=True)
        from_surprises = spread * normal_excess(surplus.abs() / (spread + TINY))
        shortfall = (-surplus).relu() + from_surprises
        discount = rules.discount((period + 1) * rules.market.steps_per_period)
        fines += discount * date.penalty * shortfall
        held = settle(date, held).inventory
    return fines[:, 0]


def tradable_credits(rules: Rules) -> Tensor:
    """What each firm would trade in the whole game, at a margin of the top price: (firms,)."""
    pricing = rules.pricing
    rate = rules.top * pricing.rivals_share[:, 0] / rules.friction[:, 0]
    return rules.market.periods * rate.clamp(max=pricing.rate_limit)


def selling_profit(rules: Rules, most_traded: Tensor) -> Tensor:
    """What each firm earns by selling at the top price: its credits, and then what it can make.

    A project counts only for what it earns above its cost.
    """
    given = (rules.opening_stock[:, 0] + rules.grant.sum(1)).minimum(most_traded)
    size, cost = rules.project_size[:, 0], rules.project_cost[:, 0]
    made = (rules.market.steps * size).minimum(most_traded - given)
    margin = (rules.top - cost / (size + TINY)).relu()
    return rules.top * given + margin * made
