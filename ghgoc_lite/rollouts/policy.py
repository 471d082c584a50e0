"""A network for each class of players, and how its outputs become actions.

Inside the learner an amount is scaled so that its bounds are -1 and 1, and the batch is last.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .. import checks
from ..play import CheckedGame
from ..policy import StackedNetwork, TrainedPolicy, check_arguments
from ..runtime import RandomGenerator

AMOUNT_SCALE, LOGIT_SCALE = 0.5, 10.0  # of an output: a choice must turn faster than an amount
STEP_SCALE = 0.3  # of a step's own bias, so that it departs from its neighbours only with cause
CUT = 0.1  # of an even share: this much of each probability is cut, so that a bad choice has none
FARTHEST = 10.0  # standard deviations: no input is larger, wherever the policy takes the state
PIECE = 4_096  # episodes x players that a CPU takes at once; more would spill out of its cache


class Heads(NamedTuple):
    """What the networks say of a batch of observations. A row is a player, or else a class."""

    amounts: Tensor  # (rows, choices, amounts, batch) those that go with each choice
    logits: Tensor  # (rows, choices, batch)


class Actions(NamedTuple):
    """What each player does."""

    amounts: Tensor  # (players, amounts, batch), from -1 to 1
    choices: Tensor  # (players, batch)


def draw(weights: Tensor, coins: Tensor) -> Tensor:
    """One choice for each coin, (..., batch), in proportion to `weights`, (..., choices, batch)."""
    below = weights.cumsum(-2)
    return (below[..., :-1, :] <= coins[..., None, :] * below[..., -1:, :]).sum(-2)


def choice_weights(logits: Tensor) -> Tensor:
    """A softmax, less a floor that makes a pure strategy exact: (11.7)."""
    return (logits.softmax(-2) - CUT / logits.shape[-2]).relu()


def choose(heads: Heads, coins: Tensor) -> Actions:
    """Each player's choice, by its coin, (players, batch), and the amounts that go with it."""
    if heads.logits.shape[1] == 1:
        return Actions(heads.amounts[:, 0].clamp(-1, 1), torch.zeros_like(coins, dtype=torch.long))
    return with_amounts(heads, draw(choice_weights(heads.logits), coins))


def with_amounts(heads: Heads, choices: Tensor) -> Actions:
    """These choices, (players, batch), and the amounts that go with them."""
    index = choices[:, None, None].expand(-1, 1, heads.amounts.shape[2], -1)
    return Actions(heads.amounts.gather(1, index)[:, 0].clamp(-1, 1), choices)


def view(game: CheckedGame, t: int, state: Tensor) -> Tensor:
    """What the players see, (players, size, batch). One row serves if all see the whole state."""
    seen = state[:, None] if game.game.observe is None else game.observe(t, state)
    return seen.permute(1, 2, 0).contiguous()


