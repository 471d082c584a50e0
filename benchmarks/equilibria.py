"""The paper's two markets: gains over seeds, and against training time.

python -m benchmarks.equilibria [seeds] [printed] [time]
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd
import torch

import ghgoc_lite as oc

from .printed_runs import RUNS, narrow
from .recording import MARKETS, record

Row = dict[str, object]


def run(firms: int, settings: object, seed: int, **certifying: object) -> Row:
    """Train on one thread, and certify. Seconds are the processor's, so other work adds none."""
    market, began = MARKETS[firms], time.process_time()
    policy = oc.train(market, seed, settings=settings, device="cpu", progress=False).policy
    seconds = time.process_time() - began
    gains = oc.certify(market, policy, seed, progress=False, **certifying)
    saving = oc.simulate(market, policy, 4_000).pnl.mean(0) + 50 * torch.tensor(
        market.requirements
    ).sum(1)
    row = {"firms": firms, "seed": seed, "iterations": settings.iterations, "seconds": seconds}
    row |= {"worst_gain": gains["gain"].max(), "least_saving": saving.min().item()}
    row |= {"most_saving": saving.max().item()}
    print(row, flush=True)
    return row


quick = partial(run, repliers=("grid",), paths=1_024)


def seeds() -> Iterator[Row]:
    """The paired method with its default settings."""
    for firms in 8, 4:
        for seed in range(5):
            yield run(firms, oc.PairedSettings(), seed)


def printed() -> Iterator[Row]:
    """The printed method in the open market, at 32 x 3. Seed 0 is the run of chapters 6 and 7."""
    for firms, market in MARKETS.items():
        policy = oc.load(RUNS[firms, "open"]).policy
        gains = oc.certify(market, policy, paths=1_024, repliers=("grid",), progress=False)
        yield {"firms": firms, "seed": 0, "iterations": 20_000, "worst_gain": gains["gain"].max()}
    yield quick(4, narrow(4, soft_clearing=False), 1)


def against_time() -> Iterator[Row]:
    """Shorter runs of both methods on the four firms. `seeds` and `printed` hold the full ones."""
    for iterations in 1, 100, 300, 3_000:
        yield {"method": "paired"} | quick(4, oc.PairedSettings(iterations=iterations), 0)
    for iterations in 300, 1_500, 6_000:
        yield {"method": "paper"} | quick(4, replace(narrow(4, False), iterations=iterations), 0)


def main() -> None:
    torch.set_num_threads(1)
    parts = {"seeds": seeds, "printed": printed, "time": against_time}
    for name in sys.argv[1:] or parts:
        record(f"equilibria_{name}.csv", pd.DataFrame(parts[name]()))


if __name__ == "__main__":
    main()
