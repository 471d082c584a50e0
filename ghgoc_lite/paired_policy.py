"""The paired method's policy: the planner's guess, a network's correction, the Nash operator."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .dynamics import Rules, State, unpack
from .features import INPUTS, Features
from .learner import TrainedPolicy
from .market import Market
from .networks import StackedNetwork
from .planner import Plan, Planner, interpolate, look_up
from .randomness import Source

LAST_GAIN = 0.01  # so that training starts from the planner's guess
CHUNK = 10_000  # states that a CPU takes at once; more would spill out of its cache


class Choice(NamedTuple):
    """A policy's reasoning. A leading axis of 2 is: without, with a project on this step."""

    plan: Plan
    worth: Tensor  # (2, firms, batch) dollars for one more credit
    gap: Tensor  # (firms, batch) dollars that a project adds
    landing: Tensor  # (2, firms, batch) whether the worth is known without the network


def nash_orders(market: Market, price: Tensor, worth: Tensor) -> Tensor:
    """The Nash operator: every firm's best order, given what a credit is worth to each."""
    if market.pricing == "clearing":
        return worth.lerp(worth.mean(-2, keepdim=True), 1 / len(market.firms)).relu()
    limit = market.max_trade_rate or math.inf
    return ((worth - price) / market.friction).clamp(-limit, limit)


def as_played(trials: Tensor, generates: Tensor) -> Tensor:
    """Of the trials without and with a project, the one that each firm chose."""
    return trials[1].where(generates, trials[0])


def others(terms: Tensor) -> Tensor:
    """For each firm, the sum over all the others."""
    return terms.sum(-2, keepdim=True) - terms


class PairedPolicy(TrainedPolicy):
    """States (batch, 2 + firms) to actions (batch, firms, 2)."""

    trusted: Tensor  # (firms, 1) whether a firm follows its network's correction
    limits: Tensor  # (2, firms, steps) the least and the most that it bids in an auction

    def __init__(self, market: Market, width: int, depth: int, source: Source) -> None:
        super().__init__()
        self.rules = Rules(market, source.device)
        self.network = StackedNetwork(market.classes, INPUTS, 3, width, depth, source, LAST_GAIN)
        self.planner = Planner(self.rules)
        self.features = Features(self.planner)
        self.unit = self.planner.top / 10  # of the network's corrections, in dollars a credit
        self.project = self.rules.tensor([0, 1]).view(2, 1, 1)
        # The planner cannot see luck move the price of an auction, so there it always needs help.
        self.needs_help = self.rules.clearing and self.rules.uncertain
        seat, forecast = self.planner.seat, self.planner.forecast
        self.register_buffer("trusted", torch.full_like(seat, self.needs_help, dtype=torch.bool))
        self.register_buffer("limits", forecast.new_zeros(2, *forecast.shape))

    def correct(self, step: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        """The networks' inputs, and their correction to the two worths and the gap of a credit."""
        own = self.features.footprint(plan)
        inputs = self.features(step, plan, own, self.features.weigh(own).sum(-2, keepdim=True))
        return inputs, self.unit * self.network(inputs).transpose(0, 1)

    def choose(self, state: State, plan: Plan, correction: Tensor | None) -> Choice:
        """What one more credit is worth to each firm, and what a project adds."""
        worth, gap = plan.worth, plan.gap
        if correction is not None:
            worth, gap = worth + correction[:2], gap.addcmul(self.rules.project_size, correction[2])
        landing, exact = self._land(state, plan)
        return Choice(plan, exact.where(landing, worth), gap, landing)

    def _land(self, state: State, plan: Plan) -> tuple[Tensor, Tensor]:
        """Whether a firm's last trade before a date aims at its requirement, and the exact aim.

        A miss there costs in proportion to its size, and anywhere else only to its square.
        """
        rules, terms, depth = self.rules, plan.terms, self.planner.depth
        missing = terms.usable - state.inventory - self.project * rules.project_size
        aim, n = state.price + missing / depth, rules.market.steps_per_period
        foreseeable = (rules.requirement_volatility == 0) & (not rules.clearing)
        near = (aim - plan.worth).abs() * depth < 2 * terms.spacing
        landing = (state.step % n == n - 1) & foreseeable & (terms.banked_worth < terms.penalty)
        return landing & near, aim.clamp(terms.banked_worth, terms.penalty)

    def act(self, state: State, trusted: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Orders and probabilities. Q is linear in a firm's own probability, so that is 0 or 1."""
        plan, trusted = self.planner(state), self.trusted if trusted is None else trusted
        idle = trusted.is_cpu and not trusted.any()  # to ask a GPU would be to wait for it
        correction = None if idle else trusted * self.correct(state.step, plan)[1]
        choice = self.choose(state, plan, correction)
        generates = choice.gap > 0
        worth = as_played(choice.worth, generates)
        if self.rules.clearing:
            worth = self._settle(state, plan, generates, worth, trusted)
        return nash_orders(self.rules.market, state.price, worth), generates.float()

    def _settle(
        self, state: State, plan: Plan, generates: Tensor, worth: Tensor, trusted: Tensor
    ) -> Tensor:
        """Land in an auction: search for the price that is the mean of the worths at that price.

        A firm that can bank, and follows its network, keeps the `worth` that the network gave.
        """
        market, planner, terms = self.rules.market, self.planner, plan.terms
        last = state.step % market.steps_per_period == market.steps_per_period - 1
        if last.is_cpu and not last.any():
            return worth
        lands = last & ~(trusted & (state.step < market.steps - 1) & market.banking)
        held = state.inventory + generates * terms.size - terms.first
        row = state.step * self.rules.firms + planner.seat
        price, edge = worth.mean(0), worth - worth.mean(0)
        for turn in range(24):  # each move is over half the last, so that a wrong one is undone
            rivals = price - edge / self.rules.firms  # their mean bid
            node = (held - planner.depth * rivals) / terms.spacing
            slope = interpolate(planner.table, row, node)[1] / terms.spacing
            edge = slope.where(lands, worth) - price
            price = price + edge.mean(0).sign() * (0.4 * 0.65**turn * planner.top)
        return (price + edge).where(lands, worth)

    def limit(self, step: Tensor, order: Tensor) -> Tensor:
        """Keep a bid within the range that luck alone calls for.

        In an auction a rival can move a firm's inventory. A firm that chased its plan at any price
        would invite that, and be squeezed.
        """
        return order.clamp(*look_up(self.limits, step)) if self.rules.clearing else order

    def forward(self, states: Tensor) -> Tensor:
        if len(states) > CHUNK and self.rules.device.type == "cpu":
            return torch.cat([self(part) for part in states.split(CHUNK)])
        state = unpack(self.rules, states.to(self.rules.device, self.rules.dtype))
        state = state._replace(step=state.step.clamp(0, self.rules.market.steps - 1))
        order, chance = self.act(state)
        actions = torch.stack([self.limit(state.step, order), chance])
        return actions.permute(2, 1, 0).to(states.device)
