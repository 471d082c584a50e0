"""One round of rollouts: try an action, and play the rest of the episode on the same shocks.

A *root* is an episode from the start. A *trial* takes an episode in progress, its *parent*, and
adds two *branches* in which one player alone acts otherwise on that step. All episodes are on the
same step. They come in neighbouring pairs with antithetic shocks, so that much noise cancels.

The pairs belong to the classes in turn, and each has an *owner*, a player of its class. Only the
owner explores in a root, and the player of a trial owns its branches.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..play import CheckedGame
from ..runtime import RandomGenerator
from .policy import Actions, Heads, RolloutPolicy, choose, draw, view, with_amounts

ROOTS = 0.4  # for each of one class's trials, so that few of them share their shocks
FEWEST_ROOTS = 16  # for each class
TEMPERATURE = 4.0  # of the softmax from which a trial's choice is drawn: close calls are tried most
EVEN_SHARE = 0.3  # and this weight is shared evenly, so that every choice is tried
TRUST = 4  # perturbations: the longest Newton step of any one trial
WILD = 2  # times the mean curvature of a step's trials: the most that any one counts for
TINY = 1e-30  # added to a divisor, it keeps 0 / 0 from being NaN
LARGEST_EXPONENT = 20.0  # of a utility; past it, one trial outweighs all the rest anyway


class Trials(NamedTuple):
    """What each trial did and found. Every field is (classes, trials), except the first."""

    seen: Tensor  # (classes, observed, trials) by its player
    step: Tensor
    played: Tensor  # the parent's choice
    choice: Tensor  # the branches' choice
    amount: Tensor  # which of the amounts they moved
    best: Tensor  # that amount's value after a Newton step, to the top of its parabola
    curvature: Tensor  # dollars
    pull: Tensor  # about how large the gradient of the amount's loss is
    advantage: Tensor  # dollars that its choice adds over the parent's


def parabola(usual: Tensor, tried: Tensor, added: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial's slope and curvature, by (11.4). The last axis has the trials of one step.

    The curvature only sets the length of a Newton step: the loss pulls on the policy by just the
    slope, so a rare fine counts in full. A trial says nothing of amounts that it did not try, so
    the curvature has floors that make a trust region. It has a ceiling too. Otherwise a round that
    met more cliffs than usual would take a shorter step, and cliffs would be underrated.

    Args:
        usual: The policy's amount.
        tried: (2, ...) the two branches' amounts, which are within `size` of it.
        added: (2, ...) dollars that each earned over the parent.
        size: The perturbation.
    """
    gap = tried[1] - tried[0]
    slope = ((added[1] - added[0]) / gap).where(gap != 0, 0)
    either_side = gap.abs() > 1.99 * size  # so the parent is a third point, half way between
    measured = (added.sum(0).abs() / size**2).where(either_side, 0)
    curvature = measured.maximum(slope.abs() / (TRUST * size))
    curvature = curvature.minimum(WILD * curvature.mean(-1, keepdim=True))
    curvature = curvature.maximum(slope.mean(-1, keepdim=True).abs() / size)
    return slope, curvature


def count_roots(classes: int, trials: int, each: int) -> int:
    """Whole pairs for each class, and at least one root for each of its trials on a step."""
    return 2 * classes * math.ceil(max(ROOTS * trials, each, FEWEST_ROOTS * classes) / 2 / classes)


def random_members(policy: RolloutPolicy, count: int, generator: RandomGenerator) -> Tensor:
    """Players of each class, drawn evenly, (classes, count)."""
    belongs = policy.member == torch.arange(policy.classes, device=generator.device)[:, None]
    ranks = generator.uniform(policy.classes, count) * belongs.sum(1, keepdim=True)
    return torch.searchsorted(belongs.cumsum(1), ranks.long() + 1)


