"""Which responses a `Market` or a `Game` gets, and the row that each player's best one earns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import checks, rollouts
from ..dynamics import MarketTensors, State, unpack
from ..game import Game, GamePolicy
from ..market import Market
from ..play import ROUNDING, TEST_PATHS, Action, CheckedGame, CheckedMarket, Policy, act
from ..policy import check_made_for, in_pieces
from ..runtime import Device, PortableGenerator, RandomGenerator
from ..simulation import check_paths, policy_device
from . import beam
from .scan import Response, Scan, deviating
from .scoring import (
    LEAST_TOLERANCE,
    SHARE_OF_STAKE,
    SLIP,
    UNKNOWN,
    Estimate,
    Scorer,
    mean_deviation,
    stakes,
    tolerances,
    unseen,
    verdict,
)
from .search import BYTES_PER_CELL, MarketResponses, mirror, responses_bytes

REPLIERS = ("grid", "learner", "search")
MAX_FIRM_STEPS = 250_000  # firms x steps; past it, even the least certificate takes many hours
SCORED_ACTIONS = 2**20  # paths x steps x players of a game, by default
FEWEST_PATHS, MOST_PATHS, STAKE_PATHS = 1_024, 2**18, 2**14  # of a game; a stake needs few digits
UNLIKE = 5  # standard errors between two members of a class, which chance does not explain
CLIFF = 10_000  # a slip's cost over that of one a tenth as large; smooth rewards give about 100
SHORT_SLIP = 0.1  # times the root of the steps, up to SLIP: a short game is solved more exactly
FLOAT32 = torch.finfo(torch.float32).eps
# A slip of a price can dwarf its margin. So a gain that is over this share of the P&L, and that
# only a slip of the amounts excuses, does not pass unless it is very far inside the tolerance.
SHARE_OF_PNL, FAR_INSIDE = 0.02, 1_000
FAR_FROM_ZERO = (
    "its gain is small beside a slip of its amounts, yet large beside its P&L: give tolerance=, or "
    "count each amount from where it matters, as a margin in place of a price"
)
HEAVY_RISK = (
    "a few paths carry all the weight of its risk, so sampling cannot give its certainty "
    "equivalent: raise paths, or lower risk_aversion"
)
LOST_IN_ROUNDING = "float32's seven digits could hide its gain: take any constant off its rewards"

Chain = tuple[Response, ...]  # a game's response: the scan, a trained correction, or both


class Request(NamedTuple):
    """The arguments of `certify`."""

    seed: int
    paths: int | None
    tolerance: float | None
    repliers: Sequence[str] | None
    effort: float
    device: Device | None
    progress: bool


class Finding(NamedTuple):
    """What was found for one player."""

    response: Any  # the best one
    gain: Estimate
    tolerance: float
    notes: list[str]  # what may have been missed, or was left out
    upper: Estimate = UNKNOWN
    columns: Mapping[str, float] = MappingProxyType({})  # those that only a market has

    def row(self) -> dict[str, float | str]:
        """A player can keep its policy, so a worse response is a gain of zero."""
        return {
            "gain": max(self.gain.mean, 0.0),
            "standard_error": self.gain.error,
            "tolerance": self.tolerance,
            **self.columns,
            "verdict": verdict(self.gain, self.upper, self.tolerance, self.notes),
        }


class Judge(ABC):
    """Examines the players one at a time, in `order`. Only the search for responses differs."""

    order: Sequence[int]

    def __init__(
        self, playable: CheckedGame | CheckedMarket, policy: Any, request: Request, paths: int
    ) -> None:
        self.policy, self.request, self.device = policy, request, playable.device
        # Separate streams: the first scores the responses, and each other fits one player's.
        streams = np.random.SeedSequence(request.seed).generate_state(1 + playable.players)
        scoring_seed, *self.seeds = streams.tolist()
        self.scorer = Scorer(playable, policy, paths, scoring_seed)

    @abstractmethod
    def examine(self, player: int) -> Finding:
        """Find each response that applies, and score it."""

    @abstractmethod
    def deviation(self, response: Any, player: int) -> Any:
        """The policy, as a user would write it, in which `player` alone follows `response`."""

    def score(self, response: Any, player: int) -> Estimate:
        """The gain of the very policy that `best_response` would return."""
        return self.scorer.gain(self.deviation(response, player), player)


class MarketJudge(Judge):
    """The grid, the search and, where it can matter, a trained response."""

    def __init__(self, market: Market, policy: Any, request: Request) -> None:
        self.tensors = MarketTensors(market, policy_device(policy, request.device), torch.float64)
        self.repliers = ("grid", "search") if request.repliers is None else request.repliers
        check_made_for(market, policy)
        paths = check_request(market, request.paths, self.repliers, request.effort)
        super().__init__(CheckedMarket(self.tensors, antithetic=True), policy, request, paths)
        fitting = PortableGenerator(request.seed, self.device)
        self.responses = MarketResponses(self.tensors, policy, fitting, request.effort)
        self.trained: dict[int, beam.Response] = {}

        firms, few_paths = range(len(market.firms)), max(paths // 64, 16) * 2
        at_stake = stakes(self.scorer, firms, few_paths)
        self.tolerances = tolerances(at_stake)
        # A class stays in its own order, since a later member may share an earlier one's search.
        leaders = [market.classes.index(label) for label in market.classes]
        self.order = sorted(firms, key=lambda firm: -at_stake[leaders[firm]])

    def examine(self, firm: int) -> Finding:
        given, shared, notes = self.request.tolerance, self.responses, []
        tolerance = self.tolerances[firm] if given is None else given
        score = cache(partial(self.score, player=firm))
        found: dict[str, beam.Response] = {}
        if "grid" in self.repliers or "search" in self.repliers:
            found["grid"] = grid = shared.grid(firm)
        if "learner" in self.repliers or (self._trains() and not score(grid).exceeds(tolerance)):
            found["learner"] = self._trained(firm)

        upper, upper_paths = UNKNOWN, 0
        if "search" in self.repliers:
            scored = {response: score(response) for response in found.values()}
            # Far from an equilibrium, a fraction of a small tolerance is not worth a search.
            least = min(tolerance or math.inf, self.tolerances[firm])
            worthwhile = max(least, SHARE_OF_STAKE * max(scored.values()).mean)
            if searched := shared.search(grid, scored, score, worthwhile):
                found["search"], _, upper, upper_paths = searched
            if math.isnan(upper.mean):
                missing = "upper estimate" if searched else "search"
                cause = "since the search had not settled" if searched else "past its budget"
                notes.append(f"{missing} left out, {cause}: raise effort")
        if shared.random or upper_paths:
            notes.insert(0, unseen(self.scorer.paths // 2, upper_paths))
        if "grid" not in self.repliers:  # it was only the search's start
            found.pop("grid", None)

        best = max(found.values(), key=score)
        columns = {f"{name}_gain": math.nan for name in REPLIERS}
        columns |= {f"{name}_gain": max(score(each).mean, 0.0) for name, each in found.items()}
        columns["upper"] = max(upper.mean, score(best).mean, 0.0)  # a NaN stays, as it comes first
        columns["upper_standard_error"] = upper.error
        return Finding(best, score(best), tolerance, notes, upper, columns)

    def deviation(self, response: beam.Response, firm: int) -> Policy:
        tensors, policy = self.tensors, self.policy

        def actions(states: Tensor) -> Tensor:
            state = unpack(tensors, states)
            order, probability = act(tensors, policy, state)
            joint = torch.stack([order, probability])
            step = state.step.clamp(0, tensors.market.steps - 1)
            steps = step.unique().tolist()
            for k in steps:  # a response takes the states of one step at a time
                now = step == k if len(steps) > 1 else slice(None)
                part = State(step[now], state.price[now], state.inventory[:, now])
                own = response(k, part, order[:, now], probability[:, now])
                joint[:, firm, now] = torch.stack(own)
            return joint.permute(2, 1, 0)

        return partial(in_pieces, tensors, actions=actions)

    def _trains(self) -> bool:
        """Whether the default trains a response, which is slow and seldom beats the search.

        It does in an auction with chance. A bid there moves the rivals' later bids, and the best
        use of that depends on the state, which one sequence of moves cannot follow.
        """
        can_matter = self.tensors.pricing.closed and self.responses.random
        fits = self.tensors.market.steps <= checks.MAX_ROLLOUT_STEPS
        affordable = fits and self.responses.searches_left > 0
        return self.request.repliers is None and can_matter and affordable

    def _trained(self, firm: int) -> beam.Response:
        twin = self.responses.twins.get(firm, firm)
        if twin in self.trained:
            return mirror(self.trained[twin], firm, twin)
        generator, request = RandomGenerator(self.seeds[firm], self.device), self.request
        self.trained[firm] = rollouts.train_market_response(
            self.tensors, self.policy, firm, generator, request.effort, request.progress
        )
        return self.trained[firm]


def check_request(market: Market, paths: int | None, repliers: Sequence[str], effort: float) -> int:
    """Refuse a request that is wrong or too large. Return the paths, which come in pairs."""
    firms = len(market.firms)
    if not isinstance(repliers, list | tuple) or not repliers:
        raise ValueError(f"repliers is {repliers!r}: give a tuple such as {REPLIERS}.")
    for name in repliers:
        checks.choice("a name in repliers", name, REPLIERS)
    if "learner" in repliers:
        rollouts.check_size(market, rollouts.RolloutSettings())
    if paths is None:
        paths = min(max(16_384 // firms, 256), 4096)
    paths = checks.whole("paths", paths, 16, min(checks.MAX_PATHS, 10_000_000 // firms))
    if firms * market.steps > MAX_FIRM_STEPS:
        raise ValueError(
            f"The market has {firms} firms and {market.steps:,} steps, and certify takes at most "
            f"{MAX_FIRM_STEPS:,} firms times steps: lower steps_per_period, or use fewer firms."
        )
    needed = paths * firms * BYTES_PER_CELL + responses_bytes(market, effort, "search" in repliers)
    if needed > checks.MAX_BYTES:
        raise ValueError(
            f"With {firms} firms and {market.steps:,} steps this could take {needed / 1e9:.1f} GB, "
            f"and the ceiling is {checks.MAX_BYTES / 1e9:g} GB: lower paths={paths:,}, "
            f"effort={effort:g} or steps_per_period."
        )
    return paths // 2 * 2


class GameJudge(Judge):
    """The scan, and then a response that is trained from it. Alike players share a finding."""

    def __init__(self, game: Game, policy: Any, request: Request) -> None:
        rollouts.check_size(game, rollouts.RolloutSettings(), policy_device(policy, request.device))
        usual = min(max(SCORED_ACTIONS // (game.steps * game.players), FEWEST_PATHS), MOST_PATHS)
        paths = usual if request.paths is None else request.paths
        paths = check_paths(game, checks.whole("paths", paths, 16, checks.MAX_PATHS))
        self.game = checked = CheckedGame(game, policy_device(policy, request.device))
        checked.examine()
        checked.examine_coins(policy)
        super().__init__(checked, policy, request, paths)
        alike = (self.scorer.baseline == self.scorer.baseline[:, :1]).all()
        if alike and not game.shocks and request.paths is None and paths > STAKE_PATHS:
            # No chance has shown. These are still enough for a coin that only a deviation provokes.
            self.scorer = Scorer(checked, policy, STAKE_PATHS, self.scorer.seed)
        # Its own paths have passed. A deviation may lead a plain formula past the bounds.
        self.policy = self.scorer.policy = clipped(checked, policy)
        refuse_peeking(checked, self.policy)
        self.order, self.twins = range(game.players), first_alike(checked, self.policy)
        self.findings: dict[int, Finding] = {}
        at_random = checked.play_at_random(PortableGenerator(0, self.device))
        self.random_pnl = torch.stack([each.outcome.rewards for each in at_random]).sum(0).T
        slip = min(SHORT_SLIP * math.sqrt(game.steps), SLIP)
        at_stake = {twin: self._stake(twin, slip) for twin in set(self.twins)}
        self.stakes = [at_stake[twin] for twin in self.twins]

    def examine(self, player: int) -> Finding:
        twin = self.twins[player]
        if twin not in self.findings:
            self.findings[twin] = self._weigh(twin, *self._respond(twin))
        return self.findings[twin]

    def deviation(self, response: Chain, player: int) -> GamePolicy:
        """Each part of `response` changes the action so far. Only the scan keeps a mix."""
        policy: GamePolicy = self.policy
        for each in response:
            policy = deviating(self.game, policy, each, player, mixes=isinstance(each, Scan))
        return policy

    def _respond(self, player: int) -> tuple[list[Chain], list[Estimate], int]:
        """The player's responses, their gains, and the paths on which a scan tries a move."""
        game, effort = self.game, self.request.effort
        generator = RandomGenerator(self.seeds[player], self.device)
        scan = Scan(game, self.policy, player, generator, effort)
        scan.run()
        responses: list[Chain] = [(scan,)]
        gains = [self.score((scan,), player)]
        if game.steps > 1 or len(game.game.amounts) > 1:  # or else the scan has tried everything
            start = (scan,) if gains[0].exceeds(0) else ()
            left = effort / 2 if scan.thorough else effort  # such a scan leaves less to find
            arguments = player, generator, left, self.request.progress
            trained = rollouts.train_response(game, self.deviation(start, player), *arguments)
            responses.append((*start, trained))
            gains.append(self.score(responses[-1], player))
        return responses, gains, scan.trials // 8

    def _weigh(
        self, player: int, responses: list[Chain], gains: list[Estimate], scanned: int
    ) -> Finding:
        """Set the best gain against the tolerance, unless the evidence cannot decide."""
        gain = max((each for each in gains if not math.isnan(each.mean)), default=UNKNOWN)
        best = responses[gains.index(gain)] if gain.mean > 0 else None

        given, baseline = self.request.tolerance, self.scorer.baseline[player]
        scale = mean_deviation(self.random_pnl[player]) or 1
        least = LEAST_TOLERANCE * min(scale, 1)  # a game may count its rewards in millions
        tolerance = tolerances(self.stakes, least)[player] if given is None else given
        size = baseline.abs().mean().item()
        rounding = FLOAT32 * size
        if abs(gain.mean) <= rounding:
            gain = Estimate(0.0, gain.error)

        # A gain over the tolerance proves a failure, but a pass needs sound evidence too.
        if not gain.exceeds(tolerance):
            if any(math.isnan(each.mean) for each in gains):
                return Finding(None, UNKNOWN, math.nan if given is None else given, [HEAVY_RISK])
            if rounding > max(tolerance, LEAST_TOLERANCE * scale):
                blurred = Estimate(max(gain.mean, 0), max(gain.error, rounding))
                return Finding(best, blurred, tolerance, [LOST_IN_ROUNDING])
            by_own_stake = given is None and tolerance <= SHARE_OF_STAKE * self.stakes[player]
            large = by_own_stake and gain.exceeds(
                max(SHARE_OF_PNL * size, tolerance / FAR_INSIDE, least)
            )
            if large and gain.exceeds(SHARE_OF_STAKE * self._stake(player, slip=0)):
                return Finding(best, gain, math.nan, [FAR_FROM_ZERO])
        random = self.game.game.shocks or max(mean_deviation(baseline), gain.error) > rounding
        notes = [unseen(min(self.scorer.paths, scanned))] if random else []
        return Finding(best, gain, tolerance, notes)

    def _stake(self, player: int, slip: float) -> float:
        """Unlike a market, a game may have a prohibitive fine on both sides of an amount."""
        paths = min(self.scorer.paths, STAKE_PATHS)
        usual, nearer = (stakes(self.scorer, [player], paths, s)[0] for s in (slip, slip / 10))
        rounding = FLOAT32 * self.scorer.baseline[player].abs().mean().item()
        return usual if usual <= CLIFF * max(nearer, rounding) else nearer


