"""Take one ingredient away from the paired method at a time, in five markets.

python -m benchmarks.ablation
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import pandas as pd
import torch
from torch import Tensor

import ghgoc_lite as oc
from ghgoc_lite import paired, revision
from ghgoc_lite.dynamics import Noise, Rules, draw_noise
from ghgoc_lite.paired import Paired
from ghgoc_lite.paired_policy import PairedPolicy
from ghgoc_lite.planner import Planner
from ghgoc_lite.randomness import Source

from .recording import MARKETS, record
from .regulator import BASE, HIGH


def unequal(market: oc.Market) -> oc.Market:
    """An auction in which credits cost from $20 for the first firm to $60 for the last."""
    last = len(market.firms) - 1
    firms = [
        replace(firm, project_cost=(20 + 40 * i / last) * firm.project_size)
        for i, firm in enumerate(market.firms)
    ]
    return replace(market, firms=firms, pricing="clearing")


LARGE = (40, 6, 240), (10, 6, 170), (25, 3, 56), (40, 6, 320), (10, 6, 330)
EXPOSED = oc.Firm(25, opening_stock=25, requirement_volatility=4)
GAMES = {
    "four firms": MARKETS[4],
    "auction": unequal(MARKETS[4]),
    "lumpy": oc.Market([oc.Firm(*f) for f in LARGE], 2, steps_per_period=12, pricing="clearing"),
    "regulator": replace(BASE, penalty=HIGH, credit_limit=0.75),
    "shortage": oc.Market(
        [EXPOSED] * 4, 0.1, periods=1, pricing="clearing", requirement_correlation=0.5
    ),
}
SEEDS = 0, 1


def _no_tables(planner: Planner, tabulate: Callable = Planner.tabulate) -> None:
    tabulate(planner)
    planner.table.zero_()


def _no_impact(planner: Planner, tabulate: Callable = Planner.tabulate) -> None:
    with patch.object(planner, "rules", Rules(replace(planner.rules.market, impact=0))):
        tabulate(planner)


def _always_trusted(policy: PairedPolicy, _: Source) -> None:
    policy.trusted.fill_(True)


def _own_luck(learner: Paired, batch: int, source: Source) -> Noise:
    draws = [draw_noise(learner.rules, batch, source) for _ in range(4)]
    price, coin, emissions = (torch.stack(parts) for parts in zip(*draws, strict=True))
    price, emissions = (learner.mirror * x.view(2, 2, 1, -1, batch) for x in (price, emissions))
    return Noise(price, coin[0], emissions)


def _unmirrored(learner: Paired, batch: int, source: Source) -> Noise:
    return draw_noise(learner.rules, batch, source)


def _tame(learner: Paired, *arguments: object, advance: Callable = Paired.advance) -> None:
    learner.boldness.zero_()
    advance(learner, *arguments)


def _from_nobody(
    *arguments: object, footprints: Callable = Paired.footprints
) -> tuple[Tensor, ...]:
    own, sums, response = footprints(*arguments)
    return own, sums, 0 * response


BRIDGE, AUCTION, LUMPY, *UNCERTAIN = GAMES
MAIN = BRIDGE, AUCTION, UNCERTAIN[0]
# What takes each ingredient away, and the markets in which that is tried.
WITHOUT: dict[str, tuple[AbstractContextManager, *tuple[str, ...]]] = {
    "nothing": (patch.dict({}), *GAMES),
    "the planner": (patch.object(Planner, "tabulate", _no_tables), *MAIN),
    "the firm's own impact": (patch.object(Planner, "tabulate", _no_impact), BRIDGE),
    "revised forecasts": (patch.object(paired, "FORECAST_UPDATE", 0.0), *MAIN),
    "taking turns": (patch.object(revision, "TURN", 1.0), BRIDGE, AUCTION, LUMPY),
    "limits on bids": (patch.object(PairedPolicy, "limit", lambda _, __, bid: bid), AUCTION),
    "the contest": (patch.object(paired, "hold_contest", _always_trusted), BRIDGE, AUCTION),
    "the networks": (patch.object(paired.Soap, "forward", lambda *_: None), *MAIN, UNCERTAIN[1]),
    "shared luck": (patch.object(Paired, "luck", _own_luck), *UNCERTAIN),
    "mirrored luck": (patch.object(Paired, "luck", _unmirrored), *UNCERTAIN),
    "the rivals' lost credits": (patch.object(Paired, "footprints", _from_nobody), *UNCERTAIN),
    "straying games": (patch.object(Paired, "advance", _tame), *UNCERTAIN),
    "the target network": (patch.object(paired, "TARGET_UPDATE", 1.0), *UNCERTAIN),
    "the rotation": (patch.object(paired, "Soap", partial(paired.Soap, rotate=False)), *UNCERTAIN),
}


def run(without: str, game: str, seed: int) -> dict[str, object]:
    """Train with the default settings, and give the worst gain over its tolerance."""
    torch.set_num_threads(1)
    market, paths = GAMES[game], 16 if game in (AUCTION, LUMPY) else 1_024  # those have no luck
    with WITHOUT[without][0]:
        policy = oc.train(market, seed, device="cpu", progress=False).policy
        gains = oc.certify(market, policy, seed, paths=paths, effort=0.1, progress=False)
    worst = (gains["gain"] / gains["tolerance"]).max()
    print(without, game, seed, worst, flush=True)
    return {"without": without, "market": game, "seed": seed, "gain_to_tolerance": worst}


def main() -> None:
    rows = [
        run(name, game, seed)
        for name, (_, *games) in WITHOUT.items()
        for game in games
        for seed in SEEDS
    ]
    record("ablation.csv", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
