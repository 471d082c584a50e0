"""Learn an equilibrium of any `Game` from its `step` alone, by rollouts that branch: chapter 11.

Read `policy`, `trials` and `learner` in that order. `response` trains a best response, and `market`
lets a `Market` use both. This file is what `train`, `load` and `certify` call.
"""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

from .. import checks
from ..dynamics import MarketTensors
from ..game import Game
from ..market import Market
from ..play import CheckedGame
from ..policy import TrainedPolicy
from ..runtime import Device, RandomGenerator
from .learner import (
    REMEMBERED,
    USUAL_STEPS,
    Learner,
    RolloutSettings,
    default_trials,
    relative_work,
)
from .learner import UNSETTLED as UNSETTLED
from .market import BareMarket, InformedMarket, MarketLearner, MarketRolloutPolicy
from .market import train_market_response as train_market_response
from .policy import RolloutPolicy
from .response import train_response as train_response

ROUNDS = 150  # in a game of the usual size or less
MOST_BYTES = 1.5e9  # of tensors, so that the whole process stays under 2 GB


@dataclass(frozen=True)
class LearnedSettings:
    """The settings of `method="learned"`. None has a unit, so the defaults suit any market.

    Attributes:
        iterations: Rounds. Each plays a tree of episodes, and takes 16 gradient steps. By default
            150, and up to 300 in a large market.
        batch: Trials in a gradient step.
        width: Units in each hidden layer.
        depth: Hidden layers.
        learning_rate: At its height, between a short warm-up and a fall to zero.
    """

    iterations: int | None = None
    batch: int = 384
    width: int = 24
    depth: int = 3
    learning_rate: float = 8e-3

    def __post_init__(self) -> None:
        names = [field.name for field in fields(LearnedSettings)]
        checked = RolloutSettings(**{name: getattr(self, name) for name in names})
        for name in names:
            object.__setattr__(self, name, getattr(checked, name))


Settings = RolloutSettings | LearnedSettings


def as_played(game: Game | Market, settings: Settings, device: Device = "cpu") -> CheckedGame:
    """The game that the learner plays."""
    if isinstance(game, Game):
        return CheckedGame(game, device)
    kind = InformedMarket if isinstance(settings, LearnedSettings) else BareMarket
    return kind(MarketTensors(game, device))


def default_rounds(game: Game | Market, settings: Settings) -> int:
    """More than `ROUNDS` where many players wait on each other, or beliefs must settle too.

    A game of choices alone, such as poker, must also average out the noise of every coin.
    """
    if isinstance(game, Game) and game.observe is not None:
        return (2 if game.amounts else 4) * ROUNDS
    size = math.sqrt(relative_work(as_played(game, settings).game))
    if isinstance(game, Game):  # a long one has few trials on each step
        size = max(size, game.steps / USUAL_STEPS)
    return round(ROUNDS * min(max(size, 1), 2))


def solver(
    game: Game | Market, settings: Settings, generator: RandomGenerator, warm_start: Any = None
) -> Learner:
    """A fresh learner, or one whose networks imitate the policy `warm_start`."""
    played = as_played(game, settings, generator.device)
    actor = _networks(played, settings, generator)
    kind = Learner if isinstance(game, Game) else MarketLearner
    learner = kind(played, actor, RolloutSettings(**asdict(settings)))
    if warm_start is not None:
        learner.imitate(played.checked(warm_start), generator)
    return learner


def blank_policy(
    game: Game | Market, settings: Settings, generator: RandomGenerator
) -> TrainedPolicy:
    """An untrained policy, into which a saved one's tensors fit."""
    played = as_played(game, settings, generator.device)
    policy = _networks(played, settings, generator).requires_grad_(False)
    return MarketRolloutPolicy(played, policy) if isinstance(played, BareMarket) else policy


def _networks(played: CheckedGame, settings: Settings, generator: RandomGenerator) -> RolloutPolicy:
    policy = RolloutPolicy(played, settings.width, settings.depth, generator)
    if isinstance(played, BareMarket):
        policy.step_scale = played.step_scale
    return policy


def check_size(given: Game | Market, settings: Settings, device: Device = "cpu") -> None:
    """Refuse a run that would take too long, or too much memory, by counting its numbers."""
    played = as_played(given, settings, device)
    game, players, classes = played.game, played.players, max(played.classes) + 1
    most_steps = math.inf if isinstance(played, InformedMarket) else checks.MAX_ROLLOUT_STEPS
    if classes * players > checks.MAX_PLAYERS**2 or game.steps > most_steps:
        raise ValueError(
            f"The game has {players} players in {classes} classes, and {game.steps:,} steps. "
            f"Rollouts take {checks.MAX_PLAYERS} unlike players, or more if classes times players "
            f"is at most {checks.MAX_PLAYERS**2:,}, and {checks.MAX_ROLLOUT_STEPS} steps: give "
            "classes, or take longer steps. For a Market, use method='learned'."
        )

    trials = getattr(settings, "trials", None) or default_trials(game)
    size, seen, width = len(played.opening), played.observed, settings.width
    outputs = game.choices * (max(len(game.amounts), 1) + 1)
    views = 1 if game.observe is None else players
    in_episode = 6 * size + 3 * game.shocks + 9 * views * seen + players * (4 * outputs + 24)
    playing = (2 * classes + 1) * trials * in_episode
    playing += 4 * game.steps * max(trials // 2, 16 * classes) * min(views, classes) * seen
    playing += players * settings.depth * width**2  # each player's copy of its class's weights
    fitting = classes * (trials + REMEMBERED) * (8 * seen + 3 * width + 4 * outputs + 40)
    fitting += classes * settings.batch * (4 * settings.depth * width + 4 * outputs + 300)
    inputs = 2 * seen + min(game.steps, checks.MAX_ROLLOUT_STEPS)
    optimiser = 8 * classes * (inputs**2 + outputs**2 + 3 * settings.depth * width**2)
    regression = 8 * classes * game.steps * (2 * seen) ** 2 if any(game.aversions) else 0
    needed = 4 * (max(playing, fitting) + optimiser + regression)
    if needed > MOST_BYTES:
        raise ValueError(
            f"With {players} players, {game.steps} steps, a state of {size} of which each sees "
            f"{seen}, {game.choices} choices and {len(game.amounts)} amounts, {settings} needs "
            f"about {needed / 1e9:.1f} GB. The limit is {MOST_BYTES / 1e9:g}: lower some of them."
        )
