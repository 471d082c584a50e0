"""The methods that `train` offers, what its loop needs from each, and how it chooses one."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from . import checks, nash_dqn, plan, rollouts
from .game import Game
from .identity import record_of
from .market import Market
from .nash_dqn import PaperSettings
from .plan import PlannedSettings
from .policy import TrainedPolicy
from .rollouts import LearnedSettings, RolloutSettings
from .runtime import RandomGenerator

Settings = LearnedSettings | PlannedSettings | PaperSettings | RolloutSettings


class Solver(Protocol):
    """One run of a method. Its `state_dict`, with the generator's state, is a whole checkpoint.

    A solver whose iterations are slow may set `block`, the number of them in a row of the history.
    A row has each column's mean, or its last value if the solver names it in `latest`.
    """

    columns: tuple[str, ...]  # what `iterate` reports; the first is "loss"
    settings: Any
    policy: TrainedPolicy

    def iterate(self, iteration: int, generator: RandomGenerator) -> Tensor:
        """Take one step and report `columns`, left on the device so that the loop need not wait."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> object: ...


class Method(NamedTuple):
    """What lies behind a method's name. Each function takes the market and the settings."""

    settings: type
    work: str  # what its iterations are
    solver: Callable[..., Any]
    blank_policy: Callable[..., TrainedPolicy]  # the policy alone, for `load` to fill
    check: Callable[..., None] = lambda *_: None  # also takes the device; refuses a run too large


LEARNER = Method(
    RolloutSettings,
    work="rounds of rollouts",
    solver=rollouts.solver,
    blank_policy=rollouts.blank_policy,
    check=rollouts.check_size,
)
METHODS = {
    "planned": Method(
        PlannedSettings,
        work="rounds of planning, with no networks",
        solver=plan.solver,
        blank_policy=plan.blank_policy,
    ),
    "learned": LEARNER._replace(settings=LearnedSettings),
    "rollouts": LEARNER,
    "paper": Method(
        PaperSettings,
        work="iterations of Nash-DQN",
        solver=nash_dqn.NashDQN,
        blank_policy=nash_dqn.blank_policy,
        check=nash_dqn.check_request,
    ),
}


def choose_method(
    market: Market | Game,
    method: str | None,
    settings: Any,
    iterations: int | None,
    warm_start: object = None,
) -> tuple[str, Settings, bool]:
    """The method and the settings that `train` uses, and whether it tries a plan before them."""
    if isinstance(method, str) and method == "paired":
        raise ValueError("method is 'paired', which has gone: leave method out, for the default.")
    if iterations is not None:
        iterations = checks.whole("iterations", iterations, 1, 10**8)
    able, field = tuple(METHODS), "method"
    if isinstance(market, Game):
        able, field = ("rollouts", "paper"), "method, for a Game,"
    if warm_start is not None:
        able = tuple(name for name in able if name in ("learned", "rollouts"))
        field = f"With a warm_start, {field}"
    checks.choice(field, method, (*able, None))

    by_default = method is None and settings is None
    plans = isinstance(market, Market) and "planned" in able
    unplannable = isinstance(market, Market) and plan.shortcoming(market)
    if by_default and plans and not unplannable:
        return "planned", PlannedSettings(), False
    if settings is None:
        learner = "learned" if isinstance(market, Market) else "rollouts"
        settings = METHODS[method or learner].settings()

    allowed = {name: METHODS[name].settings for name in able if method in (None, name)}
    chosen = next((name for name, kind in allowed.items() if isinstance(settings, kind)), None)
    if chosen is None:
        kinds = " or ".join(kind.__name__ for kind in allowed.values())
        raise ValueError(f"settings is {settings!r:.80}, with method={method!r}: give a {kinds}.")
    if chosen == "planned" and unplannable:
        raise ValueError(f"{unplannable}: leave method out, or use method='learned'.")
    values = record_of(settings, allowed[chosen])
    values["iterations"] = (
        iterations or settings.iterations or rollouts.default_rounds(market, settings)
    )
    return chosen, allowed[chosen](**values), by_default and plans
