"""The import paths of earlier releases, which readers' copies of their notebooks still use."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "ghgoc_lite"
# Each old module, and where its names are now; the first that has a name gives it. A path may have
# dots, and an old folder needs no row of its own.
MOVED: dict[str, tuple[str, ...]] = {
    "advantage": ("learn.advantage",),
    "certificate": ("runs.certificate", "evaluate.certificate"),
    "checkpoint": ("runs.checkpoint",),
    "checks": ("model.checks",),
    "default_method": ("runs.default_method",),
    "dynamics": ("compat.signatures", "model.dynamics", "model.noise", "model.pricing"),
    "evaluate.beam": ("evaluate.search.beam",),
    "evaluate.problem": ("evaluate.search.problem",),
    "evaluate.reference": ("evaluate.grid.reference",),
    "evaluate.relaxation": ("evaluate.search.relaxation",),
    "evaluate.survey": ("evaluate.grid.survey",),
    "evaluate.tolerance": ("model.tolerance",),
    "features": ("compat.features",),
    "firm_table": ("files.firm_table",),
    "game": ("compat.signatures", "learn.game"),
    "grid": ("evaluate.grid", "evaluate.grid.reference"),
    "guided": ("runs.guided",),
    "learn.trial_game": ("compat.trial_game", "learn.trials"),
    "learner": ("model.policy",),
    "market": ("model.market",),
    "methods": ("runs.methods",),
    "nash_dqn": ("learn.nash_dqn",),
    "networks": ("learn.networks",),
    "optimiser": ("learn.soap",),
    "paired": ("compat.paired",),
    "paired_policy": ("compat.signatures", "compat.paired_policy"),
    "penalty": ("model.penalty",),
    "plan.competitive.prices": ("competition.prices",),
    "planner": ("compat.signatures", "plan.planner"),
    "randomness": ("model.randomness",),
    "recipe": ("runs.recipe",),
    "replier": ("evaluate.deviation",),
    "revision": ("compat.revision", "plan.forecasts"),
    "simulation": ("results", "evaluate.simulation", "model.rollout"),
    "solution": ("runs.solution",),
    "spreadsheet": ("files.spreadsheet",),
    "storage": ("files.storage",),
    "sweeps": ("runs.sweeps",),
    "training": ("runs.training",),
}


def find_spec(name: str) -> ModuleSpec | None:
    """How to import an old module or folder, or None if there never was one of this name."""
    old = name.removeprefix(f"{PACKAGE}.")
    folder = any(path.startswith(f"{old}.") for path in MOVED)
    return ModuleSpec(name, _Moved(), is_package=folder) if folder or old in MOVED else None


class _Moved(Loader):
    """Gives an old module the names of those that took its place."""

    def exec_module(self, module: ModuleType) -> None:
        paths = MOVED.get(module.__name__.removeprefix(f"{PACKAGE}."), ())
        homes = [importlib.import_module(f"{PACKAGE}.{path}") for path in paths]
        if len(homes) == 1:  # the very module, so that setting one of its constants takes effect
            sys.modules[module.__name__] = homes[0]
            return
        for home in reversed(homes):
            vars(module).update({key: item for key, item in vars(home).items() if key[:2] != "__"})
