"""Certified Nash equilibria of greenhouse-gas offset credit markets.

Each name is imported when it is first used, so a program loads only the parts that it runs.
"""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING

from .compat import firm_fields

_HOMES = {  # each public name, and the module that defines it
    "Comparison": "comparison",
    "CompetitiveResult": "futures",
    "Firm": "model.market",
    "Game": "model.game",
    "GamePaths": "evaluate.games",
    "LearnedSettings": "learn.paired_trials",
    "Market": "model.market",
    "PairedSettings": "runs.default_method",
    "PaperSettings": "learn.nash_dqn",
    "Paths": "results",
    "PlannedSettings": "plan.planned",
    "Project": "model.project",
    "RolloutSettings": "learn.rollouts.learner",
    "Scenario": "model.scenario",
    "Solution": "runs.solution",
    "canada_charges": "canada",
    "certify": "runs.certificate",
    "compare": "comparison",
    "competitive": "futures",
    "eight_firms": "paper",
    "four_firms": "paper",
    "load": "runs.solution",
    "published_table": "paper",
    "read_firms": "files.firm_table",
    "read_projects": "files.project_table",
    "reference_equilibrium": "evaluate.grid.reference",
    "simulate": "results",
    "sweep": "runs.sweeps",
    "train": "runs.training",
    "write_tables": "files.workbook",
}

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from . import plots as plots
    from .canada import canada_charges as canada_charges
    from .comparison import Comparison as Comparison
    from .comparison import compare as compare
    from .evaluate.games import GamePaths as GamePaths
    from .evaluate.grid.reference import reference_equilibrium as reference_equilibrium
    from .files.firm_table import read_firms as read_firms
    from .files.project_table import read_projects as read_projects
    from .files.workbook import write_tables as write_tables
    from .futures import CompetitiveResult as CompetitiveResult
    from .futures import competitive as competitive
    from .learn.nash_dqn import PaperSettings as PaperSettings
    from .learn.paired_trials import LearnedSettings as LearnedSettings
    from .learn.rollouts.learner import RolloutSettings as RolloutSettings
    from .model.game import Game as Game
    from .model.market import Firm as Firm
    from .model.market import Market as Market
    from .model.project import Project as Project
    from .model.scenario import Scenario as Scenario
    from .paper import eight_firms as eight_firms
    from .paper import four_firms as four_firms
    from .paper import published_table as published_table
    from .plan.planned import PlannedSettings as PlannedSettings
    from .results import Paths as Paths
    from .results import simulate as simulate
    from .runs.certificate import certify as certify
    from .runs.default_method import PairedSettings as PairedSettings
    from .runs.solution import Solution as Solution
    from .runs.solution import load as load
    from .runs.sweeps import sweep as sweep
    from .runs.training import train as train
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        """A public name, or a module such as `plots`."""
        if name in _HOMES:
            return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        public = name.isidentifier() and not name.startswith("_")
        if public and importlib.util.find_spec(f".{name}", __name__):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES, "plots"})


class _OldPaths:
    """Python asks this finder last, and so only for a module that the package does not have."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}."):
            return None
        from .compat import import_paths

        return import_paths.find_spec(name)


sys.meta_path.append(_OldPaths)
firm_fields.install()
