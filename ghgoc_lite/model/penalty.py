"""The liability, and the telescoped reward that spreads the penalty over every step."""

import torch
from torch import Tensor

from .compliance import settle
from .dynamics import Outcome, State
from .rules import Rules


def liability(rules: Rules, state: State) -> Tensor:
    """What each firm still pays if it does nothing from now: (firms, batch) in discounted dollars.

    That is (2.4). Future surprises in emissions are left out. After the last step it is zero.
    """
    inventory = state.inventory
    owed = torch.zeros_like(inventory)
    for period in range(rules.market.periods):
        date = (period + 1) * rules.market.steps_per_period
        ahead = state.step < date
        settled = settle(rules.date(period), inventory)
        owed = owed + rules.discount(date) * (settled.fine - settled.proceeds).where(ahead, 0)
        inventory = settled.inventory.where(ahead, inventory)
    return owed


def telescoped_reward(rules: Rules, state: State, outcome: Outcome) -> Tensor:
    """Cash plus the fall in liability, (2.5). It sums to P&L plus the opening liability, (2.6)."""
    return outcome.cash + liability(rules, state) - liability(rules, outcome.state)
