"""The liability, and the telescoped reward that spreads the penalty over every step."""

from torch import Tensor

from .dynamics import Outcome, Rules, State, surrender


def liability(rules: Rules, state: State) -> Tensor:
    """The penalties, (firms, batch) in dollars, that each firm pays if it does nothing from now.

    Future surprises in emissions are left out. After the last step the liability is zero.
    """
    market, inventory = rules.market, state.inventory
    total = inventory.new_zeros(inventory.shape)
    for period in range(market.periods):
        ahead = state.step < (period + 1) * market.steps_per_period
        requirement = rules.requirement[:, period, None]
        owed, kept = surrender(market, inventory, requirement, rules.penalty[period])
        total, inventory = total + owed * ahead, kept.where(ahead, inventory)
    return total


def telescoped_reward(rules: Rules, state: State, outcome: Outcome) -> Tensor:
    """Cash plus the fall in liability. Over any path it sums to P&L plus the opening liability."""
    return outcome.cash + liability(rules, state) - liability(rules, outcome.state)
