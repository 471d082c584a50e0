"""The Nash operator of one step's trade, and two helpers for reasoning about it."""

import math

from torch import Tensor

from .market import Market


def nash_orders(market: Market, price: Tensor, worth: Tensor) -> Tensor:
    """Every firm's best order, given its marginal value: what one more credit is worth to it."""
    if market.pricing == "clearing":
        return worth.lerp(worth.mean(-2, keepdim=True), 1 / len(market.firms)).relu()
    limit = market.max_trade_rate or math.inf
    return ((worth - price) / market.friction).clamp(-limit, limit)


def as_played(options: Tensor, generates: Tensor) -> Tensor:
    """Of `options[0]`, without a project, and `options[1]`, with one, what each firm chose."""
    return options[1].where(generates, options[0])


def others(terms: Tensor) -> Tensor:
    """For each firm, the sum over all the others. The firms are on the last axis but one."""
    return terms.sum(-2, keepdim=True) - terms
