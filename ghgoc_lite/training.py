"""The one training loop, for either method."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from . import checks
from .learner import Learner
from .market import Market
from .randomness import Device, Source, choose_device
from .solution import METHODS, Checkpoint, Settings, Solution
from .storage import Location

REPORT_EVERY = 100  # iterations between transfers from the device, and so rows of the history
SAVE_EVERY = 10.0  # seconds between checkpoints


def train(
    market: Market,
    seed: int = 0,
    *,
    method: str | None = None,
    iterations: int | None = None,
    settings: Settings | None = None,
    device: Device | None = None,
    progress: bool = True,
    checkpoint: Location | None = None,
) -> Solution:
    """Look for a Nash equilibrium of `market`. Whether it found one is for `certify` to say.

    Args:
        market: The game.
        seed: The same seed, on the same machine and number of threads, gives the same solution.
        method: "paired", the default, or "paper", the algorithm as printed.
        iterations: Gradient steps, in place of the number in the settings.
        settings: A `PairedSettings` or a `PaperSettings`, which also chooses the method.
        device: Where to train. By default, a GPU when there is one.
        progress: Whether to show a progress bar.
        checkpoint: A file to save the run to as it goes, and to resume from if it exists.

    Raises:
        FloatingPointError: The loss stopped being finite.
    """
    checks.instance("market", market, Market)
    method, settings = choose_settings(method, settings, iterations)
    source = Source(seed, choose_device(device))
    learner = METHODS[method][0](market, settings, source)
    saved = None if checkpoint is None else Checkpoint(checkpoint, market, method, seed)
    history = fit(learner, source, progress=progress, checkpoint=saved)
    policy = learner.policy.requires_grad_(False)
    return Solution(market, method, learner.settings, int(seed), history, policy)


def choose_settings(
    method: str | None, settings: Settings | None, iterations: int | None
) -> tuple[str, Settings]:
    """The method and settings that `train` uses, given any of its three arguments for them."""
    checks.choice("method", method, (*METHODS, None))
    allowed = {name: kind for name, (_, kind) in METHODS.items() if method in (None, name)}
    for name, kind in allowed.items():
        if isinstance(chosen := kind() if settings is None else settings, kind):
            return name, chosen if iterations is None else replace(chosen, iterations=iterations)
    kinds = " or ".join(kind.__name__ for kind in allowed.values())
    raise ValueError(f"settings is {settings!r:.80}, with method={method!r}: give a {kinds}.")


def fit(
    learner: Learner, source: Source, progress: bool = False, checkpoint: Checkpoint | None = None
) -> pd.DataFrame:
    """Run a learner to the end. Each row of the result is a mean over 100 iterations."""
    total = learner.settings.iterations
    done, rows = checkpoint.resume(learner, source) if checkpoint else (0, [])
    saved_at = time.monotonic()
    bar = tqdm(total=total, initial=done, desc="Training", disable=not progress, leave=False)
    with bar, torch.enable_grad(), _deferred_interrupt(checkpoint is not None) as interrupted:
        while done < total:
            block = range(done, min(done + REPORT_EVERY, total))
            reports = torch.stack([learner.iterate(i, source) for i in block]).cpu()
            _check_finite(learner, reports, block)
            done = block.stop
            rows.append([done, *reports.double().mean(0).tolist()])
            bar.update(len(block))
            stop = interrupted()
            if checkpoint and (stop or done == total or time.monotonic() > saved_at + SAVE_EVERY):
                checkpoint.save(learner, source, rows)
                saved_at = time.monotonic()
            if stop or (done == total and interrupted()):  # or pressed during the last save
                raise KeyboardInterrupt
    history = pd.DataFrame(rows, columns=["iteration", *learner.columns])
    return history.astype({"iteration": "int64"})


def _check_finite(learner: Learner, reports: Tensor, block: range) -> None:
    finite = reports.isfinite().all(1)
    # The last update of a block can ruin the weights before any loss has shown it.
    finite[-1] &= all(weight.sum().isfinite().item() for weight in learner.policy.parameters())
    if not finite.all():
        raise FloatingPointError(
            f"Training diverged: the loss stopped being finite at iteration "
            f"{block[int(finite.int().argmin())] + 1}. Lower learning_rate in the settings "
            f"(now {learner.settings.learning_rate:g}), and check the market's units."
        )


@contextmanager
def _deferred_interrupt(active: bool) -> Iterator[Callable[[], bool]]:
    """Hold a first Ctrl-C until it is asked for, so that no half-made update is ever saved."""
    pressed = threading.Event()
    handled = callable(signal.getsignal(signal.SIGINT))  # not so in a job that ignores Ctrl-C
    if not (active and handled and threading.current_thread() is threading.main_thread()):
        yield pressed.is_set
        return

    def hold(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    previous = signal.signal(signal.SIGINT, hold)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, previous)
