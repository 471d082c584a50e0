"""`train`, and the one loop that runs every method."""

import json
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from . import checks
from .certificate import certify, check_certifiable
from .dynamics import check_playable
from .game import Game
from .identity import Record, digest, identify
from .market import Market
from .methods import METHODS, PlannedSettings, Settings, Solver, choose_method
from .plan import shortcoming
from .play import CheckedGame
from .policy import TrainedPolicy, check_made_for
from .rollouts import UNSETTLED
from .runtime import Device, RandomGenerator, choose_device, one_thread, torch_defaults
from .saving import Checkpoint, Solution, as_columns, make_solution, run_record
from .storage import Location

REPORT_EVERY = 100  # iterations in a block: between transfers from the device, and rows of history
LARGE_PRODUCT = 4_000_000  # multiplications in one firm's layer, as at width 128 and batch 256
GPU_PRODUCT = 4 * LARGE_PRODUCT  # over all the firms; an estimate, since no GPU has been timed
SAVE_EVERY = 10.0  # seconds between checkpoints
COMPARING_EFFORT = 0.1  # of the certificates that check a policy, or choose between two


def train(
    market: Market | Game,
    seed: int = 0,
    *,
    method: str | None = None,
    iterations: int | None = None,
    settings: Settings | None = None,
    warm_start: Callable[..., Any] | None = None,
    device: Device | None = None,
    progress: bool = True,
    checkpoint: Location | None = None,
    callback: Callable[[Solution], object] | None = None,
) -> Solution:
    """Look for a Nash equilibrium of `market`. Whether it found one is for `certify` to say.

    By default a `Game` is learned by rollouts, and a `Market` is planned. In an auction with
    uncertain emissions the plan is then certified. If it misses, the learner is trained, and
    the result is whichever of the two leaves the smaller gain.

    On a CPU it takes one thread, unless the networks are wide or the batch is large. Torch's
    settings are as the caller left them afterwards.

    Args:
        market: A `Market`, or any `Game`.
        seed: On one CPU, the same seed gives the same solution. On a GPU it may not.
        method: "planned" is dynamic programming, and refuses a market that it does not cover.
            "rollouts" is the learner, given nothing but the rule of one step. "learned" is that
            learner, told what each firm of a `Market` needs to see and which firms are alike.
            "paper" is the paper's algorithm.
        iterations: Rounds, or gradient steps for "paper", in place of the settings' number. The
            default method plans for the planner's usual rounds, whatever this says.
        settings: A method's settings, such as a `LearnedSettings`. They also choose the method.
        warm_start: Any policy, from which the learner starts. If it is from a solution of this very
            `Market`, and leaves a smaller gain than the learner's, that solution is returned.
        device: Where to train. By default the CPU, since planning and small networks make many
            small operations. Wide networks, large batches and many firms take a GPU, if there is
            one. A `Game` goes to a GPU only when asked, since its `step` may not run there.
        progress: Whether to show a progress bar.
        checkpoint: A file to save the run to, about every ten seconds and at the end. Call again
            with the same arguments to go on: the weights end as if the run had never stopped.
            Ctrl-C finishes the present block of iterations and saves it, and a second one stops at
            once. A run that moves between a CPU and a GPU goes on with other random numbers.
        callback: Called after each row of the history with the `Solution` so far, such as to draw
            a learning curve. Its policy is a copy, so it can be kept, and training is unchanged.

    Raises:
        ValueError: The run is past a limit, or the checkpoint is another run's. That file is
            left untouched. Or a game's `step` or `observe` broke a rule of `Game`.
        FloatingPointError: The loss stopped being finite.

    Warns:
        UserWarning: The run ended far from an equilibrium, by the learner's own check or, for a
            `Market`, by a quick certificate. Or the paper's algorithm was given a `Game` with
            choices.
    """
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback is {callback!r:.80}: give a function of one Solution.")
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    resuming = bool(saved and saved.found)
    left_open = iterations is None and getattr(settings, "iterations", None) is None
    if saved and left_open and isinstance(market, Game):
        iterations = saved.default_rounds(market)
    run = prepare(market, seed, method, settings, iterations, warm_start, device, resuming)
    solve = partial(_solve, progress=progress, callback=callback)

    if run.plan_first:
        return _plan_then_learn(run, solve, saved, progress)
    if earlier := _solution_behind(warm_start, market):
        earlier_table = _quick_certificate(earlier, progress)
        return _better(earlier, earlier_table, solve(run, warm_start, saved), progress)
    solution = solve(run, warm_start, saved)
    if "unsettled" in solution.history:
        _check_learned(solution, progress)
    return solution


