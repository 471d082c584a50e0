"""What training leaves behind: a `Solution` and a checkpoint, and `load`, which opens either."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from torch import Tensor

from . import old_formats, storage
from .game import Game
from .identity import Record, first_difference, identify, market_from, record_of
from .market import Market
from .methods import METHODS, Solver
from .policy import TrainedPolicy
from .runtime import Device, RandomGenerator, choose_device, one_thread, torch_defaults
from .storage import VERSION, Location

Rows = list[list[float]]  # of a history: an iteration's number, and then a solver's columns


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A trained policy, with everything that made it.

    Attributes:
        market: The `Market` or the `Game` that was solved.
        method: What ran: "planned", "learned", "rollouts" or "paper". An old file may say "paired".
        settings: The method's settings.
        seed: The seed of the run.
        history: The losses, as a mean over each block of iterations.
        policy: For a market, states (batch, 2 + firms) to actions (batch, firms, 2). For a game,
            `policy(t, state, coins)` gives the amounts and the choices, and that of rollouts
            also has `policy.probabilities(t, state)`, (batch, players, choices).
        solver: What ran, in words, such as "20 rounds of planning, with no networks".
    """

    market: Market | Game
    method: str
    settings: Any
    seed: int
    history: pd.DataFrame
    policy: TrainedPolicy
    solver: str = ""
    # The run as it was in training, since a game's `step` may read globals that have changed.
    _record: Record = field(default_factory=dict)

    def __repr__(self) -> str:
        total = self.settings.iterations
        done = max(self.history.get("iteration", [total]), default=0)
        unfinished = f"; {100 * done // total}% done" if done < total else ""
        who = "players" if isinstance(self.market, Game) else "firms"
        return (
            f"Solution({len(self.market.names)} {who}, {self.method!r}, {self.solver}{unfinished})"
        )

    def save(self, path: Location) -> None:
        """Write one safetensors file, which `load` opens on any device.

        An earlier solution at `path` is replaced in one move, so that a crash leaves the old file
        or the new one. Its permissions are kept, and so is a symbolic link. Missing folders are
        made.

        Raises:
            ValueError: `path` holds anything else, such as a checkpoint or a table of firms. It
                is left untouched. An empty file may be replaced.
            OSError: The file cannot be written. The message names `path` and the cause.
        """
        record = dict(self._record)
        if "game" not in record:
            record |= identify(self.market, self.policy.device)
        record = run_record(record, self.method, self.settings, self.seed)
        record["history"] = self.history.to_dict("list")
        version = record.pop("version", VERSION)
        storage.write(path, "solution", record, self.policy.state_dict(), version)


def run_record(identity: Record, method: str, settings: Any, seed: int) -> Record:
    """Everything that decides what training finds. `identity` is the market's, from `identify`."""
    gone = isinstance(settings, old_formats.OldSettings)
    values = record_of(settings, old_formats.OldSettings if gone else METHODS[method].settings)
    return identity | {"method": method, "settings": values, "seed": seed}


def make_solution(market: Market | Game, record: Record, policy: TrainedPolicy) -> Solution:
    """The solution of a run whose `record` has its history, as a dict of columns."""
    version = record.get("version", VERSION)
    settings: Any
    if old_formats.has_gone(record, version):
        settings = old_formats.OldSettings(**record["settings"])
        solver = old_formats.describe(record, version)
    else:
        settings = METHODS[record["method"]].settings(**record["settings"])
        solver = f"{settings.iterations:,} {METHODS[record['method']].work}"
    if isinstance(market, Market):
        policy.origin = json.dumps(record)
    history = pd.DataFrame(record["history"]).astype({"iteration": "int64"})
    run = record["method"], settings, record["seed"]
    return Solution(market, *run, history, policy.requires_grad_(False), solver, record)


def as_columns(rows: Rows, columns: tuple[str, ...]) -> Record:
    """A history's rows as a dict of columns."""
    return {name: [row[i] for row in rows] for i, name in enumerate(("iteration", *columns))}


def load(path: Location, device: Device | None = "cpu", *, game: Game | None = None) -> Solution:
    """Open a saved solution, or the solution so far of a checkpoint, on any `device`.

    On the same device the policy gives identical actions. The file is in the safetensors format,
    so nothing in it is executed. Its header holds five strings: `format` ("ghgoc_lite"), `version`,
    `kind` ("solution" or "checkpoint"), `record` (the market, method, settings, seed and history,
    as JSON) and `checksum` (SHA-256 of the record and the tensors). A file of an earlier version
    still opens, and its policy acts as it did. A field that is newer than a file takes its default.

    Args:
        path: The file.
        device: Where the policy is to run.
        game: For the solution of a `Game`, that game again, since a file holds no code. If its
            rule or any of its numbers has changed, the file opens with a warning.

    Raises:
        ValueError: The file is truncated, damaged, foreign or of a newer version, or `game` is
            missing or of another shape.
        OSError: The file is missing, or cannot be read.
    """
    device = choose_device(device)
    record, tensors, version, kind = storage.read(path)
    if "game" in record:
        _check_game(path, record["game"], game, device)
    elif game is not None:
        raise ValueError(f"game is given, but '{path}' holds a Market's solution: omit game.")

    with (
        _refusing(f"'{path}' holds no valid solution", "train again"),
        torch_defaults(),
        one_thread(),
    ):
        market = game or market_from(record["market"])
        if isinstance(market, Market) and old_formats.has_gone(record, version):
            policy = old_formats.open_policy(market, record, tensors, kind, version, device)
            record["version"] = version  # the only one in which it can be saved again
        else:
            method = METHODS[record["method"]]
            generator = _Rationed(device, sum(tensor.numel() for tensor in tensors.values()))
            policy = method.blank_policy(market, method.settings(**record["settings"]), generator)
            if kind == "checkpoint":
                tensors = {name: _in_checkpoint(tensors, name) for name in policy.state_dict()}
            _fill(policy, tensors)
        if kind == "checkpoint":
            columns = record.pop("columns", None) or old_formats.history_columns(record)
            record["history"] = as_columns(record["history"], columns)
        return make_solution(market, record, policy)


