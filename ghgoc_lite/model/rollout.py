"""The loop that plays a market to its end, and how it asks a policy for its actions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from . import checks
from .dynamics import Outcome, State, pack, step
from .noise import Noise
from .rules import Rules

Policy = Callable[[Tensor], Tensor]
"""States (batch, 2 + firms) to actions (batch, firms, 2), in the market's own units."""

Strategy = Callable[[int, State], tuple[Tensor, Tensor]]
"""A policy as the module holds it: the step and the state to orders and probabilities."""

Reply = Callable[[int, State, Tensor, Tensor], tuple[Tensor, Tensor]]
"""One firm's deviation. It is given the step, the state, and the orders and probabilities that
the policy chose, (firms, batch). It returns its own order and probability, (batch,)."""


class Turn(NamedTuple):
    """One step of a batch of games."""

    number: int  # steps taken before it
    state: State  # in which it began
    order: Tensor  # (firms, batch)
    probability: Tensor  # (firms, batch)
    outcome: Outcome


def rollout(
    rules: Rules, state: State, strategy: Strategy, shocks: Callable[[int], Noise]
) -> Iterator[Turn]:
    """Play from the opening `state` to the end. `shocks` gives the noise of each step in turn."""
    for number in range(rules.market.steps):
        order, probability = strategy(number, state)
        outcome = step(rules, state, order, probability, shocks(number))
        yield Turn(number, state, order, probability, outcome)
        state = outcome.state


def act(rules: Rules, policy: Policy, state: State) -> tuple[Tensor, Tensor]:
    """Ask a policy for its orders and probabilities, each (firms, batch)."""
    if not callable(policy):
        raise ValueError(f"policy is a {type(policy).__name__}: give one such as solution.policy.")
    action = policy(pack(rules, state))
    shape = len(state.step), rules.firms, 2
    if not isinstance(action, Tensor) or action.shape != shape:
        got = f"shape {tuple(action.shape)}" if isinstance(action, Tensor) else type(action)
        raise ValueError(
            f"policy returned {got}: return a tensor of shape (batch, firms, 2), here {shape}."
        )
    order, probability = action.to(rules.device, rules.dtype).permute(2, 1, 0).contiguous()
    return order, probability


class Watched:
    """A policy as a `Strategy`, which notes the extremes of its actions.

    Call `check` once the games are over, so that no step waits for the device.
    """

    def __init__(self, rules: Rules, policy: Policy) -> None:
        self.rules, self.policy = rules, policy
        # (steps, order or probability, firms, lowest or highest). Zero is always allowed.
        self.extremes = rules.penalty.new_zeros(rules.market.steps, 2, rules.firms, 2)

    def __call__(self, number: int, state: State) -> tuple[Tensor, Tensor]:
        actions = act(self.rules, self.policy, state)
        for seen, action in zip(self.extremes[number], actions, strict=True):
            seen[:, 0] = seen[:, 0].minimum(action.amin(1))
            seen[:, 1] = seen[:, 1].maximum(action.amax(1))
        return actions

    def check(self) -> None:
        """Refuse the policy if any action so far was impossible."""
        market, pricing = self.rules.market, self.rules.pricing
        limit = min(pricing.order_limit, checks.MAX_MAGNITUDE) * (1 + 1e-6)  # float32's rounding
        extremes = self.extremes.cpu()
        floor, ceiling = extremes.new_tensor([[-limit, 0], [limit, 1]])[..., None, None]
        bad = ~((extremes >= floor) & (extremes <= ceiling))  # so that NaN is bad too
        if not bad.any():
            return
        number, half, firm, end = bad.nonzero()[0].tolist()
        kind, remedy = pricing.order_name, "a finite number"
        if half == 1:
            kind, remedy = "probability", "a number from 0 to 1"
        elif market.max_trade_rate:
            remedy = f"a rate within max_trade_rate={market.max_trade_rate:g}"
        raise ValueError(
            f"policy returned a {kind} of {extremes[number, half, firm, end]:g} for "
            f"{market.names[firm]} on step {number}: return {remedy}."
        )
