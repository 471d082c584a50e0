"""The import paths of release 614b5eb, which readers' copies of its notebooks still use."""

import importlib
import sys

PACKAGE = "ghgoc_lite"
MOVED = {
    "advantage": "learn.advantage",
    "certificate": "evaluate.certificate",
    "checks": "model.checks",
    "dynamics": "model.dynamics",
    "features": "compat.features",
    "firm_table": "files.firm_table",
    "game": "learn.game",
    "grid": "evaluate.grid",
    "learner": "model.policy",
    "market": "model.market",
    "nash_dqn": "learn.nash_dqn",
    "networks": "learn.networks",
    "optimiser": "learn.soap",
    "paired": "compat.paired",
    "paired_policy": "compat.paired_policy",
    "penalty": "model.penalty",
    "planner": "plan.planner",
    "randomness": "model.randomness",
    "replier": "evaluate.replier",
    "revision": "compat.revision",
    "simulation": "evaluate.simulation",
    "spreadsheet": "files.spreadsheet",
    "storage": "files.storage",
}


def install() -> None:
    """Make each moved module importable under its old name too."""
    for old, new in MOVED.items():
        module = importlib.import_module(f"{PACKAGE}.{new}")
        sys.modules[f"{PACKAGE}.{old}"] = module
        setattr(sys.modules[PACKAGE], old, module)
