"""`Firm` and `Market`: the description of a game, frozen and checked when made."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from . import checks

Schedule = float | Sequence[float]


@dataclass(frozen=True)
class Firm:
    """A regulated firm.

    Attributes:
        requirement: Credits owed on each compliance date: one number, or one for each period.
        project_size: Credits that one project yields; 0 for a firm with no projects.
        project_cost: Dollars for one project. A firm can run one project on each step.
        name: The label in tables and figures. An unnamed firm is "Firm 1", "Firm 2" and so on.
        opening_stock: Credits held at the start.
        requirement_volatility: The surprise in emissions, in credits per square root of a year.
    """

    requirement: Schedule
    project_size: float = 0.0
    project_cost: float = 0.0
    name: str = ""
    opening_stock: float = 0.0
    requirement_volatility: float = 0.0

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        store("requirement", checks.schedule("requirement", self.requirement))
        for field in ("project_size", "project_cost", "opening_stock", "requirement_volatility"):
            store(field, checks.number(field, getattr(self, field)))
        if not isinstance(self.name, str):
            raise ValueError(f"name is {self.name!r}: give text, such as '{self.name}'.")


@dataclass(frozen=True)
class Market:
    """Firms, and the rules under which they trade. Vary one with `dataclasses.replace`.

    Attributes:
        firms: The players. Every table has its rows in this order.
        friction: Kappa. Trading at v credits a year costs kappa / 2 * v**2 dollars a year.
        impact: Eta. Dollars by which each credit generated pushes the bridge price down.
        periods: Compliance periods, of one year each.
        steps_per_period: Decisions in a period.
        penalty: Dollars for each missing credit: one number, or one for each period.
        initial_price: The bridge's first price, in dollars.
        volatility: Sigma of the bridge, in dollars per square root of a year.
        requirement_correlation: The correlation of any two firms' surprises in emissions.
        credit_limit: The share of a requirement that credits may cover.
        banking: Whether credits left after a compliance date are kept.
        pricing: "bridge", the paper's price, or "clearing", an auction among the firms in which
            `impact`, `volatility` and `initial_price` play no part.
        max_trade_rate: A limit on trading under the bridge, in credits a year, or None.
    """

    firms: Sequence[Firm]
    friction: float
    impact: float = 0.0
    periods: int = 2
    steps_per_period: int = 24
    penalty: Schedule = 50.0
    initial_price: float = 50.0
    volatility: float = 3.0
    requirement_correlation: float = 0.0
    credit_limit: float = 1.0
    banking: bool = True
    pricing: str = "bridge"
    max_trade_rate: float | None = None

    def __post_init__(self) -> None:
        store = partial(object.__setattr__, self)
        store("firms", _checked_firms(self.firms))
        store("friction", checks.number("friction", self.friction, above=True))
        for field in ("impact", "initial_price", "volatility"):
            store(field, checks.number(field, getattr(self, field)))
        store("periods", checks.whole("periods", self.periods, 1, checks.MAX_PERIODS))
        most = checks.MAX_STEPS // self.periods
        store("steps_per_period", checks.whole("steps_per_period", self.steps_per_period, 1, most))
        store("penalty", checks.schedule("penalty", self.penalty, above=True))
        store("credit_limit", checks.number("credit_limit", self.credit_limit, 0, 1))
        # N shocks cannot all be more opposed to each other than -1 / (N - 1).
        field, least = "requirement_correlation", -1 / max(len(self.firms) - 1, 1)
        store(field, checks.number(field, self.requirement_correlation, least, 1))
        checks.choice("banking", self.banking, (True, False))
        store("banking", bool(self.banking))
        checks.choice("pricing", self.pricing, ("bridge", "clearing"))
        if self.max_trade_rate is not None:
            limit = checks.number("max_trade_rate", self.max_trade_rate, above=True)
            store("max_trade_rate", limit)
            if self.pricing == "clearing":
                raise ValueError(
                    f"max_trade_rate is {limit:g}, but under pricing='clearing' the bids set the "
                    "rates: leave it None, and raise friction to slow trade."
                )
        self._by_period("penalty", self.penalty)
        for name, firm in zip(self.names, self.firms, strict=True):
            self._by_period(f"requirement of {name}", firm.requirement)

    def _by_period(self, field: str, value: Schedule) -> tuple[float, ...]:
        if not isinstance(value, Sequence):
            return (value,) * self.periods
        if len(value) != self.periods:
            raise ValueError(
                f"{field} is {value!r}, {len(value)} values for periods={self.periods}: "
                "give one number, or one for each period."
            )
        return tuple(value)

    @property
    def steps(self) -> int:
        """Decisions in the whole game."""
        return self.periods * self.steps_per_period

    @property
    def names(self) -> tuple[str, ...]:
        """Each firm's label."""
        return tuple(firm.name or f"Firm {i + 1}" for i, firm in enumerate(self.firms))

    @property
    def penalties(self) -> tuple[float, ...]:
        """The penalty in each period."""
        return self._by_period("penalty", self.penalty)

    @property
    def requirements(self) -> tuple[tuple[float, ...], ...]:
        """Each firm's requirement in each period."""
        return tuple(self._by_period("requirement", firm.requirement) for firm in self.firms)

    @property
    def classes(self) -> tuple[int, ...]:
        """Each firm's class, counted from 0. Firms that differ only in name share one."""
        seen: dict[Firm, int] = {}
        return tuple(seen.setdefault(replace(firm, name=""), len(seen)) for firm in self.firms)


def _checked_firms(firms: object) -> tuple[Firm, ...]:
    found = tuple(firms) if isinstance(firms, Iterable) else ()
    if not found or not all(isinstance(firm, Firm) for firm in found):
        raise ValueError(f"firms is {firms!r:.200}: give a tuple of one or more Firm objects.")
    checks.whole("the number of firms", len(found), 1, checks.MAX_FIRMS)
    return found
