"""Policy iteration by rollouts: measure advantages (11.1), and fit the policy to them."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel

from .. import checks
from ..game import Game
from ..play import Action, CheckedGame, Strategy
from ..policy import soft_update
from ..runtime import RandomGenerator
from .policy import AMOUNT_SCALE, CUT, Actions, Heads, RolloutPolicy, choose, view
from .soap import Soap
from .trials import TINY, Tree, Trials, Utility, in_utility, random_members

USUAL_STEPS = 48
USUAL_WORK = 4**2 * USUAL_STEPS  # classes x players x steps; a trial's time is in proportion to it
FEWEST_TRIALS, TRIALS, MOST_TRIALS = 192, 480, 16_384  # a class's, in a round: large, usual, tiny
REMEMBERED = 1_900  # of a class's latest trials are fitted, in whole rounds
FITS = 16  # gradient steps in a round
WARM_UP = 50  # gradient steps over which the learning rate rises
BASE_WIDTH = 32  # wider layers take smaller steps, or their many small moves add up
AVERAGING = 0.15  # the share of the way that the policy moves to the fitted network, on each step
PERTURBATION = 0.25, 0.008  # first and last, of half a range: wide to cross kinks, then exact
LAST_WITH_TYPES = 0.025  # in place of that last one, if the first step only deals types
# Of half a range, for explorers. Only a wide one pins down how rivals react to a shared state.
WIDE_OFFSET, NARROW_OFFSET = 1.0, 0.3
TREMBLE = 0.5, 0.002  # the first and last chance of a rival's deviation, if anything is hidden
STEP_SIZE = 0.8  # beta; past about 1, mixed strategies circle
FOLLOWING = 0.4  # at first, the share of the way that the reference policy and the scales move
ENTROPY, LARGEST_LOG_ODDS = 0.2, 6.0  # its first weight, in stakes; and odds as good as certain
EXPLORING = 0.6  # the share of training over which entropy and the change of scales fade out
FADING = 0.1  # the weight of a round in the running size of each step's gradient

WARM_PROGRESS = 0.3  # a warm start skips this share of each schedule, which would undo it
IMITATIONS = 30  # rounds of fitting to a warm start
MOST_IMITATED = 10**8  # numbers that such a fit may hold
CHECKS = 0.1, 0.3, 0.5  # shares of training at which to look for a better peak, as well as the end
LEVELS = 64  # steps across an amount's range, in that search
CHALLENGES = 5  # rounds for which a copy of the learner goes on, to see whether it finds a gain
STANDARD_ERRORS = 3  # by which a deviation must pay before it counts
UNSETTLED = 0.02  # of a player's stake: a larger gain is far from an equilibrium


@dataclass(frozen=True)
class RolloutSettings:
    """The settings of `method="rollouts"`. None has a unit, so the defaults suit any game.

    Attributes:
        iterations: Rounds. Each plays a tree of episodes, and takes 16 gradient steps. By default
            150, and up to 300 in a large or long game. With `observe` 300, or 600 with no amounts.
        trials: For each class of players in a round, spread over the steps. By default from 192 in
            a large game to 16,384 in a tiny one. More trials mean less noise.
        batch: Trials in a gradient step.
        width: Units in each hidden layer.
        depth: Hidden layers.
        learning_rate: At its height, between a short warm-up and a fall to zero.
    """

    iterations: int | None = None
    trials: int | None = None
    batch: int = 384
    width: int = 24
    depth: int = 3
    learning_rate: float = 8e-3

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        for field, high in {"batch": 65_536, "width": 512, "depth": 16}.items():
            store(field, checks.whole(field, getattr(self, field), 1, high))
        for field in "iterations", "trials":
            if getattr(self, field) is not None:
                store(field, checks.whole(field, getattr(self, field), 1, 10**6))
        store("learning_rate", checks.number("learning_rate", self.learning_rate, above=True))


def relative_work(game: Game) -> float:
    """Of one trial for every class, as a multiple of that in the paper's four firms' market."""
    return (max(game.class_numbers) + 1) * game.players * game.steps / USUAL_WORK


def default_trials(game: Game) -> int:
    """A small game can afford more, and a large class is worth more, since they serve all of it.

    With no chance in a game, more than are remembered add nothing.
    """
    members = game.players / (max(game.class_numbers) + 1)
    trials = TRIALS * members**0.25 / relative_work(game) ** 0.75
    most = MOST_TRIALS if game.shocks or game.choices > 1 else REMEMBERED
    return round(min(max(trials, FEWEST_TRIALS), most))


def only_deals(game: CheckedGame) -> bool:
    """Whether no action has any effect on step 0, as when it draws private types."""
    generator, outcomes = RandomGenerator(0, game.device), []
    shocks = game.draw(FEWEST_TRIALS, generator)[1]
    for _ in range(2):
        amounts = game.low.lerp(game.high, generator.uniform(len(shocks), *game.low.shape))
        choices = (game.game.choices * generator.uniform(len(shocks), game.players)).long()
        outcomes.append(game.step(0, game.start(len(shocks)), amounts, choices, shocks))
    # The meta device, on which the tests check GPU code, has no values.
    return not shocks.is_meta and all(map(torch.equal, *outcomes))


def geometric(ends: tuple[float, float], progress: float) -> float:
    """A schedule that falls by a constant factor in each round."""
    first, last = ends
    return first * (last / first) ** progress


def log_chance(heads: Heads, choice: Tensor) -> Tensor:
    """The logarithm of the softmax, at each trial's choice, (classes, trials)."""
    return heads.logits.log_softmax(1).gather(1, choice[:, None])[:, 0]


