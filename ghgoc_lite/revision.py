"""Whole games, played between the paired method's gradient steps, and what they revise."""

import torch

from .dynamics import mirrored_noise, start, step
from .paired_policy import PairedPolicy, others
from .randomness import Source

PATHS = 64  # games that face different luck
MOST_GAMES = 1_024  # of a contest; a market of many classes plays fewer for each
SPREADS = 6  # standard deviations on each side of a usual bid, which its limits allow
TURN = 0.6  # the chance that a class moves its forecast
TRIFLE = 1e-4  # of the worth of a typical inventory; a smaller gain is not worth a switch


@torch.no_grad()
def revise(policy: PairedPolicy, share: float, source: Source) -> None:
    """Set the limits on bids, move the forecasts a `share` of the way to the games, and replan."""
    rules, planner, member = policy.rules, policy.planner, policy.network.member
    state, played = start(rules, PATHS), []
    for _ in range(rules.market.steps):
        order, chance = policy.act(state)
        played.append(torch.stack([state.price.expand_as(order), order, chance]))
        state = step(rules, state, order, chance, mirrored_noise(rules, PATHS, source)).state
    mates = (member == member[:, None]).float()  # class-mates keep one policy
    moments = torch.stack(torch.std_mean(torch.stack(played, 2), 3))
    (_, spread, _), (price, bid, projects) = mates @ moments / mates.sum(1, keepdim=True)
    policy.limits.copy_(torch.stack([bid - SPREADS * spread, bid + SPREADS * spread]))
    if rules.clearing:
        # A credit costs nothing to hold, so its mean price is flat until the next date.
        level = bid.unflatten(1, (rules.market.periods, -1)).mean(2)
        level = level.repeat_interleave(rules.market.steps_per_period, 1)
        price = others(level) / max(rules.firms - 1, 1)
    # Classes that all move at once can chase each other for ever, adding and dropping a project.
    move = share * (source.uniform(rules.firms, 1) < TURN)[member]
    if share:
        planner.forecast.lerp_(price, move)
        planner.projects.lerp_(projects, move)
        planner.tabulate()


@torch.no_grad()
def hold_contest(policy: PairedPolicy, source: Source) -> None:
    """Let each class choose between the planner's guess and its network's correction.

    One firm of each plays the same games again, switched to the other. The class follows it if it
    earned more, by two standard errors. So a correction that only adds noise is never used.
    """
    rules, member = policy.rules, policy.network.member
    runs = max(rules.market.classes) + 2  # the first is the policy as it stands
    paths = min(PATHS, max(MOST_GAMES // runs // 2 * 2, 8))
    first = (member == member[:, None]).tril(-1).sum(1, keepdim=True) == 0
    run = torch.arange(runs * paths, device=rules.device) // paths
    switched, state = first & (member[:, None] + 1 == run), start(rules, runs * paths)
    cash = torch.zeros_like(state.inventory)
    for _ in range(rules.market.steps):
        order, chance = policy.act(state, policy.trusted ^ switched)
        order = order.where(switched, policy.limit(state.step, order))
        outcome = step(rules, state, order, chance, mirrored_noise(rules, paths, source, runs))
        state, cash = outcome.state, cash + outcome.cash
    added = ((cash - cash[:, :paths].tile(runs)) * switched).sum(0).view(runs, 2, -1).mean(1)
    spread, gain = torch.std_mean(added[member + 1], 1, keepdim=True)
    least = TRIFLE * policy.planner.top * policy.features.size
    policy.trusted ^= gain > least.maximum(2 * spread / (paths / 2) ** 0.5)
