"""Paired trials that start from a plan, for a market in which a plan is not enough.

The plan reaches the learner only through the game: as the potential, as the point from which the
actor's outputs are measured, and as a few more inputs.
"""

from torch import Tensor

from .learn import inputs
from .learn.market_trials import MarketTrials
from .learn.paired_trials import Actor
from .learn.scales import FINE, Outlook
from .learn.trial_game import Action, Observation, Trials
from .model.dynamics import State, unpack
from .model.nash import as_played, nash_orders, others
from .model.randomness import Source
from .plan.landing import is_last_trade, land_in_auction
from .plan.planner import Plan
from .plan.policy import PlannedPolicy


class GuidedTrials(MarketTrials):
    """An auction whose first guess is the plan of `guide`."""

    def __init__(self, guide: PlannedPolicy) -> None:
        super().__init__(guide.rules)
        self.guide = guide
        # What is left to learn is a correction, so its units are finer.
        dollars = FINE * self.scales.top
        self.units = self.units._replace(order=dollars, value=dollars * self.scales.stock)

    def view(self, state: State) -> Observation:
        """An output of zero is the plan's bid, and the plan's advantage of generating."""
        ahead, plan = self.scales.outlook(state.step), self.guide.planner(state)
        seen = self.inputs(state, ahead, self.rivals(ahead, state.inventory))
        seen = inputs.stack_inputs([*seen, *self.plan_inputs(plan)])
        return Observation(seen, self.value_scale(ahead), self.planned_bids(state, plan), plan.gap)

    def planned_bids(self, state: State, plan: Plan) -> Tensor:
        """Each firm's best bid without and with a project, if its rivals follow the plan."""
        rules = self.rules
        bids = nash_orders(rules.market, state.price, as_played(plan.worth, plan.gap > 0))
        rivals_bid = others(bids) / max(rules.firms - 1, 1)
        return plan.worth.lerp(rivals_bid, 1 / (rules.firms + 1))

    def plan_inputs(self, plan: Plan) -> list[Tensor]:
        """The plan's two marginal values, and which way it leans on a project."""
        top = self.scales.top
        return [*(2 * plan.worth / top - 1), (plan.gap / self.units.advantage).tanh()]

    def potential(self, state: State, ahead: Outlook) -> Tensor:
        """The plan's value."""
        return self.guide.planner(state).value.where(ahead.share_left > 0, 0)

    def appraise(self, state: State, ahead: Outlook, rivals: Tensor) -> tuple[list[Tensor], Tensor]:
        plan = self.guide.planner(state)
        seen = [*self.inputs(state, ahead, rivals), *self.plan_inputs(plan)]
        return seen, plan.value.where(ahead.share_left > 0, 0)

    def try_out(self, states: Tensor, played: Action, orders: Tensor, source: Source) -> Trials:
        return super().try_out(states, self.within_limits(states, played), orders, source)

    def advance(self, states: Tensor, played: Action, source: Source) -> Tensor:
        return super().advance(states, self.within_limits(states, played), source)

    def within_limits(self, states: Tensor, played: Action) -> Action:
        """The bids as the policy will really make them."""
        step = unpack(self.rules, states.T).step
        return played._replace(order=self.guide.limit(step, played.order))


class GuidedPolicy(PlannedPolicy):
    """The actor's actions, with the plan that it starts from and that plan's limits on bids."""

    game: GuidedTrials
    actor: Actor

    def act(self, state: State) -> tuple[Tensor, Tensor]:
        order, choice = self.actor.act(self.game.view(state))
        probability = self.game.probability(choice)
        return self.land(state, order, probability > 0), probability

    def land(self, state: State, bid: Tensor, generates: Tensor) -> Tensor:
        """On a last trade with nothing to bank, meet the plan's bid half way.

        The actor cannot see which rivals run a project, so it misjudges the price. The plan's
        search sees them, but a firm could profit by defying what it expects of that firm. Each
        fault costs in proportion to its square, so halving both is better than either.
        """
        market, planner = self.rules.market, self.planner
        can_bank = (state.step < market.steps - 1) & market.banking
        lands = is_last_trade(planner, state.step) & ~can_bank
        if lands.is_cpu and not lands.any():  # to ask a GPU would be to wait for it
            return bid
        plan = planner(state)
        worth = as_played(plan.worth, generates)
        worth = land_in_auction(planner, state, plan, generates, worth, lands)
        planned_bid = nash_orders(market, state.price, worth)
        return ((bid + planned_bid) / 2).where(lands, bid)