def clipped(game: CheckedGame, policy: GamePolicy) -> GamePolicy:
    """The policy, with any amount that is past a bound moved to that bound."""

    def within_bounds(t: int, state: Tensor, coins: Tensor) -> Action:
        amounts, choices = policy(t, state, coins)
        return amounts.to(game.low).clamp(game.low, game.high), choices

    return within_bounds if game.game.amounts else policy


def refuse_peeking(game: CheckedGame, policy: GamePolicy) -> None:
    """Refuse a policy that uses what its player cannot see: no lawful response could match it."""
    if game.game.observe is None:
        return
    generator = PortableGenerator(0, game.device)
    own_paths = game.play(game.checked(policy), TEST_PATHS, generator)
    for t, state, *_ in chain(own_paths, game.play_at_random(generator)):
        coins = generator.uniform(TEST_PATHS, game.players)
        (amounts, choices), seen = game.ask(policy, t, state, coins), game.observe(t, state)
        for column in (state != state[0]).any(0).nonzero()[:, 0].tolist():
            other = state.select_scatter(state[:, column].roll(1), 1, column)
            again, choices_again = game.ask(policy, t, other, coins)
            moved = ((again - amounts).abs() > ROUNDING * (game.high - game.low)).any(2)
            hidden = (game.observe(t, other) == seen).all(2)
            peeks = ((moved | (choices_again != choices)) & hidden).any(0)
            if peeks.any():
                player = int(peeks.int().argmax())
                raise ValueError(
                    f"policy lets {game.names[player]} act on {game.game.columns[column]} on step "
                    f"{t}, which observe hides from it: work from observe(t, state)[:, {player}]."
                )


