"""Score a deviation, set the tolerance and give the verdict, for a `Market` and a `Game` alike."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..play import Action, CheckedGame, CheckedMarket
from ..runtime import PortableGenerator
from ..simulation import certainty_equivalent

SLIP = 1 / 3  # the share by which a slip gets the amounts wrong
VERSIONS = 5  # of each path, for a player's stake
SLIPPED_ACTIONS = 2**16  # paths x versions x players in one batch of them
SHARE_OF_STAKE = 0.1
SHARE_OF_MEDIAN = 0.01  # the least stake; the mean would let one giant excuse all the rest
LEAST_TOLERANCE = 0.001  # dollars, where nothing is at stake
MARGIN = 2  # standard errors between an estimate and its tolerance, for a firm verdict
RULE_OF_THREE = 3  # n draws miss an event of probability 3 / n about one time in twenty


class Estimate(NamedTuple):
    """A mean over paths and its standard error, in dollars."""

    mean: float
    error: float

    @classmethod
    def of(cls, sample: Tensor) -> "Estimate":
        """From independent observations, (observations,)."""
        return cls(sample.mean().item(), sample.std().item() / math.sqrt(len(sample)))

    def exceeds(self, tolerance: float) -> bool:
        """Whether it is over `tolerance` by more than chance would explain."""
        return self.mean - MARGIN * self.error > tolerance


UNKNOWN = Estimate(math.nan, math.nan)


class Scorer:
    """Plays a policy and its deviations on common random numbers, and subtracts path by path."""

    def __init__(
        self, playable: CheckedGame | CheckedMarket, policy: Any, paths: int, seed: int
    ) -> None:
        self.playable, self.policy, self.paths, self.seed = playable, policy, paths, seed
        self.baseline = self.pnl(policy)

    def pnl(self, policy: Any) -> Tensor:
        """(players, paths), on the same shocks and coins for every policy."""
        generator = PortableGenerator(self.seed, self.playable.device)
        return self.playable.totals(self.playable.checked(policy), self.paths, generator)

    def gain(self, deviation: Any, player: int) -> Estimate:
        """What the policy `deviation` adds to a player's mean P&L, (9.2). It may be negative.

        Under risk aversion it is the rise in the certainty equivalent, with its standard error by
        the delta method, or NaN where sampling cannot give that.
        """
        after, before = self.pnl(deviation)[player], self.baseline[player]
        if not (after - before).isfinite().all():
            name = self.playable.names[player]
            raise FloatingPointError(f"The P&L of {name} is not finite: check the units.")
        if gamma := self.playable.aversions[player]:
            rise = certainty_equivalent(after, gamma) - certainty_equivalent(before, gamma)
            weights = (-gamma * after).softmax(0) - (-gamma * before).softmax(0)
            return Estimate(rise, Estimate.of(self.paths * weights / gamma).error)
        if isinstance(self.playable, CheckedMarket):  # an antithetic pair is one observation
            return Estimate.of((after - before).view(2, -1).mean(0))
        return Estimate.of(after - before)


def stakes(scorer: Scorer, players: Sequence[int], paths: int, slip: float = SLIP) -> list[float]:
    """What a slip of its own would cost each of `players`, in dollars: (9.5).

    That is a difference in P&L between two actions near to those that the policy takes. So a
    constant in the rewards cancels, and no far-off move enters.
    """
    playable, found = scorer.playable, []
    together = max(SLIPPED_ACTIONS // (VERSIONS * paths * playable.players), 1)
    for first in range(0, len(players), together):
        group = players[first : first + together]
        pnl, moved = _play_slips(scorer, group, paths, slip)
        for i, player in enumerate(group):
            found.append(_dearest_slip(pnl[player, i], moved[i], playable.aversions[player]))
    return found


def _play_slips(
    scorer: Scorer, group: Sequence[int], paths: int, slip: float
) -> tuple[Tensor, Tensor]:
    """Play five versions of each path for each player of a group, all in one batch.

    They have no slip, smaller amounts, larger amounts, another coin, and another path's choices.

    Returns:
        The P&L, (players, group, versions, paths), and how far amounts moved, (group, versions).
    """
    playable, copies = scorer.playable, len(group) * VERSIONS
    is_market = isinstance(playable, CheckedMarket)
    axis = 0 if is_market else 1  # of the players in an action; the other is the paths'
    copy = torch.arange(copies * paths, device=playable.device).unsqueeze(axis) % copies
    everyone = torch.arange(playable.players, device=playable.device).unsqueeze(1 - axis)
    version = (copy % VERSIONS).where(everyone == copy.new_tensor(group)[copy // VERSIONS], 0)
    factor = torch.tensor([1, 1 - slip, 1 + slip, 1, 1], device=playable.device)[version]
    moved = []

    def slipping(t: int, state: Any, coins: Tensor) -> Action:
        coins = coins.roll(copies, 1 - axis).where(version == 3, coins)
        amounts, choices = playable.ask(scorer.policy, t, state, coins)
        if is_market:  # its step would toss the old coin
            choices = (coins < choices).to(choices.dtype)
        scaled = _scaled(playable, state, amounts, factor)
        moved.append((scaled - amounts).abs().movedim(1 - axis, 0).flatten(1).sum(1))
        return scaled, choices.roll(copies, 1 - axis).where(version == 4, choices)

    generator = _Repeating(scorer.seed, playable.device, 1 - axis, copies)
    pnl = playable.totals(slipping, copies * paths, generator)
    by_version = pnl.unflatten(1, (paths, len(group), VERSIONS)).movedim(1, -1)
    return by_version, torch.stack(moved).view(-1, len(group), VERSIONS).sum(0)


def _dearest_slip(pnl: Tensor, moved: Tensor, aversion: float) -> float:
    """One player's stake, from its P&L, (versions, paths), and how far each version moved."""
    usual, smaller, larger, tossed, borrowed = pnl

    def cost(slips: list[Tensor]) -> float:
        """The mean loss of certainty equivalent, or infinity where sampling cannot give it."""
        worth = partial(certainty_equivalent, aversion=aversion)
        loss = worth(usual) - sum(map(worth, slips)) / len(slips)
        return math.inf if math.isnan(loss) else abs(loss)

    def change(slipped: Tensor) -> float:
        return (slipped - usual).abs().mean().item()

    # Luck cancels between the two directions, and the milder one's cap keeps out a cliff. A
    # direction that a bound all but closes is no slip.
    is_open = (moved[1:3] >= moved.max() / 2).tolist()
    slips = list(compress([smaller, larger], is_open))
    by_amounts = min(cost(slips), *map(change, slips))
    # A player who mixes is indifferent in the mean, so this is measured path by path.
    by_coin = change(tossed)
    # Another path's choice may be forbidden on this one, so the P&L's own spread caps its cost.
    by_choices = SLIP**2 * min(cost([borrowed]), mean_deviation(usual))
    return max(by_amounts, by_coin, by_choices)