class Run(NamedTuple):
    """A request to train, checked."""

    market: Market | Game
    settings: Settings
    device: Device | None  # None is any GPU
    record: Record  # everything that decides what training finds, as a file holds it
    plan_first: bool  # whether the default tries a plan, and makes this run only if that misses


def prepare(
    market: Market | Game,
    seed: int,
    method: str | None,
    settings: Settings | None,
    iterations: int | None,
    warm_start: object,
    device: Device | None,
    resuming: bool = False,
) -> Run:
    """Choose the method, and refuse whatever can be refused before the work begins."""
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    if not (warm_start is None or callable(warm_start)):
        raise ValueError(f"warm_start is {warm_start!r:.80}: give a policy, or leave it out.")
    checks.instance("market", market, Market, Game)
    if isinstance(market, Market):
        check_playable(market)
    method, settings, plan_first = choose_method(market, method, settings, iterations, warm_start)
    device = device_for(market, settings, device)
    examined_on = choose_device(device) if isinstance(market, Game) else "cpu"
    if not resuming:  # a run that was saved under an earlier limit still goes on
        METHODS[method].check(market, settings, examined_on)
    if plan_first:
        check_certifiable(market, COMPARING_EFFORT)

    record = run_record(identify(market, examined_on), method, settings, seed)
    record["warm_start"] = warm_start and digest(warm_start)
    if isinstance(market, Game):
        with torch_defaults(), one_thread():
            CheckedGame(market, examined_on).examine()
    return Run(market, settings, device, record, plan_first)


def device_for(market: Market | Game, settings: Settings, device: Device | None) -> Device | None:
    """The device asked for. Or else the CPU, unless a GPU suits the work: then None, for any."""
    product = len(market.names) * _layer_product(settings)
    suits_gpu = isinstance(market, Market) and product >= GPU_PRODUCT
    return "cpu" if device is None and not suits_gpu else device


def _layer_product(settings: Settings) -> int:
    """The multiplications in one hidden layer of one firm's network, on one batch."""
    return getattr(settings, "batch", 0) * getattr(settings, "width", 0) ** 2


def _solve(
    run: Run,
    warm_start: object,
    checkpoint: Checkpoint | None,
    progress: bool,
    callback: Callable[[Solution], object] | None,
) -> Solution:
    """Make the run's solver and fit it, from where any checkpoint left off."""
    market, settings, device, record, _ = run
    if checkpoint:
        checkpoint.check_owner(record)
    generator = RandomGenerator(record["seed"], choose_device(device))
    threads = nullcontext() if _layer_product(settings) >= LARGE_PRODUCT else one_thread()
    with torch_defaults(), threads, _deferred_interrupt(checkpoint is not None) as interrupted:
        start = () if warm_start is None else (warm_start,)
        solver = METHODS[record["method"]].solver(market, settings, generator, *start)
        rows = checkpoint.resume(record, solver, generator) if checkpoint else []

        def so_far(policy: TrainedPolicy) -> Solution:
            history = as_columns(rows, solver.columns)
            return make_solution(market, record | {"history": history}, policy)

        saved_at = time.monotonic()
        for row in fit(solver, generator, int(rows[-1][0]) if rows else 0, progress):
            rows.append(row)
            stop, finished = interrupted(), row[0] == solver.settings.iterations
            if checkpoint and (stop or finished or time.monotonic() > saved_at + SAVE_EVERY):
                checkpoint.save(record, solver, generator, rows)
                saved_at = time.monotonic()
            if callback:
                callback(so_far(deepcopy(solver.policy)))
            if stop or (finished and interrupted()):  # or pressed during the last save
                raise KeyboardInterrupt
    return so_far(solver.policy)


def fit(
    solver: Solver, generator: RandomGenerator, done: int = 0, progress: bool = False
) -> Iterator[list[float]]:
    """The loop. After each block, yield the iterations done and the mean of what they reported."""
    total, size = solver.settings.iterations, getattr(solver, "block", REPORT_EVERY)
    latest = [solver.columns.index(name) for name in getattr(solver, "latest", ())]
    with tqdm(total=total, initial=done, desc="Training", disable=not progress, leave=False) as bar:
        for first in range(done, total, size):
            block, reports = range(first, min(first + size, total)), []
            for iteration in block:
                reports.append(solver.iterate(iteration, generator))
                bar.update()
            reported = torch.stack(reports).cpu()
            _check_finite(solver, reported, block)
            row = reported.double().mean(0)
            row[latest] = reported[-1, latest].double()
            yield [block.stop, *row.tolist()]


