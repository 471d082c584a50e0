"""`method="paired"`, the default: its settings, and its solver where a plan is enough."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .learn.paired_trials import TrialSettings
from .model.market import Market
from .model.randomness import Source
from .plan.planned import Planned, PlannedSettings
from .plan.policy import PlannedPolicy

# What the default reports where it learns, so that its history has one shape on any market.
COLUMNS = ("loss", "value_loss", "worth_loss", "gap_loss")


@dataclass(frozen=True)
class PairedSettings(TrialSettings):
    """The settings of the default method. They matter only where it learns."""

    iterations: int = 1_000
    learning_rate: float = 8e-3


class PlanOnly(nn.Module):
    """The planner's default rounds, spread over the iterations that were asked for.

    So the policy is that of `method="planned"`, whatever the settings. The loss is the last
    round's, and the networks' losses are zero.
    """

    columns = COLUMNS
    last_loss: Tensor

    def __init__(self, market: Market, settings: PairedSettings, source: Source) -> None:
        super().__init__()
        self.settings = settings
        self.planned = Planned(market, PlannedSettings(), source)
        self.register_buffer("last_loss", torch.zeros(len(COLUMNS), device=source.device))

    @property
    def policy(self) -> PlannedPolicy:
        """The plans as they stand."""
        return self.planned.policy

    def iterate(self, iteration: int, source: Source) -> Tensor:
        """Play the rounds that fall due on this iteration, if any do."""
        rounds = self.planned.settings.iterations
        for number in range(rounds):
            if number * self.settings.iterations // rounds == iteration:
                self.last_loss[:1] = self.planned.iterate(number, source)
        return self.last_loss.clone()