def tolerances(at_stake: Sequence[float], least: float = LEAST_TOLERANCE) -> list[float]:
    """A share of each player's stake, with a floor for one whose best course is to stay out."""
    idle = SHARE_OF_MEDIAN * statistics.median_low(at_stake)
    return [max(SHARE_OF_STAKE * max(own, idle), least) for own in at_stake]


def mean_deviation(pnl: Tensor) -> float:
    """How far a P&L, (paths,), usually is from its mean."""
    return (pnl - pnl.mean()).abs().mean().item()


def _scaled(
    playable: CheckedGame | CheckedMarket, state: Any, amounts: Tensor, factor: Tensor
) -> Tensor:
    """The amounts or the orders, with each player's amounts or trade times its `factor`."""
    if isinstance(playable, CheckedGame):
        return (factor[..., None] * amounts).clamp(playable.low, playable.high)
    pricing = playable.tensors.pricing
    _, rate = pricing.execute(state.price, amounts)
    orders = pricing.order_for(factor * rate, pricing.price_faced(state.price, amounts))
    return pricing.within_limit(orders).where(factor != 1, amounts)


class _Repeating(PortableGenerator):
    """Gives the same numbers to all the `copies` of a path, which lie side by side on `axis`."""

    def __init__(self, seed: int, device: torch.device, axis: int, copies: int) -> None:
        super().__init__(seed, device)
        self.axis, self.copies = -axis, copies  # a market's paths are last, and a game's first

    def normal(self, *shape: int) -> Tensor:
        return self._repeated(super().normal, list(shape))

    def uniform(self, *shape: int) -> Tensor:
        return self._repeated(super().uniform, list(shape))

    def _repeated(self, draw: Callable[..., Tensor], shape: list[int]) -> Tensor:
        shape[self.axis] //= self.copies
        return draw(*shape).repeat_interleave(self.copies, self.axis)


def verdict(gain: Estimate, upper: Estimate, tolerance: float, notes: Sequence[str]) -> str:
    """The finding, which the gain decides; then whether the upper estimate backs it, and notes."""
    sides = "one side: gain is a lower bound"
    if gain.exceeds(tolerance):
        finding = "no equilibrium"
    elif gain.mean + MARGIN * gain.error <= tolerance:
        finding = "within tolerance"
        highest = upper.mean + MARGIN * upper.error  # NaN if there is no upper estimate
        if highest <= tolerance:
            sides = "both sides: so is the upper estimate"
        elif highest > tolerance:
            sides += ", and the upper estimate does not confirm it"
    else:
        finding = "too close to call"
    return f"{finding} ({'; '.join([sides, *notes])})"


def unseen(independent_paths: int, upper_paths: int = 0) -> str:
    """What so many paths may have missed, however small their standard error."""
    note = f"may miss events rarer than 1 path in {independent_paths // RULE_OF_THREE:,}"
    if upper_paths:
        note += f", and the upper estimate 1 in {upper_paths // RULE_OF_THREE}"
    return note
