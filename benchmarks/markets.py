"""Train with the default settings on generated markets, and certify each.

python -m benchmarks.markets [--first SEED] [--open N] [--rules N] [--clearing N] [--uncertain N]

The solver was tuned on seeds below 10, so the recorded table starts at 100.
"""

import argparse

import ghgoc_lite as oc

from .market_generator import random_market
from .recording import record

COUNTS = {"open": 10, "rules": 3, "clearing": 4, "uncertain": 4}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--jobs", type=int)
    for family, count in COUNTS.items():
        parser.add_argument(f"--{family}", type=int, default=count)
    arguments = parser.parse_args()
    markets = {
        f"{family} {seed}": random_market(seed, family)
        for family in COUNTS
        for seed in range(arguments.first, arguments.first + getattr(arguments, family))
    }
    table = oc.sweep(markets, folder="_build/runs", n_jobs=arguments.jobs, paths=100, effort=0.5)
    table = table[["scenario", "error", "worst_gain", "gain_to_tolerance"]].assign(
        pricing=[market.pricing for market in markets.values()],
        firms=[len(market.firms) for market in markets.values()],
        periods=[market.periods for market in markets.values()],
        steps_per_period=[market.steps_per_period for market in markets.values()],
    )
    record("markets.csv", table)


if __name__ == "__main__":
    main()
