"""Record the sweep of chapter 19: twelve sets of rules for four illustrative firms.

python -m benchmarks.regulator [--folder runs] [--jobs 2]
"""

import argparse
from dataclasses import replace
from functools import partial

import pandas as pd

import ghgoc_lite as oc

from .recording import record

# Invented firms: tonnes owed a year, tonnes from one project, and dollars for one project.
FIRMS = (
    oc.Firm(60_000, 8_000, 400_000, "Gas plant", requirement_volatility=4_800),
    oc.Firm(80_000, 8_000, 680_000, "Pulp mill", requirement_volatility=6_400),
    oc.Firm(120_000, 8_000, 1_000_000, "Refinery", requirement_volatility=9_600),
    oc.Firm(140_000, 8_000, 1_160_000, "Cement works", requirement_volatility=11_200),
)
BASE = oc.Market(FIRMS, friction=0.0005, steps_per_period=12, pricing="clearing")
HIGH, LOW = oc.canada_charges(2029, 2030), (100.0, 115.0)  # the second was announced in 2026
EFFORT = 0.1

# `stock_years` is each firm's opening stock, in years of its requirement.
RULES = pd.DataFrame(
    [
        *[
            (f"to {path[-1]:.0f}, limit {limit:.0%}", *path, limit, True, 0)
            for path in (HIGH, LOW)
            for limit in (0.25, 0.5, 0.75, 1.0)
        ],
        ("no banking", *HIGH, 0.75, False, 0),
        ("stock 1", *HIGH, 0.75, True, 1),
        ("stock 1, no banking", *HIGH, 0.75, False, 1),
        ("stock 2", *HIGH, 0.75, True, 2),
    ],
    columns=["scenario", "penalty_2029", "penalty_2030", "credit_limit", "banking", "stock_years"],
)

# These are solved on a second seed too, to measure the spread.
REPEATED = ("to 170, limit 75%", "no banking", "to 170, limit 100%", "to 115, limit 100%")


def market(rule: pd.Series) -> oc.Market:
    """The four firms under one row of `RULES`."""
    return replace(
        BASE,
        firms=[replace(f, opening_stock=rule.stock_years * f.requirement) for f in FIRMS],
        penalty=(rule.penalty_2029, rule.penalty_2030),
        credit_limit=rule.credit_limit,
        banking=bool(rule.banking),
    )


def markets() -> dict[str, oc.Market]:
    """Every scenario, by its name."""
    return {rule.scenario: market(rule) for _, rule in RULES.iterrows()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="keeps finished runs, so that a restart does the rest")
    parser.add_argument("--jobs", type=int, help="worker processes; by default one a core")
    options = parser.parse_args()
    sweep = partial(
        oc.sweep, effort=EFFORT, device="cpu", folder=options.folder, n_jobs=options.jobs
    )
    scenarios = markets()
    tables = [sweep(scenarios, (0,))]
    if repeated := {name: scenarios[name] for name in scenarios if name in REPEATED}:
        tables.append(sweep(repeated, (1,)))
    record("regulator.csv", RULES.merge(pd.concat(tables), on="scenario"))


if __name__ == "__main__":
    main()
