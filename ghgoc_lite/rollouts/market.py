"""A `Market` as the learner plays it: bare, or with what the module knows of its firms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import dynamics
from ..dynamics import MarketTensors, Noise, State, correlate
from ..game import Game
from ..play import Action, CheckedGame, CheckedMarket, GameOutcome, Policy
from ..policy import MarketPolicy
from ..runtime import RandomGenerator
from .learner import NARROW_OFFSET, Learner
from .policy import STEP_SCALE, RolloutPolicy, choose
from .response import train_response
from .trials import TINY

FEW_FIRMS = 6  # so few that each one's projects move an auction's price
CHEAP = 0.9  # of the top price: a project whose credits cost less is worth running for them alone
MOST_WORK = 256  # networks times firms, in proportion to which a round takes time


class BareMarket(CheckedGame):
    """For `method="rollouts"`: the market's own step, and nothing more.

    The state is the price and the inventories. The amount is the order, and the choice is whether
    to run a project.
    """

    committed: Tensor | None = None  # as in `Tree.grow`
    step_scale = STEP_SCALE

    def __init__(self, tensors: MarketTensors) -> None:
        self.tensors, self.checker = tensors, CheckedMarket(tensors)
        game = Game(
            self.step,
            start=[0] * (1 + tensors.firms),
            players=tensors.firms,
            steps=tensors.market.steps,
            choices=2,
            shocks=1 + tensors.firms if tensors.uncertain else 1,
            player_names=tensors.market.names,
            **self.describe(),
        )
        super().__init__(game, tensors.device)
        self.opening = game_state(dynamics.start(tensors, 1))[0]

    def describe(self) -> dict[str, Any]:
        """The orders worth giving, since no marginal value is more than the top price away."""
        pricing, top = self.tensors.pricing, self.tensors.highest_price
        lowest, highest = pricing.useful_orders(top)
        largest = max(top, pricing.opening_price) * pricing.order_per_dollar[:, 0]
        bounds = (-largest).clamp(min=lowest).tolist(), largest.clamp(max=highest).tolist()
        return {"amounts": {"order": bounds}}

    def seen_in(self, state: State) -> Tensor:
        """What the firms see, as a `view`."""
        return game_state(state).T[None]

    def order_for(self, amount: Tensor, price: Tensor) -> Tensor:
        """The order that an amount, (firms, batch), stands for."""
        return amount

    def amount_for(self, order: Tensor, price: Tensor) -> Tensor:
        """The inverse of `order_for`."""
        return order

    def ask(self, policy: Any, t: int, state: Tensor, coins: Tensor) -> Action:
        """A market's policy, checked as a market checks it."""
        before = market_state(t, state)
        before = before._replace(step=before.step.expand(len(state)))
        self.checker.faults = self.faults
        order, probability = self.checker.ask(policy, t, before, coins)
        amounts = self.amount_for(order, before.price).T[..., None]
        return amounts.clamp(self.low, self.high), (coins < probability.T).long()

    def step(
        self, t: int, state: Tensor, amounts: Tensor, choices: Tensor, shocks: Tensor
    ) -> GameOutcome:
        tensors, before, surprises = self.tensors, market_state(t, state), shocks.new_zeros(())
        if tensors.uncertain:
            surprises = correlate(shocks.T[1:], tensors.market.requirement_correlation)
        noise = Noise(shocks[:, 0], shocks.new_full((), 0.5), surprises)
        order = self.order_for(amounts[..., 0].T.contiguous(), before.price)
        outcome = dynamics.step(tensors, before, order, choices.T.contiguous(), noise)
        return GameOutcome(outcome.cash.T.double(), game_state(outcome.state))


