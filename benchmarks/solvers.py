"""Does each solver and each best response earn its place? Run them all on the same markets.

python -m benchmarks.solvers [SOLVER ...]

It replaces the record's rows for the solvers that are named, or for all.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd

import ghgoc_lite as oc
from ghgoc_lite.book import RECORDED
from ghgoc_lite.model.randomness import Source
from ghgoc_lite.model.rollout import Policy
from ghgoc_lite.model.rules import Rules
from ghgoc_lite.plan.forecasts import DAMPING, revise
from ghgoc_lite.plan.planned import FADING
from ghgoc_lite.plan.policy import PlannedPolicy

from . import regulator
from .market_generator import random_market
from .recording import record

NAME = "solvers.csv"
SEEDS = 0, 1, 2
ROUNDS = 40  # as many as the default plays in an auction
LEARNED_ITERATIONS, PAPER_ITERATIONS = 1_500, 2_000  # fewer than their defaults, to save time
PATHS, EFFORT = 512, 0.1  # of each certificate
REPLIERS = "grid", "learner", "search"
auction = partial(oc.Market, steps_per_period=12, periods=1, pricing="clearing")
MARKETS = {  # smaller copies of those in chapters 15, 16 and 19, and a small one of each family
    "cheap and dear": auction([oc.Firm(5, 1, 20)] * 2 + [oc.Firm(40)] * 2, 2, periods=2),
    "large projects": auction([oc.Firm(6), oc.Firm(0, 4, 80)], 1),
    "chance of a shortage": auction(
        [oc.Firm(25, opening_stock=25, requirement_volatility=4)] * 4,
        0.1,
        requirement_correlation=0.5,
    ),
    "regulator": replace(regulator.BASE, periods=1, penalty=170, credit_limit=0.75),
    "open 102": random_market(102, "open"),
    "rules 101": random_market(101, "rules"),
    "clearing 103": random_market(103, "clearing"),
    "uncertain 101": random_market(101, "uncertain"),
}
train = partial(oc.train, device="cpu", progress=False)


def default(market: oc.Market, seed: int) -> Policy:
    """The plan, and in an auction the search over schedules or, with surprises, paired trials."""
    return train(market, seed).policy


def plan_alone(market: oc.Market, seed: int) -> Policy:
    """The plan after its last round, with no closing search and no networks."""
    if market.pricing == "bridge":
        return train(market, seed, method="planned").policy
    policy, source = PlannedPolicy(Rules(market)), Source(seed)
    policy.planner.balance()
    for left in reversed(range(ROUNDS)):
        revise(policy, DAMPING * min(left / (FADING * ROUNDS), 1), source)
    return policy


def learned(market: oc.Market, seed: int) -> Policy:
    """Paired trials with no plan."""
    return train(market, seed, method="learned", iterations=LEARNED_ITERATIONS).policy


def rollouts(market: oc.Market, seed: int) -> Policy:
    """At the default settings."""
    return train(market, seed, method="rollouts").policy


def paper(market: oc.Market, seed: int) -> Policy:
    """The paper's algorithm, on small networks and with no clearing loss."""
    settings = oc.PaperSettings(PAPER_ITERATIONS, soft_clearing=False)
    return train(market, seed, settings=settings).policy


SOLVERS = {solver.__name__: solver for solver in (default, plan_alone, learned, rollouts, paper)}


def measure(
    market: oc.Market, solver: Callable[[oc.Market, int], Policy], seed: int
) -> dict[str, float]:
    """The processor's seconds, and the worst firm's gain over its tolerance by each response."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the certificate says how far each got
        policy = solver(market, seed)
    seconds = time.process_time() - began
    paths = PATHS if market.pricing == "bridge" or Rules(market).uncertain else 16
    table = oc.certify(
        market, policy, paths=paths, repliers=REPLIERS, effort=EFFORT, progress=False
    )
    columns = ["gain", "standard_error", *(f"{name}_gain" for name in REPLIERS)]
    ratios = table[columns].div(table["tolerance"], axis=0)
    return {"seconds": seconds, **ratios.iloc[ratios["gain"].argmax()]}


def main() -> None:
    names = sys.argv[1:] or list(SOLVERS)
    rows = pd.read_csv(RECORDED / NAME).to_dict("records") if (RECORDED / NAME).exists() else []
    rows = [row for row in rows if row["solver"] not in names]
    for seed, market, name in product(SEEDS, MARKETS, names):
        found = measure(MARKETS[market], SOLVERS[name], seed)
        rows.append({"market": market, "solver": name, "seed": seed, **found})
        print(rows[-1], flush=True)
        record(NAME, pd.DataFrame(rows), show=False)


if __name__ == "__main__":
    main()