def first_alike(game: CheckedGame, policy: GamePolicy) -> list[int]:
    """For each player, the first of its class if the two fare alike, and otherwise itself.

    What they see, do and earn must have the same means and mean squares, under the policy and when
    all now and then take one random action. The second shows what the policy's own paths would
    hide: a difference in costs between idle players, or in how they answer a deviation.
    """
    leaders = [game.classes.index(label) for label in game.classes]
    if len(set(leaders)) == game.players:
        return leaders
    generator = PortableGenerator(0, game.device)

    def in_unison(t: int, state: Tensor, coins: Tensor) -> Action:
        share = generator.uniform(len(state), 1, game.low.shape[1])
        share = share + ROUNDING * generator.normal(len(state), *game.low.shape)  # to break ties
        choices = (generator.uniform(len(state), 1) * game.game.choices).long().expand_as(coins)
        amounts = game.low.lerp(game.high, share.clamp(0, 1))
        usual_amounts, usual_choices = game.ask(policy, t, state, coins)
        strays = generator.uniform(len(state), 1) < 0.5
        return amounts.where(strays[..., None], usual_amounts), choices.where(strays, usual_choices)

    unlike = torch.zeros(game.players, dtype=torch.bool, device=game.device)
    for strategy in game.checked(policy), in_unison:
        sums = game.low.new_zeros(())
        paths = max(STAKE_PATHS // game.steps, FEWEST_PATHS)
        for t, state, (amounts, choices), _, outcome in game.play(strategy, paths, generator):
            parts = game.observe(t, state), amounts, choices[..., None], outcome.rewards[..., None]
            values = torch.cat(parts, 2)
            sums = sums + torch.cat([values, values**2], 2)
            gap = sums - sums[:, leaders]
            allowed = UNLIKE * gap.std(0) / math.sqrt(paths) + ROUNDING * sums.abs().mean(0)
            unlike |= (gap.mean(0).abs() > allowed).any(1)
    return [
        player if differs else leaders[player] for player, differs in enumerate(unlike.tolist())
    ]