class InformedMarket(BareMarket):
    """For `method="learned"`: each firm sees only what it needs, and alike firms share a network.

    The amount is a bid, from nothing to the top price. Under the bridge a firm trades as if a
    credit were worth its bid, so its network need not learn how to answer the price.

    If there are too many classes for a network each, firms with similar projects share one, and it
    is also shown the firm's own parameters.

    Under the bridge a firm with cheap projects can be trapped with too few: whenever it tries one
    more, its policy drops the next. So it is `committed` to its later choices. And each step's own
    bias is damped, since there it mostly fits noise. In an auction, neither helps reliably.
    """

    def __init__(self, tensors: MarketTensors) -> None:
        super().__init__(tensors)
        market, periods = tensors.market, tensors.market.periods
        period, left = dynamics.calendar(tensors, torch.arange(self.steps, device=self.device))
        to_end = left + (periods - 1 - period) * market.steps_per_period * market.banking
        years = torch.stack([left, to_end])[:, None] * tensors.dt

        # The next two are (to the next date or to the end, firms, steps), in credits.
        net = (tensors.usable - tensors.grant) * market.banking
        later = net.sum(1, keepdim=True) - net.cumsum(1)
        self.due = torch.stack([tensors.usable, tensors.usable + later])[..., period]
        self.capacity = tensors.project_size * market.steps_per_period
        trade = (tensors.highest_price / tensors.friction).clamp(max=tensors.pricing.rate_limit)
        surprise = tensors.requirement_volatility * years.sqrt()
        self.swing = (trade / 2 + self.capacity / 4) * years + surprise + TINY  # what can change
        self.pooled_swing = (self.capacity / 4 * years + surprise).sum(1)  # with no trade

        self.size = self.swing[0, :, :1]
        in_credits = [self.capacity, tensors.requirement_volatility, self.due[1, :, :1]]
        costs = self.size.new_tensor(self.unit_costs())[:, None]
        self.parameters = torch.cat([torch.cat(in_credits, 1) / self.size, costs], 1)
        if self.classes == market.classes:
            self.parameters = self.parameters[:, :0]
        self.observed = self.observe(0, self.start(1)).shape[2]
        if not tensors.pricing.closed:
            self.step_scale = STEP_SCALE / 5
            self.committed = costs < CHEAP if min(self.unit_costs()) < CHEAP else None

    def unit_costs(self) -> list[float]:
        """Of each firm's credits, as a share of the top price. Past 1 it runs no project."""
        firms, top = self.tensors.market.firms, self.tensors.highest_price
        return [
            min(f.project_cost / f.project_size / top, 2) if f.project_size else 2 for f in firms
        ]

    def describe(self) -> dict[str, Any]:
        """Bids, `observe`, and the market's classes or else groups of them."""
        market, firms = self.tensors.market, self.tensors.firms
        classes, networks = list(market.classes), max(MOST_WORK // firms, 1)
        if max(classes) >= networks:
            for rank, firm in enumerate(sorted(range(firms), key=self.unit_costs().__getitem__)):
                classes[firm] = rank * networks // firms
        bids = {"bid": (0, self.tensors.highest_price)}
        return {"amounts": bids, "observe": self.observe, "classes": classes}

    def seen_in(self, state: State) -> Tensor:
        """Each firm's surplus over what is due, against what can still change it, and its market.

        Under the bridge that is the price, and the projects that rivals still want. In an auction
        it is the last price, the total surplus and, among a few firms, each one's. But if emissions
        are certain those tell a firm nothing, and it would only react to its rivals' mistakes.
        """
        tensors = self.tensors
        surplus = state.inventory - self.due.index_select(2, state.step)
        swing = self.swing.index_select(2, state.step)
        columns = list((surplus / swing).tanh())
        if not tensors.pricing.closed:
            supply = self.capacity * columns[1]
            columns += [state.price, supply.sum(0) - supply]
        elif tensors.uncertain:
            pooled = surplus.sum(1) / self.pooled_swing.index_select(1, state.step)
            columns += [state.price, *pooled.tanh()]
            if self.players <= FEW_FIRMS:
                columns += list(columns[1])
        columns += list(self.parameters.T[..., None].asinh())
        return torch.stack(torch.broadcast_tensors(*columns), 1)

    def observe(self, t: int, state: Tensor) -> Tensor:
        return self.seen_in(market_state(t, state)).permute(2, 0, 1)

    def order_for(self, amount: Tensor, price: Tensor) -> Tensor:
        pricing = self.tensors.pricing
        return amount if pricing.closed else pricing.best_order(amount, price)

    def amount_for(self, order: Tensor, price: Tensor) -> Tensor:
        return order if self.tensors.pricing.closed else price + self.tensors.friction * order

    def step(
        self, t: int, state: Tensor, amounts: Tensor, choices: Tensor, shocks: Tensor
    ) -> GameOutcome:
        """Cash is counted in each firm's own size, so that small ones have a say in a network."""
        rewards, after = super().step(t, state, amounts, choices, shocks)
        return GameOutcome(rewards / self.size.where(self.size > TINY, 1).T, after)


def game_state(state: State) -> Tensor:
    """A market's state as the game's, (batch, 1 + firms)."""
    return torch.cat([state.price[None], state.inventory]).T.float()


def market_state(t: int, state: Tensor) -> State:
    """The inverse of `game_state`, with one step for the whole batch."""
    columns = state.T.contiguous()
    return State(state.new_full((1,), t, dtype=torch.long), columns[0], columns[1:])


class MarketRolloutPolicy(MarketPolicy):
    """A market's action has one order whatever the coin, so each firm makes its likelier choice."""

    def __init__(self, game: BareMarket, inner: RolloutPolicy) -> None:
        super().__init__()
        self.tensors, self.game, self.inner = game.tensors, game, inner

    def play(self, state: State) -> tuple[Tensor, Tensor]:
        heads = self.inner.heads(state.step, self.game.seen_in(state).to(self.inner.low))
        amounts, choices = self.inner.unscale(choose(heads, torch.full_like(state.inventory, 0.5)))
        return self.game.order_for(amounts[..., 0].T, state.price), choices.T


class MarketLearner(Learner):
    """The learner, with its policy in a market's layout."""

    game: BareMarket
    mixes = False
    offset = NARROW_OFFSET  # since it adds up in an inventory

    def committed(self) -> Tensor | None:
        return self.game.committed

    @property
    def policy(self) -> MarketRolloutPolicy:
        """The policy as it stands."""
        return MarketRolloutPolicy(self.game, self.actor)


def train_market_response(
    exact: MarketTensors,
    policy: Policy,
    firm: int,
    generator: RandomGenerator,
    effort: float,
    progress: bool,
) -> Callable[[int, State, Tensor, Tensor], Action]:
    """A firm's trained best response: from the policy's orders and probabilities to its own."""
    game = BareMarket(MarketTensors(exact.market, exact.device))
    rule = train_response(game, policy, firm, generator, effort, progress)  # type: ignore[arg-type]

    def response(t: int, state: State, order: Tensor, chance: Tensor) -> Action:
        usual = order[firm, :, None].float().clamp(game.low[firm], game.high[firm])
        amounts, choice = rule(t, game_state(state), usual, (chance[firm] > 0.5).long())
        return amounts[:, 0].to(exact.dtype), choice.to(exact.dtype)

    return response
