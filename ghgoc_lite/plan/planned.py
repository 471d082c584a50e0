"""`method="planned"`: rounds of dynamic programming, with no networks."""

from dataclasses import dataclass

from torch import Tensor, nn

from ..model import checks
from ..model.dynamics import Rules
from ..model.market import Market
from ..model.randomness import Source
from .forecasts import DAMPING, revise
from .policy import PlannedPolicy

FADING = 0.25  # the last share of the rounds, over which the forecasts' moves fall to nothing


@dataclass(frozen=True)
class PlannedSettings:
    """The settings of `method="planned"`."""

    iterations: int = 20  # rounds of playing and planning again; an auction plays twice as many

    def __post_init__(self) -> None:
        checked = checks.whole("iterations", self.iterations, 1, 10**8)
        object.__setattr__(self, "iterations", checked)


def covers(market: Market) -> bool:
    """Whether a plan is enough. It cannot see surprises move the price of an auction."""
    rules = Rules(market)
    return not (rules.clearing and rules.uncertain)


def check_covered(market: Market) -> None:
    """Refuse a market that the planner does not cover, and name the cause."""
    if covers(market):
        return
    doubts = [firm.requirement_volatility for firm in market.firms]
    firm = doubts.index(max(doubts))
    raise ValueError(
        f"requirement_volatility of {market.names[firm]} is {doubts[firm]:g} under "
        "pricing='clearing', and method='planned' does not cover an auction with uncertain "
        "emissions: leave method out, or use method='learned'."
    )


class Planned(nn.Module):
    """Damped best-response iteration between the firms' plans."""

    columns = ("loss",)  # the forecasts' mean squared error

    def __init__(self, market: Market, settings: PlannedSettings, source: Source) -> None:
        super().__init__()
        check_covered(market)
        self.settings = settings
        self.policy = PlannedPolicy(Rules(market, source.device))

    def iterate(self, iteration: int, source: Source) -> Tensor:
        """Play a round. The last one leaves the plans alone, and only sets the limits on bids."""
        policy, rounds = self.policy, self.settings.iterations
        share = DAMPING * min((rounds - 1 - iteration) / (FADING * rounds), 1)
        if policy.rules.clearing:
            if iteration == 0:
                policy.planner.balance()
            # With no shocks to blur them, whole projects make an auction's plans slow to settle.
            revise(policy, share, source)
        return revise(policy, share, source)[None]
