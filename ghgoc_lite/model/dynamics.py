"""The rules of the market: one pure, batched step.

Inside the module, firms run down the rows and paths across the columns, (firms, batch). Small
operations are several times faster that way round. Policies see the public layout, batch first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .market import Market
from .randomness import Device, Source


class Rules:
    """A market's numbers as tensors on one device."""

    def __init__(
        self, market: Market, device: Device = "cpu", dtype: torch.dtype = torch.float32
    ) -> None:
        def column(field: str) -> Tensor:
            return self.tensor([[getattr(firm, field)] for firm in market.firms])

        self.market, self.device, self.dtype = market, torch.device(device), dtype
        self.firms = len(market.firms)
        self.dt = 1 / market.steps_per_period
        self.clearing = market.pricing == "clearing"
        self.uncertain = any(firm.requirement_volatility for firm in market.firms)
        self.project_size = column("project_size")  # (firms, 1), like the next three
        self.project_cost = column("project_cost")
        self.opening_stock = column("opening_stock")
        self.requirement_volatility = column("requirement_volatility")
        self.requirement = self.tensor(market.requirements)  # (firms, periods)
        self.penalty = self.tensor(market.penalties)  # (periods,)

    def tensor(self, values: object) -> Tensor:
        """Put numbers on this device, in this precision."""
        return torch.tensor(values, device=self.device, dtype=self.dtype)


class State(NamedTuple):
    """Where a batch of games stands. On a compliance date, it is the state after surrender."""

    step: Tensor  # (batch,) steps taken so far, as integers
    price: Tensor  # (batch,) dollars
    inventory: Tensor  # (firms, batch) credits


class Noise(NamedTuple):
    """All the luck of one step."""

    price: Tensor  # (batch,) standard normal
    coin: Tensor  # (firms, batch) uniform: a firm generates if its coin is below its probability
    emissions: Tensor  # (firms, batch) standard normal, correlated across firms


class Outcome(NamedTuple):
    """What one step did. All but `state` are (firms, batch), and costs are positive dollars."""

    state: State
    cash: Tensor  # minus the sum of the four costs below
    rate: Tensor  # credits a year, positive to buy
    generated: Tensor  # credits
    purchases: Tensor
    friction: Tensor
    projects: Tensor
    penalty: Tensor


def start(rules: Rules, batch: int) -> State:
    """The opening state, `batch` times over."""
    market = rules.market
    price = market.penalties[0] if rules.clearing else market.initial_price
    return State(
        torch.zeros(batch, dtype=torch.long, device=rules.device),
        torch.full((batch,), price, dtype=rules.dtype, device=rules.device),
        rules.opening_stock.repeat(1, batch),
    )


def draw_noise(rules: Rules, batch: int, source: Source) -> Noise:
    """Draw one step's luck. It does not depend on any action, so two policies can share it."""
    price, coin = source.normal(batch), source.uniform(rules.firms, batch)
    if not rules.uncertain:
        return Noise(price, coin, torch.zeros_like(coin))
    # Stretching the mean and the deviations from it apart gives any equal correlation.
    own, rho = source.normal(rules.firms, batch), rules.market.requirement_correlation
    common = math.sqrt(max(1 + (rules.firms - 1) * rho, 0))
    mean = own.mean(0)
    return Noise(price, coin, common * mean + math.sqrt(1 - rho) * (own - mean))


def mirrored_noise(rules: Rules, paths: int, source: Source, runs: int = 1) -> Noise:
    """One step's luck, the same for each run of `paths`. A run's second half mirrors its first."""
    price, coin, emissions = draw_noise(rules, paths // 2, source)
    halves = (price, -price), (coin, (coin + 0.5) % 1), (emissions, -emissions)
    return Noise(*(torch.cat(pair, -1).tile(runs) for pair in halves))


def calendar(rules: Rules, step: Tensor) -> tuple[Tensor, Tensor]:
    """The period, counted from 0, and the steps left in it, this one included."""
    n = rules.market.steps_per_period
    return (step // n).clamp(max=rules.market.periods - 1), n - step % n


def bridge_step(price: Tensor, pin: Tensor, steps_left: Tensor, shock: Tensor) -> Tensor:
    """Move the price one step towards its pin, which it meets on the compliance date.

    All arguments are (batch,). `shock` is the step's unpinned move, sigma * sqrt(dt) * Z.
    """
    keep = (steps_left - 1).to(price.dtype) / steps_left
    return keep * price + (1 - keep) * pin + keep.sqrt() * shock


def surrender(
    market: Market, inventory: Tensor, requirement: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor]:
    """Settle a compliance date: return the penalty paid, in dollars, and the credits kept.

    A negative inventory is a debt in credits, and is settled at the penalty too.
    """
    handed_in = torch.minimum(inventory, market.credit_limit * requirement)
    kept = inventory - handed_in
    return penalty * (requirement - handed_in), kept if market.banking else torch.zeros_like(kept)


def step(
    rules: Rules,
    state: State,
    order: Tensor,
    probability: Tensor,
    noise: Noise,
    rivals: tuple[Tensor, Tensor] | None = None,
) -> Outcome:
    """Play one step. `order` and `probability`, the two halves of an action, are (firms, batch).

    An order is a trade rate under the bridge, and a bid in dollars under clearing.

    With `rivals`, each row is a game of its own: that firm alone takes the action given, and the
    others take `rivals`. The next price is then (firms, batch). This tries a deviation by every
    firm for the cost of one step.
    """
    market, dt = rules.market, rules.dt
    period, steps_left = calendar(rules, state.step)
    pin = rules.penalty[period]
    generates = (noise.coin < probability).to(rules.dtype)
    generated = rules.project_size * generates

    if rules.clearing:
        paid = price = _total(order, rivals and rivals[0]) / rules.firms
        rate = (order - paid) / market.friction
    else:
        paid, rate = state.price, order
        supply = _total(generated, rivals and rules.project_size * (noise.coin < rivals[1]))
        shock = market.volatility * math.sqrt(dt) * noise.price
        price = bridge_step(state.price - market.impact * supply, pin, steps_left, shock)

    bought = rate * dt
    purchases, friction = paid * bought, market.friction / 2 * rate * bought
    projects = rules.project_cost * generates
    held = state.inventory + bought + generated
    if rules.uncertain:
        held = held - rules.requirement_volatility * math.sqrt(dt) * noise.emissions

    due = steps_left == 1
    owed, kept = surrender(market, held, rules.requirement[:, period], pin)
    penalty = owed * due
    after = State(state.step + 1, price, torch.where(due, kept, held))
    cash = -(purchases + friction + projects + penalty)
    return Outcome(after, cash, rate, generated, purchases, friction, projects, penalty)


def _total(own: Tensor, rivals: Tensor | None) -> Tensor:
    """The sum over firms: one for all, or one for each row with that firm's share replaced."""
    return own.sum(0) if rivals is None else rivals.sum(0) - rivals + own


def pack(rules: Rules, state: State) -> Tensor:
    """The state as a policy sees it: (batch, 2 + firms) of time in years, price and inventories."""
    time = state.step / rules.market.steps_per_period
    return torch.cat([time[None], state.price[None], state.inventory]).T.float()


def unpack(rules: Rules, states: Tensor) -> State:
    """The inverse of `pack`. Time is rounded to a whole step, so that floats are never compared."""
    columns = states.T.contiguous()
    step = (columns[0] * rules.market.steps_per_period).round().long()
    return State(step, columns[1], columns[2:])
