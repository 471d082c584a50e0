"""`method="learned"`: paired trials on a market, with networks alone."""

from dataclasses import dataclass

from torch import Tensor

from ..model import checks
from ..model.dynamics import Rules, State
from ..model.market import Market
from ..model.policy import MarketPolicy
from ..model.randomness import Source
from .market_trials import MarketTrials
from .paired_trials import Actor, PairedTrials, TrialSettings

TRIALS = 8  # for each firm in each game: two choices, two nudges and two shocks


@dataclass(frozen=True)
class LearnedSettings(TrialSettings):
    """The settings of `method="learned"`. None has a unit, so the defaults suit any market."""


class LearnedPolicy(MarketPolicy):
    """An actor's Nash actions in a market."""

    def __init__(self, game: MarketTrials, actor: Actor) -> None:
        super().__init__()
        self.rules, self.game, self.actor = game.rules, game, actor

    def play(self, state: State) -> tuple[Tensor, Tensor]:
        order, choice = self.actor.act(self.game.view(state))
        return order, self.game.probability(choice)


class Learned(PairedTrials):
    """The learner of `method="learned"`."""

    game: MarketTrials

    def __init__(self, market: Market, settings: TrialSettings, source: Source) -> None:
        firms = len(market.firms)
        if firms * TRIALS * settings.batch * settings.width > checks.MAX_CELLS:
            raise ValueError(
                f"batch is {settings.batch:,} and width is {settings.width}, too much memory for "
                f"{firms} firms: keep batch x width x firms within {checks.MAX_CELLS // TRIALS:,}."
            )
        super().__init__(MarketTrials(Rules(market, source.device)), settings, source)

    @property
    def policy(self) -> LearnedPolicy:
        """The policy as it stands."""
        return LearnedPolicy(self.game, self.actor)
