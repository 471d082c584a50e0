"""The protocol by which release fac4ee5 let a reader give paired trials a game of their own.

`PairedTrials` still takes any object that meets it. A new rule is written as a `Game`.
"""

from typing import Protocol

from torch import Tensor

from ..learn.trials import Action, Observation, Trials, Units
from ..model.randomness import Source


class TrialGame(Protocol):
    """A game that can try several actions from one state.

    Games 2k and 2k + 1 are twins: their states are close, and they meet the same shocks.
    """

    classes: tuple[int, ...]  # each player's class, counted from 0; a class shares its networks
    units: Units

    def start(self, batch: int, source: Source) -> Tensor:
        """The first states to learn from."""

    def observe(self, states: Tensor) -> Observation:
        """Each player's view of each state."""

    def try_out(self, states: Tensor, played: Action, orders: Tensor, source: Source) -> Trials:
        """Let each player alone try `orders`, (no or yes, nudge, players, batch), for one step.

        Its rivals do what is `played`, and all of its trials share their random numbers.
        """

    def advance(self, states: Tensor, played: Action, source: Source) -> Tensor:
        """The next states to learn from."""
