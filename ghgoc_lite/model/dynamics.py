"""The rules of the market: one pure, batched step.

Inside the module, firms run down the rows and paths across the columns, (firms, batch). Small
operations are several times faster that way round. Policies see the public layout, batch first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .compliance import settle
from .noise import Noise
from .per_firm import total
from .rules import Rules


class State(NamedTuple):
    """Where a batch of games stands. On a date, it is after the surrender and the next grant."""

    step: Tensor  # (batch,) steps taken so far, as integers
    price: Tensor  # (batch,) dollars
    inventory: Tensor  # (firms, batch) credits


class Outcome(NamedTuple):
    """What one step did, (firms, batch). Money is in dollars of the day, except for `cash`."""

    state: State
    cash: Tensor  # `proceeds` less the four costs, discounted to the start of the game
    rate: Tensor  # credits a year, positive to buy
    generated: Tensor  # credits
    purchases: Tensor  # a cost, like the next three
    friction: Tensor
    projects: Tensor
    penalty: Tensor  # the date's fine, and the present value of any that `surprise` adds
    proceeds: Tensor  # from the terminal price, after the last date
    price_paid: Tensor  # (batch,) for each credit traded
    held: Tensor  # credits at the end of the step, before any surrender
    surprise: Tensor  # tonnes emitted above those expected


def start(rules: Rules, batch: int) -> State:
    """The opening state, `batch` times over."""
    step = torch.zeros(batch, dtype=torch.long, device=rules.device)
    price = rules.penalty.new_full((batch,), rules.pricing.opening_price)
    inventory = rules.opening_stock + rules.grant[:, :1]
    return State(step, price, inventory.repeat(1, batch))


def calendar(rules: Rules, step: Tensor) -> tuple[Tensor, Tensor]:
    """The period, counted from 0, and the steps left in it, this one included."""
    n = rules.market.steps_per_period
    return (step // n).clamp(max=rules.market.periods - 1), n - step % n


def step(
    rules: Rules,
    state: State,
    order: Tensor,
    probability: Tensor,
    noise: Noise,
    rivals: tuple[Tensor, Tensor] | None = None,
) -> Outcome:
    """Play one step, (2.1) and (2.2). An action's `order` and `probability` are (firms, batch).

    An order is a trade rate under the bridge, and a bid in dollars under clearing.

    With `rivals`, each row is a game of its own: that firm alone takes the action given, and the
    others take `rivals`. The next price is then (firms, batch). This tries a deviation by every
    firm for the cost of one step.
    """
    period, steps_left = calendar(rules, state.step)
    rival_order = rival_supply = None
    if rivals is not None:
        rival_order = rivals[0]
        rival_supply = rules.project_size * _generates(rules, rivals[1], noise)

    generates = _generates(rules, probability, noise)
    generated = rules.project_size * generates
    projects = rules.project_cost * generates

    paid, rate = rules.pricing.execute(state.price, order, rival_order)
    bought = rate * rules.dt
    purchases = paid * bought
    friction = rules.friction / 2 * rate * bought
    supply = total(generated, rival_supply)
    price = rules.pricing.next_price(paid, supply, rules.penalty[period], steps_left, noise.price)

    held = state.inventory + bought + generated
    surprise = rules.requirement_volatility * math.sqrt(rules.dt) * noise.emissions
    if rules.uncertain:
        held = held - rules.credit_limit[period] * surprise

    penalty, proceeds, inventory = _settle_if_due(rules, period, steps_left == 1, held)
    if rules.uncertain:
        penalty = penalty + fine_on_surprise(rules, period, steps_left, surprise)
    after = State(state.step + 1, price, inventory)

    cash = -present_value(rules, state.step, purchases + friction + projects, penalty - proceeds)
    costs = purchases, friction, projects, penalty
    return Outcome(after, cash, rate, generated, *costs, proceeds, paid, held, surprise)


def fine_on_surprise(rules: Rules, period: Tensor, steps_left: Tensor, surprise: Tensor) -> Tensor:
    """The penalty on the share of a surprise that credits may not cover: equation (19.3).

    It falls due on the date, and nothing that the firm does can change it. So it is charged as the
    step ends, at its present value, and the state need not remember it. A mild step earns it back.
    """
    uncovered = (1 - rules.credit_limit[period]) * surprise
    return rules.discount(steps_left - 1) * rules.penalty[period] * uncovered


def _generates(rules: Rules, probability: Tensor, noise: Noise) -> Tensor:
    """1 for a firm that runs a project, and 0 for one that does not."""
    return (noise.coin < probability).to(rules.dtype)


def _settle_if_due(
    rules: Rules, period: Tensor, due: Tensor, held: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The fine, the proceeds and the next inventory. Only a game that is `due` has its date now."""
    if due.is_cpu and not due.any():  # to ask a GPU would be to wait for it
        nothing = torch.zeros_like(held)
        return nothing, nothing, held
    settled = settle(rules.date(period), held)
    return (
        settled.fine.where(due, 0),
        settled.proceeds.where(due, 0),
        settled.inventory.where(due, held),
    )


def present_value(rules: Rules, step: int | Tensor, at_start: Tensor, at_end: Tensor) -> Tensor:
    """Dollars paid as a step begins and as it ends, discounted to the start of the game."""
    if not rules.market.discount_rate:
        return at_start + at_end
    return rules.discount(step) * (at_start + rules.step_discount * at_end)


def pack(rules: Rules, state: State) -> Tensor:
    """The state as a policy sees it: (batch, 2 + firms) of time in years, price and inventories."""
    time = state.step / rules.market.steps_per_period
    return torch.cat([time[None], state.price[None], state.inventory]).T.float()


def unpack(rules: Rules, states: Tensor) -> State:
    """The inverse of `pack`. Time is rounded to a whole step, so that floats are never compared."""
    columns = states.T.contiguous()
    step = (columns[0] * rules.market.steps_per_period).round().long()
    return State(step, columns[1], columns[2:])