class Exploration:
    """Takes roots off the path, so that players learn what to do there.

    That is not only for its own sake. From trials along one path a network cannot tell a reaction
    to the state from a change with time, and its rivals would learn to exploit a wrong reaction.

    A root's owner adds a steady offset to its amounts, and often makes a favourite choice. A third
    of the roots never explore. The rest stop in order, and only then can they be parents.
    """

    def __init__(
        self, policy: RolloutPolicy, owner: Tensor, spread: float, generator: RandomGenerator
    ) -> None:
        roots, block = len(owner), 2 * policy.classes
        shares = (1 / 3 + 2 / 3 * t / max(policy.steps - 1, 1) for t in range(policy.steps - 1))
        self.stopped = [block * math.ceil(share * roots / block) for share in shares] + [roots]
        self.owner, self.root = owner, torch.arange(roots, device=generator.device)
        strength = generator.uniform(roots)
        self.offset = spread * strength[:, None] * generator.normal(roots, policy.amounts)
        self.favourite = (policy.choices * generator.uniform(roots)).long()
        self.favoured = generator.uniform(policy.steps, roots) < strength / 2

    def disturb(self, t: int, actions: Actions) -> None:
        """Change the actions of the roots that still explore."""
        rest = slice(self.stopped[t], None)
        owner, root = self.owner[rest], self.root[rest]
        moved = actions.amounts[owner, :, root] + self.offset[rest]
        actions.amounts[owner, :, root] = moved.clamp_(-1, 1)
        usual = actions.choices[owner, root]
        actions.choices[owner, root] = self.favourite[rest].where(self.favoured[t, rest], usual)


