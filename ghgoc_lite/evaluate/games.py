"""Play any policy in a `Game`, and count the cash."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from ..model import checks
from ..model.game import Game, GamePolicy
from ..model.randomness import Device, PortableSource
from ..model.referee import Referee
from ..model.runtime import one_thread, torch_defaults
from ..model.utility import certainty_equivalent
from .simulation import policy_device, worst_paths


@dataclass(frozen=True, eq=False, repr=False)
class GamePaths:
    """Simulated plays of a `Game`, as tensors on the CPU.

    Attributes:
        game: The game that was played.
        pnl: (paths, players), the sum of each player's rewards, in dollars.
        states: (paths, steps + 1, size).
        amounts: (paths, steps, players, amounts).
        choices: (paths, steps, players), as integers.
    """

    game: Game
    pnl: Tensor
    states: Tensor
    amounts: Tensor
    choices: Tensor

    def __repr__(self) -> str:
        return f"GamePaths({len(self.pnl):,} paths of {self.game.players} players)"

    def summary(self) -> pd.DataFrame:
        """A row for each player: mean P&L, the mean of its worst 5%, and its certainty equivalent.

        That is the sure sum that the player likes as well as its P&L. With no risk aversion it is
        the mean.
        """
        by_player = zip(self.pnl.T, self.game.aversions, strict=True)
        columns = {
            "mean_pnl": self.pnl.mean(0).tolist(),
            "tail_pnl": worst_paths(self.pnl).mean(0).tolist(),
            "certainty_equivalent": [certainty_equivalent(*player) for player in by_player],
        }
        return pd.DataFrame(columns, index=pd.Index(self.game.names, name="player"))


def check_game_paths(game: Game, paths: object) -> int:
    """Return `paths` if a simulation of that many fits under the ceiling on memory."""
    each_step = 4 * (len(game.opening) + game.players * len(game.amounts)) + 8 * game.players
    working = 16 * (game.shocks + game.players * game.choices * (len(game.amounts) + 1))
    most = int(checks.MAX_BYTES // ((game.steps + 4) * each_step + working))
    return checks.whole("paths", paths, 1, min(most, checks.MAX_PATHS))


def simulate_game(
    game: Game, policy: GamePolicy, paths: int, seed: int, device: Device | None
) -> GamePaths:
    """Check the request and the game's `step`, and play."""
    paths = check_game_paths(game, paths)
    with torch_defaults(), one_thread(), torch.no_grad():
        referee = Referee(game, policy_device(policy, device))
        source = PortableSource(seed, referee.device)
        referee.examine()
        pnl = torch.zeros(paths, game.players, dtype=torch.float64, device="cpu")
        states = referee.start.cpu().repeat(paths, game.steps + 1, 1)
        amounts = states.new_zeros(paths, game.steps, *referee.low.shape)
        choices = states.new_zeros(paths, game.steps, game.players, dtype=torch.long)
        for turn in referee.play(policy, paths, source):
            pnl += turn.rewards.cpu()
            states[:, turn.t + 1] = turn.next_state.cpu()
            amounts[:, turn.t] = turn.amounts.cpu()
            choices[:, turn.t] = turn.choices.cpu()
    return GamePaths(game, pnl, states, amounts, choices)
