"""The last trade before a compliance date, which needs more care than a table can give.

A miss there costs in proportion to its size, and anywhere else only to its square.
"""

import torch
from torch import Tensor

from ..model.dynamics import State
from .planner import Plan, Planner, interpolate

NEAR = 2  # nodes of the table within which a plan counts as aiming at the requirement
SEARCH_TURNS = 24
FIRST_MOVE = 0.4  # of the search for the price, as a share of the top penalty
SHRINK = 0.65  # each move is over half the last, so that a wrong one can be undone


def is_last_trade(planner: Planner, step: Tensor) -> Tensor:
    """Whether a compliance date follows each step."""
    steps = planner.rules.market.steps_per_period
    return step % steps == steps - 1


def land_under_bridge(planner: Planner, state: State, plan: Plan) -> tuple[Tensor, Tensor]:
    """The marginal value at which a firm buys exactly the credits that it is missing.

    Returns:
        Whether the plan aims at that, and the value in dollars a credit. Both are
        (without or with a project, firms, batch).
    """
    rules, terms = planner.rules, plan.terms
    held = torch.stack([state.inventory, state.inventory + rules.project_size])
    exact = state.price + (terms.usable - held) / planner.depth
    near = (exact - plan.worth).abs() * planner.depth < NEAR * terms.spacing
    foreseeable = (rules.requirement_volatility == 0) & (not rules.clearing)
    surplus_loses = terms.banked_worth < terms.penalty
    lands = is_last_trade(planner, state.step) & foreseeable & surplus_loses & near
    return lands, exact.clamp(terms.banked_worth, terms.penalty)


def land_in_auction(
    planner: Planner, state: State, plan: Plan, generates: Tensor, worth: Tensor, lands: Tensor
) -> Tensor:
    """Search for the price that equals the mean of the marginal values at that price.

    Args:
        generates: Whether each firm runs a project now, (firms, batch).
        worth: The marginal values to start from, (firms, batch) in dollars a credit.
        lands: Who takes part. Any other firm keeps its `worth`.

    Returns:
        Each firm's marginal value, (firms, batch).
    """
    if lands.is_cpu and not lands.any():  # to ask a GPU would be to wait for it
        return worth
    firms, terms = planner.rules.firms, plan.terms
    held = state.inventory + generates * terms.size - terms.first
    row = state.step * firms + planner.seat
    price = worth.mean(0)
    premium = worth - price
    for turn in range(SEARCH_TURNS):
        rivals_bid = price - premium / firms
        node = (held - planner.depth * rivals_bid) / terms.spacing
        slope = interpolate(planner.table, row, node)[1] / terms.spacing
        premium = slope.where(lands, worth) - price
        price = price + premium.mean(0).sign() * (FIRST_MOVE * SHRINK**turn * planner.top)
    return (price + premium).where(lands, worth)