def amount_loss(heads: Heads, trials: Trials) -> Tensor:
    """Dollars by which each trial's amount falls short of its parabola's top: (11.5).

    If that top is past a bound, any output beyond it is as good, since it is clamped in play.
    """
    output = trials.choice * heads.amounts.shape[2] + trials.amount
    error = heads.amounts.flatten(1, 2).gather(1, output[:, None])[:, 0] - trials.best
    beyond = (trials.best.abs() > 1) & (error * trials.best > 0)
    return trials.curvature / 2 * error.where(~beyond, 0) ** 2


def choice_margin(heads: Heads, trials: Trials, reference: Tensor) -> Tensor:
    """How far each trial's choice has moved from the reference policy, the way that pays: (11.8).

    Its loss is logistic in this, and weighted by the advantage. So a probability rests only where
    its choice is worth no more and no less than the others, or at 0 or 1. That is a Nash
    equilibrium, whether pure or mixed.

    Args:
        reference: That policy's `log_chance`. It counts as no less than the floor that is cut.
    """
    floor = math.log(CUT / heads.logits.shape[1])
    moved = log_chance(heads, trials.choice) - reference.clamp(min=floor)
    return trials.advantage.sign() * moved / STEP_SIZE


class Rollouts(nn.Module):
    """The rounds of trials and fits. `actor` plays, and is a running average of `network`."""

    offset = NARROW_OFFSET
    warm = False  # whether the networks have been fitted before the first round
    log_size: Tensor  # (classes, steps) a running mean, of the gradient of one trial's loss

    def __init__(self, game: CheckedGame, actor: RolloutPolicy, settings: RolloutSettings) -> None:
        super().__init__()
        trials = settings.trials or default_trials(game.game)
        self.game, self.actor, self.settings = game, actor, settings
        self.network = deepcopy(actor.network)
        self.reference = deepcopy(actor.requires_grad_(False).network)
        self.optimiser = Soap(self.network.layers())
        # If a pair of trials on every step would be too many, the rounds take the steps in turn.
        self.first_step = int(game.steps > 1 and only_deals(game))
        self.stride = math.ceil(2 * (game.steps - self.first_step) / max(trials, 2))
        self.tried_steps = (game.steps - self.first_step) // self.stride
        self.each = 2 * max(round(trials / self.tried_steps / 2), 1)
        self.memory = Memory(actor, self.each * self.tried_steps)
        self.utility = Utility(game, actor) if any(game.aversions) else None
        self.register_buffer("log_size", game.low.new_full((actor.classes, game.steps), math.inf))

    def perturbation(self, progress: float) -> float:
        """Dealt types turn a cliff into a rare jump, which a narrow one would seldom measure."""
        return geometric(
            (PERTURBATION[0], LAST_WITH_TYPES) if self.first_step else PERTURBATION, progress
        )

    def committed(self) -> Tensor | None:
        """The players who, until exploring ends, keep their later choices after a trial."""
        return None

    def improve(self, number: int, progress: float, generator: RandomGenerator) -> Tensor:
        """Round `number`: play a tree of episodes, and fit the policy to the latest trials."""
        game, actor = self.game, self.actor
        firsts = range(self.first_step, game.steps - self.stride * (self.tried_steps - 1))
        steps = range(firsts[number % len(firsts)], game.steps, self.stride)[: self.tried_steps]
        tree = Tree(game, actor, steps, self.each, self.offset, generator)
        tremble = geometric(TREMBLE, 0 if game.game.observe is None else progress)
        committed = self.committed() if progress < EXPLORING else None
        found = tree.grow(self.perturbation(progress), tremble, committed, self.utility)
        self.memory.add(found, number)

        exploring = max(1 - progress / EXPLORING, 0)
        actor.follow(tree.sample, FOLLOWING * exploring if number or self.warm else 1)
        trials = self.memory.recall(number)
        losses = self.fit(trials, ENTROPY * exploring, number, progress, generator)
        # A lone player has no rival to circle with, so nothing need hold its choices back.
        share = FOLLOWING * (1 - progress) if game.players > 1 else 1
        soft_update(self.reference, actor.network, share)
        return losses

    def fit(
        self,
        trials: Trials,
        entropy: float,
        number: int,
        progress: float,
        generator: RandomGenerator,
    ) -> Tensor:
        """Take a round's gradient steps. Return the mean losses of the amounts and the choice.

        A trial is drawn in proportion to the size of its loss's gradient, and its loss is divided
        by that size. So the few trials that met a cliff are not lost among those that found
        nothing, and no loss, however large, sets the scale of the others.
        """
        actor, settings = self.actor, self.settings
        inputs = actor.inputs(trials.step[:1], trials.seen)
        size, reference = trials.pull, torch.zeros_like(trials.best)
        if actor.choices > 1:
            trials, reference, of_choice = self.weigh_choices(trials, inputs, entropy)
            size = size + of_choice
        evened, weight = self.even_out_steps(trials.step, size)
        running = evened.cumsum(1)
        # Evenly spaced draws in a random order add less noise than independent ones.
        shift, order = generator.uniform(2, actor.classes, FITS * settings.batch)
        places = running[:, -1:] * (order.argsort(1) + shift) / order.shape[1]
        drawn = torch.searchsorted(running, places).clamp_(max=size.shape[1] - 1)

        # A round with more at stake than usual counts for more, though never without limit.
        size = size / weight.clamp(1 / 2, 2) + TINY
        trials = trials._replace(
            curvature=trials.curvature / size, advantage=trials.advantage / size
        )
        fields = (field.gather(1, drawn).chunk(FITS, 1) for field in (reference, *trials[1:]))
        batches = zip(drawn.chunk(FITS, 1), *fields, strict=True)
        reported = []
        for count, (some, anchored, *rest) in enumerate(batches, number * FITS):
            batch = Trials(inputs.gather(2, some[:, None].expand(-1, inputs.shape[1], -1)), *rest)
            heads = actor.evaluate(self.network, batch.step, batch.seen)
            losses = [amount_loss(heads, batch).mean(), reference.new_zeros(())]
            if actor.choices > 1:
                logistic = functional.softplus(-choice_margin(heads, batch, anchored))
                losses[1] = (batch.advantage.abs() * logistic).mean()
            (losses[0] + losses[1]).backward()

            # The rate falls as a square: noisy games need a long time at a low one.
            share = min((count + 1) / WARM_UP, 1 - progress) ** 2
            for_width = min(BASE_WIDTH / settings.width, 1) ** 0.5
            self.optimiser(count, settings.learning_rate * for_width * share)
            soft_update(actor.network, self.network, AVERAGING)
            reported.append(torch.stack(losses).detach())
        return torch.stack(reported).mean(0)

    def weigh_choices(
        self, trials: Trials, inputs: Tensor, entropy: float
    ) -> tuple[Trials, Tensor, Tensor]:
        """The trials with a bonus for entropy, the reference's `log_chance`, and gradients' sizes.

        The bonus favours the rarer of two choices, so that close calls stay mixed. Otherwise one
        hardens early, and its continuation is learned so much better that it goes on looking best.
        A choice that always loses has ever less gradient, and soon counts for nothing in the stake.
        """
        actor = self.actor
        slow = actor.evaluate(self.reference, trials.step, inputs)
        heads = actor.evaluate(actor.network, trials.step, inputs)
        reference = log_chance(slow, trials.choice)

        def gradient(trials: Trials) -> Tensor:
            return trials.advantage.abs() * (-choice_margin(heads, trials, reference)).sigmoid()

        log_odds = reference - log_chance(slow, trials.played)
        stake = gradient(trials).mean(1, keepdim=True)
        bonus = -entropy * stake * log_odds.clamp(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        trials = trials._replace(advantage=trials.advantage + bonus)
        return trials, reference, gradient(trials)

    def even_out_steps(self, step: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """Each trial's `size`, over what is usual on its step, so that all steps count alike.

        A late step may be worth little today, but every earlier action counts on its reactions.
        Also return each class's mean of that, over the steps on which its actions matter.
        """
        nothing = torch.zeros_like(self.log_size)
        count = nothing.scatter_add(1, step, torch.ones_like(size))
        latest = (nothing.scatter_add(1, step, size) / count).log()
        updated = self.log_size.lerp(latest, FADING).where(self.log_size.isfinite(), latest)
        self.log_size.copy_(updated.where(latest.isfinite(), self.log_size))
        usual = self.log_size.double().exp().gather(1, step)
        matters = usual.isfinite().sum(1, keepdim=True).clamp(min=1)
        return size / usual, ((size / usual).sum(1, keepdim=True) / matters).float()


class Memory(nn.Module):
    """The trials of the last few rounds. They are buffers, so that a checkpoint holds them."""

    def __init__(self, actor: RolloutPolicy, trials: int) -> None:
        super().__init__()
        self.rounds = math.ceil(REMEMBERED / trials)
        for name in Trials._fields:
            columns = (actor.observed,) if name == "seen" else ()
            like = actor.clock if name in ("step", "played", "choice", "amount") else actor.low
            self.register_buffer(name, like.new_zeros(actor.classes, *columns, self.rounds, trials))

    def add(self, trials: Trials, number: int) -> None:
        """Put round `number` in the place of the oldest."""
        for name, values in trials._asdict().items():
            self.get_buffer(name)[..., number % self.rounds, :] = values

    def recall(self, number: int) -> Trials:
        """All that are kept, up to round `number`."""
        kept = (self.get_buffer(name)[..., : number + 1, :] for name in Trials._fields)
        return Trials(*(field.flatten(-2) for field in kept))


Deviation = Callable[[int, Tensor, Tensor, Actions], Actions]
"""The step, a `view`, the coins and the policy's actions, to those of players who deviate."""


class Learner(Rollouts):
    """The solver. It adds a warm start, and a watch for deviations that small steps cannot find."""

    columns = ("loss", "amount_loss", "choice_loss", "unsettled")
    latest = ("unsettled",)
    offset = WIDE_OFFSET
    mixes = True  # whether `policy` tosses its coins, or makes its likelier choice
    block = 10  # rounds in a row of the history
    unsettled: Tensor  # at the last check, the largest gain as a share of its player's stake

    def __init__(self, game: CheckedGame, actor: RolloutPolicy, settings: RolloutSettings) -> None:
        super().__init__(game, actor, settings)
        self.trials = max(self.each * self.tried_steps, FEWEST_TRIALS)
        self.register_buffer("unsettled", game.low.new_ones(()))
        self.firsts = actor.member.new_tensor([game.classes.index(k) for k in range(actor.classes)])
        self.average = AveragedModel(actor.network) if self.first_step else None

    @property
    def policy(self) -> Any:
        """The policy as it stands."""
        return self.actor

    def iterate(self, iteration: int, generator: RandomGenerator) -> Tensor:
        """One round. A few rounds also check the policy, and the last checks the result.

        Each type that is dealt has few trials, so its policy wanders about the equilibrium. Such a
        game ends with the mean of its networks since exploring ended: Polyak averaging.
        """
        rounds = self.settings.iterations or 1
        skipped = WARM_PROGRESS if self.warm else 0
        progress = skipped + (1 - skipped) * iteration / rounds
        losses = self.improve(iteration, progress, generator)
        if self.average and progress >= EXPLORING:
            self.average.update_parameters(self.actor.network)
            if iteration + 1 == rounds:
                soft_update(self.actor.network, self.average.module, 1)
        near, starts_row = 2 * self.perturbation(progress), iteration % self.block == 0
        if iteration + 1 == rounds:
            self.check(near, self.challenger(iteration, generator), generator)
        elif starts_row and any(0 <= iteration - share * rounds < self.block for share in CHECKS):
            self.check(near, None, generator)
        return torch.stack([losses.sum(), *losses, self.unsettled])

    @torch.no_grad()
    def imitate(self, strategy: Strategy, generator: RandomGenerator) -> None:
        """A warm start: fit the networks to what `strategy` does, on and near its own path."""
        game, actor = self.game, self.actor
        game.totals(strategy, 2 * LEVELS, generator)  # on its own path, it must keep the rules
        fitting = actor.classes * game.steps * (8 * actor.observed + 3 * self.settings.width)
        episodes = min(max(self.trials, 4 * REMEMBERED // game.steps), MOST_IMITATED // fitting + 2)
        members = random_members(actor, episodes, generator)
        episode = torch.arange(episodes, device=game.device)
        middle, radius = (game.low + game.high) / 2, (game.high - game.low) / 2
        offset = self.offset * generator.uniform(episodes, 1, 1) ** 4
        offset = offset * radius * generator.normal(episodes, *radius.shape)
        records = []

        def exploring(t: int, state: Tensor, coins: Tensor) -> Action:
            amounts, choices = strategy(t, state, coins)
            amounts = amounts.where(amounts.isfinite(), middle)
            game.faults.clear()  # off its path, an action that is out of bounds is just clipped
            scaled = functional.pad((amounts - middle) / (radius + TINY), (0, 1))
            amount = (actor.amounts * generator.uniform(*members.shape)).long()
            seen = game.observe(t, state)[episode, members].mT
            records.append(
                (seen, choices[episode, members], amount, scaled[episode, members, amount])
            )
            return (amounts + offset).clamp(game.low, game.high), choices

        game.totals(exploring, episodes, generator)
        actor.follow(torch.stack([record[0] for record in records]), share=1)
        seen, choice, amount, best = (torch.cat(field, -1) for field in zip(*records, strict=True))
        step, ones = (
            actor.clock.repeat_interleave(episodes).expand_as(choice),
            torch.ones_like(best),
        )
        trials = Trials(
            seen, step, choice, choice, amount, best, ones, ones, ones / LARGEST_LOG_ODDS
        )
        for number in range(IMITATIONS):
            with torch.enable_grad():
                self.fit(trials, 0, number, number / IMITATIONS, generator)
            soft_update(self.reference, actor.network, 1)
        self.optimiser, self.warm = Soap(self.network.layers()), True
        self.log_size.fill_(math.inf)

    def challenger(self, iteration: int, generator: RandomGenerator) -> Deviation:
        """Where a few more rounds would take each player, with the larger steps of mid-training."""
        copy = deepcopy(self, {id(self.game): self.game})
        first = max(iteration + 1, WARM_UP // FITS)
        for number in range(first, first + CHALLENGES):
            copy.improve(number, 0.5, generator)

        def deviation(t: int, seen: Tensor, coins: Tensor, _: Actions) -> Actions:
            return choose(copy.actor.heads(copy.actor.clock[t : t + 1], seen), coins)

        return deviation

    @torch.no_grad()
    def check(self, near: float, challenger: Deviation | None, generator: RandomGenerator) -> None:
        """Measure `unsettled`, by holding each amount at its best level, and by any `challenger`.

        Small steps cannot cross a valley, or climb back up a cliff. So if holding an amount pays,
        the class's network starts again from that level, unless this is the last check, which has
        the challenger. A level that is `near` the policy's own is left to the small steps.
        """
        actor = self.actor
        levels = torch.linspace(-1, 1, LEVELS + 1, device=generator.device).expand(
            actor.classes, -1
        )

        def at_random(t: int, seen: Tensor, coins: Tensor, usual: Actions) -> Actions:
            amounts = 2 * generator.uniform(*usual.amounts.shape) - 1
            return Actions(amounts, (actor.choices * generator.uniform(*coins.shape)).long())

        # The stake is the smaller size, so that neither a fixed sum nor wide bounds can swell it.
        pnl, careless = self.deviate(at_random, 1, self.trials, generator)
        sizes = pnl.square().mean((1, 2)).minimum(careless.square().mean((1, 2)))
        stake = (sizes / self.game.steps).sqrt() + TINY

        def share_gained(deviation: Deviation) -> Tensor:
            added = self.deviate(deviation, 1, self.trials, generator)[1][:, 0]
            return (added.mean(1) - STANDARD_ERRORS * added.std(1) / self.trials**0.5) / stake

        shares = [share_gained(challenger) if challenger else torch.zeros_like(stake)]
        for amount in range(len(self.game.game.amounts)):
            episodes = self.trials // LEVELS
            added = self.deviate(Holding(amount, levels), LEVELS + 1, episodes, generator)[1]
            # The best of many is flattered by its luck, so other episodes have the last word.
            best = Holding(amount, levels.gather(1, added.mean(2).argmax(1, keepdim=True)))
            share = share_gained(best)
            distance = best.distance[self.firsts].view(actor.classes, actor.classes, -1).mean(2)
            shares.append(share.where(distance.diagonal() > near, 0))
            if challenger is None:
                self.jump(best, shares[-1] > UNSETTLED)
        self.unsettled.copy_(torch.stack(shares).amax().clamp(0, 1))

    def deviate(
        self, deviation: Deviation, variants: int, episodes: int, generator: RandomGenerator
    ) -> tuple[Tensor, Tensor]:
        """The P&L of each class's first player, and what it adds by deviating alone, in utility.

        They are (classes, 1, episodes) and (classes, variants, episodes), on the same shocks, and
        `deviation` is given a batch in the order of the second.
        """
        game, actor = self.game, self.actor
        copies = actor.classes * variants
        deviator = self.firsts.repeat_interleave(variants * episodes)
        deviates = torch.arange(game.players, device=game.device)[:, None] == deviator
        state, total = game.start((1 + copies) * episodes), game.low.new_zeros(()).double()
        for t in range(game.steps):
            coins, shocks = (
                drawn.repeat(1 + copies, 1) for drawn in game.draw(episodes, generator)
            )
            seen = view(game, t, state)
            coins = coins.T if self.mixes else torch.full_like(coins.T, 0.5)
            actions = choose(actor.heads(actor.clock[t : t + 1], seen), coins)
            usual = Actions(*(part[..., episodes:] for part in actions))
            other = deviation(t, seen[..., episodes:], coins[:, episodes:], usual)
            usual.amounts.copy_(other.amounts.where(deviates[:, None], usual.amounts))
            usual.choices.copy_(other.choices.where(deviates, usual.choices))
            rewards, state = game.step(t, state, *actor.unscale(actions), shocks)
            total = total + rewards
        game.check()
        pnl = total[:episodes].T[self.firsts, None]
        deviating = total[episodes:].gather(1, deviator[:, None]).view(-1, variants, episodes)
        aversion = game.aversion[self.firsts, None, None]
        weight = episodes * (-aversion * pnl).softmax(2)
        return pnl, weight * in_utility(deviating - pnl, aversion)

    def jump(self, holding: "Holding", jumps: Tensor) -> None:
        """Make the classes that `jumps` marks hold that amount, and forget their trials."""
        actor = self.actor
        outputs = slice(holding.amount, actor.choices * actor.amounts, actor.amounts)
        jumps, level = jumps[:, None, None], holding.levels[..., None] / AMOUNT_SCALE
        for network in self.network, actor.network:
            weight, bias = network.layers()[-1]
            weight[:, outputs] = weight[:, outputs].masked_fill(jumps, 0)
            bias[:, outputs] = level.where(jumps, bias[:, outputs])
        for name in "curvature", "pull":
            self.memory.get_buffer(name).masked_fill_(jumps, 0)


class Holding:
    """The `Deviation` that holds one amount at `levels`, (classes, variants), on every step.

    Attributes:
        distance: (players, batch) the most by which it has moved that amount on any step.
    """

    def __init__(self, amount: int, levels: Tensor) -> None:
        self.amount, self.levels, self.distance = amount, levels, levels.new_zeros(())

    def __call__(self, t: int, seen: Tensor, coins: Tensor, usual: Actions) -> Actions:
        level = self.levels.flatten().repeat_interleave(coins.shape[1] // self.levels.numel())
        self.distance = self.distance.maximum((usual.amounts[:, self.amount] - level).abs())
        amounts = usual.amounts.select_scatter(level.expand_as(coins), 1, self.amount)
        return Actions(amounts, usual.choices)