class Tree:
    """The episodes of one round. The roots come first, and then each step's branches.

    Attributes:
        sample: After `grow`, what players saw in the roots, as `RolloutPolicy.follow` takes it.
    """

    def __init__(
        self,
        game: CheckedGame,
        policy: RolloutPolicy,
        steps: range,
        each: int,
        offset: float,
        generator: RandomGenerator,
    ) -> None:
        """Every class has `each` trials, an even number, on each of `steps`.

        `offset` is the standard deviation of the boldest explorers' offsets.
        """
        self.game, self.policy, self.steps, self.generator = game, policy, steps, generator
        self.roots = count_roots(policy.classes, each * len(steps), each)
        self.sides = 2 if game.game.amounts else 1  # with no amount to move, one branch will do
        self.number = torch.arange(policy.classes * each, device=game.device)  # of each trial
        self.root = torch.arange(self.roots, device=game.device)  # whose shocks each episode has
        self.members = random_members(policy, self.roots // 2, generator).repeat_interleave(2, 1)
        self.owner = self.members[self.root // 2 % policy.classes, self.root]
        self.exploration = Exploration(policy, self.owner, offset, generator)
        self.state = game.start(self.roots)
        episodes = self.roots + self.sides * len(self.number) * len(steps)
        self.total = self.state.new_zeros(episodes, game.players, dtype=torch.float64)

    @torch.no_grad()
    def grow(
        self,
        perturbation: float,
        tremble: float,
        committed: Tensor | None = None,
        utility: "Utility | None" = None,
    ) -> Trials:
        """Play the round.

        Args:
            perturbation: The largest. Each pair of trials has its own, down to half of that.
            tremble: The chance that a trial's parent may be one in which a rival has deviated.
            committed: (players, 1) those who, after their trial, make the choices of its root.
            utility: For players that are averse to risk.
        """
        game, policy, generator = self.game, self.policy, self.generator
        draws = generator.uniform(6, len(self.steps), len(self.number) // 2).repeat_interleave(2, 2)
        parents, own = self.draw_parents(draws[0], draws[1], draws[2] < tremble)
        amount, size = (draws[3] * policy.amounts).long(), perturbation / 2 ** draws[4]
        sign = 1 - 2 * (self.number % 2)  # the two trials of a pair move opposite ways
        moves = (sign * size)[..., None] * functional.one_hot(amount, policy.amounts)

        records, sample = [], []
        for t in range(game.steps):
            seen = view(game, t, self.state)
            heads = policy.heads(policy.clock[t : t + 1], seen)
            coins = generator.uniform(game.players, self.roots)
            actions = choose(heads, coins.index_select(1, self.root))
            if committed is not None:
                owns = torch.arange(game.players, device=game.device)[:, None] == self.owner
                of_root = actions.choices.index_select(1, self.root)
                actions = with_amounts(heads, of_root.where(owns & committed, actions.choices))
            self.exploration.disturb(t, actions)
            seen = seen.expand(game.players, -1, -1)
            sample.append(seen[self.members[: policy.views], :, self.exploration.root].mT)
            if t in self.steps:
                i = self.steps.index(t)
                parent, player = parents[i], self.owner[own[i]]
                actions, record = self.branch(heads, actions, parent, player, moves[i], draws[5, i])
                records.append(record | {"seen": seen[player, :, parent], "player": player})

            half = game.draw(self.roots // 2, generator)[1]
            shocks = torch.stack([half, -half], 1).flatten(0, 1).index_select(0, self.root)
            rewards, self.state = game.step(t, self.state, *policy.unscale(actions), shocks)
            self.total[: len(rewards)] += rewards
        game.check()
        self.sample = torch.stack(sample)
        record = {name: torch.stack([each[name] for each in records]) for name in records[0]}
        return self.compare(record | {"parent": parents, "amount": amount, "size": size}, utility)

    def draw_parents(self, kind: Tensor, place: Tensor, trembles: Tensor) -> tuple[Tensor, Tensor]:
        """Each trial's parent, and an episode of its own class, whose owner makes the trial.

        A third of the parents are the roots that have only just stopped exploring, since play soon
        returns to the path. A third are any roots that have stopped, and a third are branches.

        Unless a trial `trembles`, nobody but its own player has deviated in its parent. So the
        player's beliefs about what it cannot see are those that Bayes' rule gives it.
        """
        block, odd = 2 * self.policy.classes, self.number % 2
        roots = self.exploration.root
        stopped = torch.stack([roots[self.exploration.stopped[t] - 1] for t in self.steps])[:, None]
        latest = block * math.ceil(self.roots / self.game.steps / block)
        branches = self.sides * len(self.number) * self.policy.clock[: len(self.steps), None]

        drawn = stopped - (place * (stopped + 1).where(kind > 1 / 3, latest)).long().minimum(
            stopped
        )
        a_branch = self.roots + (place * branches).long()
        drawn = a_branch.where((kind > 2 / 3) & (branches > 0), drawn)
        drawn = drawn - drawn % 2 + odd
        own = drawn - drawn % block + self.number % block
        on_path = drawn < self.exploration.stopped[0]
        return drawn.where(on_path | trembles, own), own

    def branch(
        self,
        heads: Heads,
        actions: Actions,
        parent: Tensor,
        player: Tensor,
        move: Tensor,
        coin: Tensor,
    ) -> tuple[Actions, dict[str, Tensor]]:
        """Add this step's branches. Return the actions of all episodes, and a record of the trials.

        If a trial keeps its parent's choice, its branches move one amount either way. If not, the
        first has the policy's own amounts, and so measures the advantage of the choice alone.
        """
        choice = played = actions.choices[player, parent]
        if self.policy.choices > 1:
            weights = (heads.logits[player, :, parent].T / TEMPERATURE).softmax(0)
            weights += EVEN_SHARE / self.policy.choices
            choice = draw(weights if self.sides > 1 else weights.scatter(0, played[None], 0), coin)
        usual = heads.amounts[player, choice, :, parent].clamp_(-1, 1)
        tried = torch.stack([usual - move.where((choice == played)[:, None], 0), usual + move])
        tried = tried[: self.sides].clamp_(-1, 1)

        copied, deviator = parent.repeat(self.sides), player.repeat(self.sides)
        new = torch.arange(len(self.state), len(self.state) + len(copied), device=parent.device)
        amounts, choices = (torch.cat([part, part[..., copied]], -1) for part in actions)
        amounts[deviator, :, new] = tried.flatten(0, 1)
        choices[deviator, new] = choice.repeat(self.sides)
        self.state = torch.cat([self.state, self.state[copied]])
        self.root = torch.cat([self.root, self.root[copied]])
        self.owner = torch.cat([self.owner, deviator])
        self.total[new] = self.total[copied]
        record = {"played": played, "choice": choice, "usual": usual, "tried": tried}
        record["earned"] = self.total[parent, player]
        return Actions(amounts, choices), record

    def compare(self, record: dict[str, Tensor], utility: "Utility | None") -> Trials:
        """Set a branch's total against its parent's: (11.2). `record` is (steps, trials, ...)."""

        def by_class(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, self.policy.classes, 2)).movedim(2, 0).flatten(1, 3)

        player, amount = record["player"], record["amount"]
        baseline = self.total[record["parent"], player]
        totals = self.total[self.roots :].view(len(self.steps), self.sides, *player.shape[1:], -1)
        usual = by_class(record["usual"].gather(2, amount[..., None])[..., 0])
        tried, added = [], []
        for side in 0, -1:
            tried.append(by_class(record["tried"][:, side].gather(2, amount[..., None])[..., 0]))
            added.append(by_class(totals[:, side].gather(2, player[..., None])[..., 0] - baseline))

        steps = self.policy.clock[self.steps.start : self.steps.stop : self.steps.step]
        step, seen = by_class(steps[:, None].expand_as(player)), by_class(record["seen"]).mT
        dollars = torch.stack(added)
        if utility:
            inputs = self.policy.inputs(step[:1], seen)
            dollars = utility(steps, inputs, by_class(baseline - record["earned"]), dollars)
        dollars = dollars.float()
        given = usual, torch.stack(tried), dollars, by_class(record["size"])
        found = parabola(*(each.unflatten(-1, (len(steps), -1)) for each in given))
        slope, curvature = (each.flatten(1) for each in found)
        best = usual + slope / (curvature + TINY)
        pull = slope.abs().maximum(given[3] * curvature)
        played, choice = by_class(record["played"]), by_class(record["choice"])
        advantage = dollars[0].where(choice != played, 0)
        return Trials(
            seen, step, played, choice, by_class(amount), best, curvature, pull, advantage
        )


def in_utility(dollars: Tensor, aversion: Tensor) -> Tensor:
    """Exponential utility, scaled so that a small sum is worth itself."""
    curved = -(-aversion * dollars).clamp(max=LARGEST_EXPONENT).expm1() / aversion
    return curved.where(aversion > 0, dollars)


class Utility(nn.Module):
    """Risk aversion: a trial counts for more in an episode that is going badly for its player.

    Any positive factor that depends on the state alone leaves the best action as it is. So what a
    parent went on to earn is measured from its regression on the networks' inputs. Without that, a
    state that is merely poor would drown all the others.
    """

    KEPT = 0.9  # the share of the regression's data that is kept from one round to the next
    RIDGE = 1e-4  # of the number of data; the inputs are about 1 in size
    moments: Tensor  # (classes, steps, inputs, inputs + 1) of the inputs with them and the return

    def __init__(self, game: CheckedGame, policy: RolloutPolicy) -> None:
        super().__init__()
        firsts = [game.classes.index(number) for number in range(policy.classes)]
        self.aversion = game.aversion.new_tensor([[game.aversions[i]] for i in firsts]).double()
        inputs = 2 * policy.observed + 1
        shape = policy.classes, policy.steps, inputs, inputs + 1
        self.register_buffer("moments", self.aversion.new_zeros(shape))

    def forward(self, steps: Tensor, inputs: Tensor, returns: Tensor, added: Tensor) -> Tensor:
        """What the branches added, (2, classes, trials), in utility.

        Args:
            steps: Those of the trials, which are in that order.
            inputs: The networks', (classes, inputs, trials).
            returns: What each trial's player went on to earn in its parent, (classes, trials).
        """
        inputs = inputs[:, -self.moments.shape[2] :]  # a correction has others before these
        data = torch.cat([inputs.double(), returns[:, None]], 1)
        data[:, -2] = 1  # in place of the time, which is the same throughout a step
        data = data.unflatten(2, (len(steps), -1)).transpose(1, 2)
        moments = self.KEPT * self.moments[:, steps] + data[:, :, :-1] @ data.mT
        self.moments[:, steps] = moments
        ridge = (self.RIDGE * moments[..., -1, -2:-1]).repeat(1, 1, inputs.shape[1])
        ridge[..., -1] = 0  # the mean is not shrunk
        fitted = torch.linalg.solve_ex(moments[..., :-1] + ridge.diag_embed(), moments[..., -1:])
        residual = returns - (fitted.result.mT @ data[:, :, :-1]).flatten(1)
        weight = returns.shape[1] * (-self.aversion * residual).softmax(1)
        return weight * in_utility(added, self.aversion)
