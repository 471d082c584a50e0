"""Save the four runs of chapters 6 and 7, and record their certificates for chapter 8.

python -m benchmarks.printed_runs [train] [certify]
"""

import sys
from dataclasses import replace

import pandas as pd
import torch

import ghgoc_lite as oc
from ghgoc_lite.book import RECORDED

from .recording import MARKETS, record

RUNS = {
    (n, kind): RECORDED / f"printed_{n}_{kind}.safetensors"
    for n in MARKETS
    for kind in ("soft", "open")
}


def narrow(firms: int, soft_clearing: bool) -> oc.PaperSettings:
    """The published settings, on networks of 32 x 3."""
    published = oc.PaperSettings.published(firms)
    return replace(published, width=32, depth=3, soft_clearing=soft_clearing)


def train() -> None:
    for (firms, kind), file in RUNS.items():
        oc.train(MARKETS[firms], settings=narrow(firms, kind == "soft"), device="cpu").save(file)


def certify() -> None:
    runs = {key: oc.load(file) for key, file in RUNS.items()}
    tables = {key: oc.certify(run.market, run.policy) for key, run in runs.items()}
    record("printed_gains.csv", pd.concat(tables, names=["firms", "kind"]).reset_index())


def main() -> None:
    torch.set_num_threads(1)
    parts = {"train": train, "certify": certify}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