class RolloutPolicy(TrainedPolicy):
    """A policy for a `Game`: the step, the state and the coins, to the amounts and the choices.

    A game with no amounts is given one that has no effect, so that it needs no code of its own.
    """

    step_scale = STEP_SCALE
    low: Tensor  # (players, amounts)
    high: Tensor
    clock: Tensor  # (steps,) each step's number
    member: Tensor  # (players,) each player's class
    # The scales of what is seen, class after class. If all see the whole state, one set serves.
    mean: Tensor  # (classes x observed,) over the whole game
    deviation: Tensor
    centre: Tensor  # (steps, classes x observed) and the same on each step
    spread: Tensor

    def __init__(self, game: CheckedGame, width: int, depth: int, generator: RandomGenerator):
        super().__init__()
        self.players, self.steps, self.choices = game.players, game.steps, game.game.choices
        self.classes, self.amounts = max(game.classes) + 1, max(len(game.game.amounts), 1)
        self.size, self.observed, self.observe = len(game.opening), game.observed, game.game.observe
        self.views = 1 if self.observe is None else self.classes
        self.register_buffer("low", game.low.clone())
        self.register_buffer("high", game.high.clone())
        self.register_buffer("clock", torch.arange(self.steps, device=game.device), False)
        self.register_buffer("member", self.clock.new_tensor(game.classes), False)
        columns = self.views * self.observed
        self.register_buffer("mean", self.low.new_zeros(columns))
        self.register_buffer("deviation", self.low.new_ones(columns))
        self.register_buffer("centre", self.low.new_zeros(self.steps, columns))
        self.register_buffer("spread", self.low.new_ones(self.steps, columns))

        self.step_biases = min(self.steps, checks.MAX_ROLLOUT_STEPS)  # past it, neighbours share
        inputs = 2 * self.observed + 1 + self.step_biases
        outputs = self.choices * (self.amounts + 1)
        # Small first weights put amounts in the middle and make choices even, whatever the state.
        # With the usual ones, players would start by reacting to their rivals at random.
        self.network = StackedNetwork(
            range(self.classes), inputs, outputs, width, depth, generator, last_gain=0.01, gain=1
        )

    def forward(self, t: int, state: Tensor, coins: Tensor) -> tuple[Tensor, Tensor]:
        """The amounts, (batch, players, amounts), and the choices, on the device of `state`."""
        heads = self._checked_heads(t, state, coins)
        amounts, choices = self.unscale(choose(heads, coins.to(self.low).T))
        return amounts.to(state.device), choices.to(state.device)

    def probabilities(self, t: int, state: Tensor) -> Tensor:
        """The chance of each choice, (batch, players, choices)."""
        weights = choice_weights(self._checked_heads(t, state).logits)
        return (weights / weights.sum(1, keepdim=True)).permute(2, 0, 1).to(state.device)

    def unscale(self, actions: Actions) -> tuple[Tensor, Tensor]:
        """Actions as a game's `step` takes them."""
        low, high = self.low[..., None], self.high[..., None]
        share = (actions.amounts[:, : low.shape[1]] + 1) / 2
        return low.lerp(high, share).permute(2, 0, 1).contiguous(), actions.choices.T.contiguous()

    def heads(self, step: Tensor, seen: Tensor) -> Heads:
        """Each player's, from a `view`. `step` is (batch,), or (1,) if all are on one step."""
        inputs = self.inputs(step[None], seen, self.member if self.views > 1 else slice(None))
        return self.evaluate(self.network, step[None], inputs, self.member)

    def inputs(self, step: Tensor, seen: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """An observation on two scales, and the time, (rows, inputs, batch).

        Args:
            step: (1, batch), or (1, 1) if all are on one step.
            seen: (rows, observed, batch).
            rows: The class of each row. By default there is a row for each class.
        """

        def by_row(scale: Tensor) -> Tensor:
            return scale.T.reshape(self.views, self.observed, len(scale))[rows]

        overall = (seen - by_row(self.mean[None])) / by_row(self.deviation[None])
        local = (seen - by_row(self.centre[step[0]])) / by_row(self.spread[step[0]])
        time = (2 * step / self.steps - 1).to(seen.dtype).expand(len(seen), 1, seen.shape[2])
        return torch.cat([overall.clamp_(-FARTHEST, FARTHEST), local.tanh_(), time], 1)

    def evaluate(
        self,
        network: StackedNetwork,
        step: Tensor,
        inputs: Tensor,
        rows: Tensor | slice = slice(None),
    ) -> Heads:
        """The heads of any such network. As for `inputs`, but each row may have its own steps."""
        (weight, bias), *later = ((weight[rows], bias[rows]) for weight, bias in network.layers())
        # The last columns of the first weight belong to an indicator of the step: they are biases.
        weight, of_steps = weight.split([weight.shape[2] - self.step_biases, self.step_biases], 2)
        column = (step * self.step_biases // self.steps)[:, None].expand(*weight.shape[:2], -1)
        bias = bias + self.step_scale * of_steps.gather(2, column)

        def outputs_for(piece: Tensor) -> Tensor:
            hidden = torch.bmm(weight, piece.expand(len(weight), -1, -1)).add_(bias)
            for later_weight, later_bias in later:
                hidden = functional.silu(hidden, inplace=not hidden.requires_grad)
                hidden = torch.bmm(later_weight, hidden).add_(later_bias)
            return hidden

        in_pieces = inputs.is_cpu and step.shape[1] == 1
        pieces = inputs.split(max(PIECE // len(weight), 64), 2) if in_pieces else [inputs]
        outputs = torch.cat([outputs_for(piece) for piece in pieces], 2)
        amounts, logits = outputs.split([self.choices * self.amounts, self.choices], 1)
        amounts = amounts.unflatten(1, (self.choices, self.amounts))
        return Heads(AMOUNT_SCALE * amounts, LOGIT_SCALE * logits)

    def follow(self, seen: Tensor, share: float) -> None:
        """Move the scales a `share` of the way to those of (steps, classes, observed, episodes)."""
        seen = seen[:, : self.views].flatten(1, 2).double()
        mean = seen.mean((0, 2))
        deviation = (seen - mean[:, None]).square().mean((0, 2)).sqrt()
        varies = deviation > 1e-6 * mean.abs()
        self.mean.lerp_(mean.float(), share)
        self.deviation.lerp_(deviation.float().where(varies, self.deviation), share)
        self.centre.lerp_(seen.mean(2).float(), share)
        # A smaller spread would magnify a column that barely varies, and players would react to it.
        spread = (seen - self.centre[..., None]).square().mean(2).sqrt()
        self.spread.lerp_(spread.float().maximum(self.deviation), share)

    def _checked_heads(self, t: int, state: Tensor, *coins: Tensor) -> Heads:
        check_arguments(self, t, state, *coins)
        state = state.to(self.low, copy=True)
        seen = state[:, None] if self.observe is None else self.observe(t, state).to(self.low)
        return self.heads(self.clock[t : t + 1], seen.permute(1, 2, 0).contiguous())
