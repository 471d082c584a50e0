"""How a solver that does its own algebra says which markets that algebra holds for."""

from dataclasses import MISSING, Field, dataclass, fields

from .market import Firm, Market
from .pricing import PRICINGS, Pricing


@dataclass(frozen=True)
class Coverage:
    """The pricings and the fields that a solver knows. Any other field must keep its default.

    So a new rule is declined until someone teaches it to the solver, and lists it there. Where
    the pricing plays no part, `pricings` is None.
    """

    pricings: tuple[type[Pricing], ...] | None
    market_fields: tuple[str, ...]
    firm_fields: tuple[str, ...]

    def uncovered(self, market: Market) -> str | None:
        """The first thing in `market` that is not covered, in words, or None."""
        if self.pricings is not None and PRICINGS[market.pricing] not in self.pricings:
            return f"pricing is {market.pricing!r}"
        for field in _unknown_fields(Market, (*self.market_fields, "pricing")):
            if _is_set(market, field):
                return f"{field.name} is {getattr(market, field.name)!r}"
        for field in _unknown_fields(Firm, self.firm_fields):
            for name, firm in zip(market.names, market.firms, strict=True):
                if _is_set(firm, field):
                    return f"{field.name} of {name} is {getattr(firm, field.name)!r}"
        return None


def _unknown_fields(kind: type, known: tuple[str, ...]) -> list[Field[object]]:
    optional = [field for field in fields(kind) if field.default is not MISSING]
    return [field for field in optional if field.name not in known]


def _is_set(record: object, field: Field[object]) -> bool:
    """Whether a field, or any period's entry in it, differs from its default."""
    value = getattr(record, field.name)
    return set(value if isinstance(value, tuple) else [value]) != {field.default}
