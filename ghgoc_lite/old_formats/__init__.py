"""Files of earlier format versions: only what opens them, and makes their policies act as they did.

Format 1's method "paired" and format 2's "paired" and "learned" name solvers that have gone. No
training code is kept for them. Their networks' inputs must never change: tests/fixtures/ checks it.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import checks
from ..dynamics import MarketTensors
from ..market import Market
from ..plan.policy import PlannedPolicy, ScheduledPolicy
from ..policy import TrainedPolicy
from ..runtime import Device, RandomGenerator
from ..storage import check_types
from .policies import CorrectedPlanPolicy, GuidedPolicy, PairedTrialsPolicy

Record = dict[str, Any]
Tensors = dict[str, Tensor]
ROUNDS = 20  # that format 2's default played where it only planned, whatever its `iterations`


@dataclass(frozen=True)
class OldSettings:
    """The settings of a solver that has gone, as its file holds them. `train` does not take them.

    Attributes:
        iterations: Gradient steps.
        batch: Paths that ran side by side.
        width: Units in each hidden layer.
        depth: Hidden layers.
        learning_rate: At its height.
    """

    iterations: int
    batch: int
    width: int
    depth: int
    learning_rate: float


def has_gone(record: Record, version: int) -> bool:
    """Whether the solver that wrote a file has gone, so that its run cannot be resumed."""
    return version <= 2 and record["method"] in ("paired", "learned")


def describe(record: Record, version: int) -> str:
    """What such a solver ran, for `Solution.solver`."""
    if _only_planned(record, version):
        return f"{ROUNDS} rounds of planning, with no networks"
    iterations = f"{record['settings']['iterations']:,} iterations"
    if version == 1:
        return f"{iterations} of format 1's paired method"
    guided = record["method"] == "paired"
    return f"{iterations} of paired trials" + (", from a plan" if guided else "")


def history_columns(record: Record) -> tuple[str, ...]:
    """The losses that follow the iteration's number in a checkpoint's rows, before version 3."""
    if record["method"] == "planned":
        return ("loss",)
    if record["method"] == "rollouts":
        return "loss", "amount_loss", "choice_loss", "unsettled"
    if record["method"] == "paper":
        return "loss", "bellman_loss", "clearing_loss", "clearing_weight", "imbalance"
    if record["method"] == "learned":
        return "loss", "value_loss", "twin_loss", "order_loss", "choice_loss"
    return "loss", "value_loss", "worth_loss", "gap_loss"


def open_policy(
    market: Market, record: Record, tensors: Tensors, kind: str, version: int, device: Device
) -> TrainedPolicy:
    """The policy of a solver that has gone, from a file of `kind` "solution" or "checkpoint".

    Raises:
        ValueError: The tensors are not those that the record describes.
    """
    settings = OldSettings(**record["settings"])
    on_device = MarketTensors(market, device)
    policy: TrainedPolicy
    if _only_planned(record, version):
        planned = ScheduledPolicy if on_device.pricing.closed else PlannedPolicy
        policy, prefix = planned(on_device), "planned.policy."
    else:
        _check_size(market, settings, tensors)
        network = settings.width, settings.depth, RandomGenerator(0, device)
        if version == 1:
            policy, prefix = CorrectedPlanPolicy(on_device, *network), "policy."
        elif record["method"] == "paired":
            policy, prefix = GuidedPolicy(on_device, *network), "policy."
        else:
            policy, prefix = PairedTrialsPolicy(on_device, *network), ""

    # A checkpoint also holds the solver's other networks and its optimiser, which are not needed.
    prefix = prefix if kind == "checkpoint" else ""
    blank, found = policy.state_dict(), {}
    for name, expected in blank.items():
        if prefix + name not in tensors or tensors[prefix + name].shape != expected.shape:
            raise ValueError(f"it has no tensor {prefix + name} of shape {tuple(expected.shape)}")
        found[name] = tensors[prefix + name]
    if kind == "solution" and len(tensors) > len(found):
        raise ValueError("it has more tensors than its settings describe")
    check_types(found, blank)
    policy.load_state_dict(found)
    return policy


def upgrade(record: Record, tensors: Tensors, version: int) -> tuple[Record, Tensors]:
    """A checkpoint as today's solvers read it.

    Where format 2's default only planned, it spread the planner's rounds evenly over its
    `iterations`. Its checkpoint becomes one of `method="planned"`, with the rounds that were done.
    """
    if not _only_planned(record, version):
        return record, tensors
    iterations = record["settings"]["iterations"]
    losses: dict[int, float] = {}
    for done, loss, *_ in record["history"]:
        rounds = sum(number * iterations // ROUNDS < done for number in range(ROUNDS))
        losses.setdefault(rounds, loss)
    planned = {
        "method": "planned",
        "settings": {"iterations": ROUNDS},
        "history": [[rounds, loss] for rounds, loss in losses.items()],
    }
    kept = {name.removeprefix("planned."): value for name, value in tensors.items()}
    kept.pop("last_loss", None)
    return record | planned, kept


def default_rounds(record: Record, players: int, steps: int) -> int | None:
    """The rounds of a checkpoint of rollouts, if they are those to which format 2 defaulted.

    The file may be of a later format, since a run that resumes writes it again.
    """
    if record["method"] != "rollouts":
        return None
    rounds = min(max(round(150 * math.sqrt(players**2 * steps / 768)), 150), 300)
    return rounds if record["settings"]["iterations"] == rounds else None


def complete(tensors: Tensors, fresh: Tensors) -> Tensors:
    """Format 2's rollouts go on with their networks, and a `fresh` solver's empty memory."""
    if "widths" not in tensors:
        return tensors
    renamed = {name.replace("anchor.", "reference."): value for name, value in tensors.items()}
    kept = "actor", "network", "reference", "optimiser"
    return fresh | {name: value for name, value in renamed.items() if name.startswith(kept)}


def _check_size(market: Market, settings: OldSettings, tensors: Tensors) -> None:
    """Let no small file ask for huge networks."""
    width = checks.whole("width", settings.width, 1, 10**9)
    depth = checks.whole("depth", settings.depth, 1, 10**9)
    hidden_weights = len(set(market.classes)) * (width + (depth - 1) * width**2)
    if hidden_weights > sum(tensor.numel() for tensor in tensors.values()):
        raise ValueError("its settings describe far larger networks than its weights")


def _only_planned(record: Record, version: int) -> bool:
    """Format 2's default trained networks only in an auction with uncertain emissions."""
    if (version, record["method"]) != (2, "paired"):
        return False
    market = record["market"]
    uncertain = any(firm["requirement_volatility"] for firm in market["firms"])
    return not (uncertain and market["pricing"] == "clearing")