def _check_finite(solver: Solver, reports: Tensor, block: range) -> None:
    finite = reports.isfinite().all(1)
    # The last update of a block can ruin the policy before any loss has shown it.
    tensors = solver.policy.state_dict().values()
    finite[-1] &= all(tensor.isfinite().all().item() for tensor in tensors)
    if finite.all():
        return
    remedy = "Check the market's units, and raise any friction that is far below the others."
    has_networks = bool(list(solver.policy.parameters()))
    if has_networks and (rate := getattr(solver.settings, "learning_rate", None)):
        remedy = (
            f"Lower learning_rate in the settings (now {rate:g}), and check the market's units."
        )
    raise FloatingPointError(
        f"Training diverged: the loss stopped being finite at iteration "
        f"{block[int(finite.int().argmin())] + 1}. {remedy}"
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


def _plan_then_learn(
    run: Run, solve: Callable[..., Solution], saved: Checkpoint | None, progress: bool
) -> Solution:
    """The default, in an auction with uncertain emissions. `run` is the learner's.

    The learner starts afresh, since in our runs it ended worse when it started from the plan.
    A checkpoint holds the plan until the learner starts. After that the plan is made again.
    """
    holds_learner = saved and saved.found and saved.found.record.get("method") == "learned"
    if saved and holds_learner:
        saved.check_owner(run.record)
    settings, seed = PlannedSettings(), run.record["seed"]
    record = run_record(identify(run.market, "cpu"), "planned", settings, seed)
    plan = solve(
        run._replace(settings=settings, record=record), None, None if holds_learner else saved
    )
    table = _quick_certificate(plan, progress)
    if (table["gain"] <= table["tolerance"]).all():
        return plan
    if saved and not holds_learner:
        saved.found = None  # so that the learner starts afresh, and takes the file over
    return _better(plan, table, solve(run, None, saved), progress)


def _solution_behind(policy: object, market: Market | Game) -> Solution | None:
    """The solution that `policy` came from, if that was of this market, labels apart."""
    if not (isinstance(market, Market) and isinstance(policy, TrainedPolicy) and policy.origin):
        return None
    if not check_made_for(market, policy):
        return None
    return make_solution(market, json.loads(policy.origin), deepcopy(policy))


def _better(earlier: Solution, table: pd.DataFrame, learned: Solution, progress: bool) -> Solution:
    """Whichever leaves the smaller gain. `table` is the earlier one's certificate."""
    best, learned_table = earlier, _quick_certificate(learned, progress)
    if learned_table["gain"].max() < table["gain"].max():
        best, table = learned, learned_table
    _warn_if_over(table, best)
    return best


def _check_learned(solution: Solution, progress: bool) -> None:
    """The learner's own check cannot see a wrong number of projects, so a market has a second."""
    if (share := solution.history["unsettled"].iloc[-1]) > UNSETTLED:
        warnings.warn(
            f"Training did not settle: a player could still gain {share:.0%} of its stake by "
            f"deviating. {_advice(solution)}",
            stacklevel=3,
        )
    elif isinstance(solution.market, Market):
        try:
            check_certifiable(solution.market, COMPARING_EFFORT)
        except ValueError:  # the learner takes larger markets than the certificate
            return
        _warn_if_over(_quick_certificate(solution, progress), solution)


def _warn_if_over(table: pd.DataFrame, solution: Solution) -> None:
    if (over := table["gain"][table["gain"] > table["tolerance"]]).size:
        warnings.warn(
            f"No exact equilibrium was found: {over.idxmax()} can still gain about "
            f"${over.max():,.2f}. {_advice(solution)}",
            stacklevel=4,
        )


def _advice(solution: Solution) -> str:
    """What to try after a miss."""
    longer = "Raise iterations, say to four times as many, and certify the result."
    if isinstance(solution.market, Game):
        return (
            f"{longer} If that does not help, a player may have to randomise an amount: offer it a "
            "few levels as choices, since only choices mix."
        )
    if solution.method == "planned" or shortcoming(solution.market):
        return f"{longer} Another seed may also help."
    return "The planner covers this market, and is usually more accurate: try method='planned'."


def _quick_certificate(solution: Solution, progress: bool) -> pd.DataFrame:
    """Enough to tell a miss, or to choose between two policies."""
    other_seed = solution.seed ^ 1  # so that the user's own certificate has fresh paths
    return certify(
        solution.market, solution.policy, other_seed, effort=COMPARING_EFFORT, progress=progress
    )
