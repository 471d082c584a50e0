"""`method="rollouts"`: the learner on a `Game`, or on a `Market` that is presented as one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...model import dynamics
from ...model.dynamics import State
from ...model.game import Game, GamePolicy
from ...model.market import Market
from ...model.noise import Noise, correlate
from ...model.policy import MarketPolicy
from ...model.randomness import Source
from ...model.referee import Referee
from ...model.rollout import Policy, Reply, act
from ...model.rules import Rules
from .learner import Rollouts, RolloutSettings, check_game
from .learner import default_rounds as default_iterations  # noqa: F401 (`Method` asks for it)
from .policy import RolloutPolicy, choose
from .response import train_response


def as_game(rules: Rules) -> Game:
    """The market's own step. The state is the price and the inventories, and nothing more.

    The amount is the order, and the choice is whether to run a project.
    """
    market = rules.market

    def step(
        t: int, state: Tensor, amounts: Tensor, choices: Tensor, shocks: Tensor
    ) -> tuple[Tensor, Tensor]:
        columns, shocks = state.T.contiguous(), shocks.T.contiguous()
        before = State(choices.new_full((1,), t), columns[0], columns[1:])
        surprises = shocks.new_zeros(())
        if rules.uncertain:
            surprises = correlate(shocks[1:], market.requirement_correlation)
        noise = Noise(shocks[0], shocks.new_full((), 0.5), surprises)
        outcome = dynamics.step(rules, before, amounts[..., 0].T, choices.T, noise)
        return outcome.cash.T, game_state(outcome.state)

    return Game(
        step,
        start=game_state(dynamics.start(rules, 1))[0],
        players=rules.firms,
        steps=market.steps,
        amounts={"order": order_bounds(rules)},
        choices=2,
        shocks=1 + rules.firms if rules.uncertain else 1,
        player_names=market.names,
    )


def game_state(state: State) -> Tensor:
    """A market's state as the game's, (batch, 1 + firms)."""
    return torch.cat([state.price[None], state.inventory]).T.float()


def order_bounds(rules: Rules) -> tuple[list[float], list[float]]:
    """The orders worth giving, since no marginal value is more than the top price away."""
    lowest, highest = rules.pricing.useful_orders(rules.top)
    largest = max(rules.top, rules.pricing.opening_price) * rules.pricing.order_per_dollar[:, 0]
    return (-largest).clamp(min=lowest).tolist(), largest.clamp(max=highest).tolist()


class MarketRolloutPolicy(MarketPolicy):
    """A market's action has one order whatever the coin, so each firm makes its likelier choice."""

    def __init__(self, rules: Rules, inner: RolloutPolicy) -> None:
        super().__init__()
        self.rules, self.inner = rules, inner

    def play(self, state: State) -> tuple[Tensor, Tensor]:
        heads = self.inner.heads(state.step, game_state(state).to(self.inner.low))
        amounts, choices = self.inner.unscale(choose(heads, torch.full_like(state.inventory, 0.5)))
        return amounts[..., 0].T, choices.T


class MarketRollouts(Rollouts):
    """The learner, with its policy in a market's layout."""

    def __init__(self, rules: Rules, settings: RolloutSettings, source: Source) -> None:
        super().__init__(Referee(as_game(rules), rules.device), settings, source)
        self.rules = rules

    @property
    def policy(self) -> MarketRolloutPolicy:
        """The policy as it stands."""
        return MarketRolloutPolicy(self.rules, self.actor)


def rollouts(game: Game | Market, settings: RolloutSettings, source: Source) -> Rollouts:
    """A fresh learner."""
    if isinstance(game, Market):
        return MarketRollouts(Rules(game, source.device), settings, source)
    return Rollouts(Referee(game, source.device), settings, source)


def check_size(game: Game | Market, settings: RolloutSettings) -> None:
    """Refuse a run that is too large."""
    check_game(as_game(Rules(game)) if isinstance(game, Market) else game, settings)


def train_replies(
    exact: Rules, policy: Policy, source: Source, effort: float, progress: bool
) -> Sequence[Reply]:
    """Each firm's trained best response to a market's policy, for the market's certificate."""
    rules = Rules(exact.market, exact.device)
    referee = Referee(as_game(rules), rules.device)

    def game_policy(t: int, state: Tensor, coins: Tensor) -> tuple[Tensor, Tensor]:
        step = torch.full((len(state),), t, device=rules.device)
        order, probability = act(rules, policy, State(step, state[:, 0], state[:, 1:].T))
        return order.T[..., None].clamp(referee.low, referee.high), coins < probability.T

    def as_reply(deviation: GamePolicy, firm: int) -> Reply:
        def reply(t: int, state: State, *_: Tensor) -> tuple[Tensor, Tensor]:
            coins = torch.full_like(state.inventory.T, 0.5, dtype=torch.float32)
            amounts, choices = deviation(t, game_state(state), coins)
            return amounts[:, firm, 0].to(exact.dtype), choices[:, firm].to(exact.dtype)

        return reply

    return [
        as_reply(train_response(referee, game_policy, firm, source, effort, progress), firm)
        for firm in range(rules.firms)
    ]
