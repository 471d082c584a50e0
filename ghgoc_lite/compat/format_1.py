"""What differs in files of format version 1."""

from typing import Any

from .paired import Paired
from .paired_policy import PairedPolicy

SOLVERS: dict[str, type[Any]] = {"paired": Paired}  # the paper's algorithm has not changed


def needs_version_1(policy: object) -> bool:
    """Whether a policy is of the kind that only format 1 can hold."""
    return isinstance(policy, PairedPolicy)


def sweep_method(settings: dict[str, Any]) -> str:
    """The method of a kept run, which format 1 left to be told from the settings."""
    return "paper" if "soft_clearing" in settings else "paired"