def _check_game(path: Location, saved: Record, game: Game | None, device: Device) -> None:
    """Refuse a game that the file's networks do not fit, and warn of any other change."""
    if not isinstance(game, Game):
        raise ValueError(
            f"game is {game!r:.80}, and '{path}' holds the solution of a Game, without its code: "
            "give that game, as in load(path, game=game)."
        )

    def shape(record: Record) -> Record:
        sizes = {f"number of {name}": len(record[name]) for name in ("start", "amounts")}
        names = "players", "steps", "choices", "observe", "classes"
        return {name: record.get(name) for name in names} | sizes

    given, trained_on = identify(game, device)["game"], f"'{path}' was trained on a game whose"
    if difference := first_difference(shape(saved), shape(given)):
        raise ValueError(f"{trained_on} {difference}: give the game that it was trained on.")
    if difference := first_difference(saved, given):
        message = f"{trained_on} {difference}. Its policy acts as if nothing had changed."
        warnings.warn(message, stacklevel=3)


def _in_checkpoint(tensors: dict[str, Tensor], name: str) -> Tensor:
    """A policy's tensor among a solver's. The learner calls its policy the actor."""
    key = f"policy.{name}"
    return tensors[key if key in tensors else f"actor.{name.removeprefix('inner.')}"]


class _Rationed(RandomGenerator):
    """First weights that run out, so that a small file cannot ask for huge networks."""

    def __init__(self, device: Device, stored: int) -> None:
        super().__init__(0, device)
        self.ration = stored + 10**6

    def uniform(self, *shape: int) -> Tensor:
        self.ration -= math.prod(shape)
        if self.ration < 0:
            raise ValueError("its settings describe far larger networks than its weights")
        return super().uniform(*shape)


class Checkpoint:
    """The file in which a run keeps its place. The file of any other run is left untouched.

    Attributes:
        found: What the file held when this was made, or None.
    """

    def __init__(self, path: Location) -> None:
        self.path = path
        self.found = storage.read(path, "checkpoint") if storage.locate(path).exists() else None
        if self.found is None:
            return
        with self._refusing():
            record, tensors, version, _ = self.found
            record, tensors = old_formats.upgrade(record, tensors, version)
            self.found = self.found._replace(record=record, tensors=tensors)
            gone = old_formats.has_gone(record, version)
        if gone:
            raise ValueError(
                f"checkpoint '{path}' was written by paired trials, a solver that has gone, so it "
                "cannot be resumed. It is untouched: open it with load(path), and go on with "
                "train(market, warm_start=load(path).policy) and another path."
            )

    def default_rounds(self, game: Game) -> int | None:
        """The rounds to which its run defaulted, if an earlier release began it."""
        if self.found is None or game.observe is not None:  # which no earlier release had
            return None
        with self._refusing():
            return old_formats.default_rounds(self.found.record, game.players, game.steps)

    def check_owner(self, run: Record) -> None:
        """Refuse the file if it holds any other run than this."""
        with self._refusing():
            difference = self.found and first_difference(self.found.record, run)
        if difference:
            raise ValueError(
                f"checkpoint '{self.path}' belongs to another run: its {difference}. It is "
                "untouched; give another path."
            )

    def resume(self, run: Record, solver: Solver, generator: RandomGenerator) -> Rows:
        """Restore the solver and the generator, and return the history so far."""
        if self.found is None:
            self.save(run, solver, generator, [])  # so that a bad path fails before any work
            return []
        record, tensors = self.found.record, dict(self.found.tensors)
        assert generator.stream is not None
        with self._refusing():
            storage.check_types(tensors, {"generator": generator.stream.get_state()})
            place = tensors.pop("generator")
            _fill(solver, old_formats.complete(tensors, solver.state_dict()))
        rows: Rows = record["history"]
        if record["device"] == generator.device.type:
            generator.stream.set_state(place.byte())
        else:  # a CPU and a GPU have different generators, so the run goes on with fresh shocks
            generator.restart(run["seed"] + (int(rows[-1][0]) if rows else 0) + 1)
        return rows

    def save(self, run: Record, solver: Solver, generator: RandomGenerator, rows: Rows) -> None:
        """Write everything that the next iteration depends on."""
        assert generator.stream is not None
        progress = {"history": rows, "columns": solver.columns, "device": generator.device.type}
        tensors = {**solver.state_dict(), "generator": generator.stream.get_state()}
        storage.write(self.path, "checkpoint", run | progress, tensors)

    def _refusing(self) -> Any:
        fault = f"checkpoint '{self.path}' is damaged, or holds a run that this version lacks"
        return _refusing(fault, "it is untouched, so give another path")


@contextmanager
def _refusing(fault: str, remedy: str) -> Iterator[None]:
    """Blame the file for a record or tensors that do not fit."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{fault} ({error}): {remedy}.") from error


def _fill(owner: Solver | TrainedPolicy, tensors: dict[str, Tensor]) -> None:
    """Raise ValueError if the tensors do not fit. A device's fault stays a RuntimeError."""
    storage.check_types(tensors, owner.state_dict())
    try:
        owner.load_state_dict(tensors)
    except RuntimeError as error:
        if any(sign in str(error) for sign in ("Missing key", "Unexpected key", "size mismatch")):
            raise ValueError(str(error)) from error
        raise
