"""Firms that differ only in name form a class, and share one table."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.rules import Rules


class Classes(NamedTuple):
    """Indices that go from a row for each firm to a row for each class, and back."""

    first_firm: Tensor  # (classes,) the first firm of each class
    member: Tensor  # (firms,) the class of each firm


def classes_of(rules: Rules) -> Classes:
    """The market's classes, on its device."""
    member = rules.market.classes
    first_firm = [member.index(number) for number in range(max(member) + 1)]
    return Classes(*(torch.tensor(index, device=rules.device) for index in (first_firm, member)))
