"""What happens on a compliance date."""

from typing import NamedTuple

import torch
from torch import Tensor


class Date(NamedTuple):
    """The terms of a compliance date. Each is (firms, 1), or (firms, batch)."""

    requirement: Tensor  # credits owed
    usable: Tensor  # the most of them that credits may cover
    penalty: Tensor  # dollars for each that is missing
    banked_share: Tensor  # of a surplus: 1 with banking, and 0 without
    next_grant: Tensor  # free credits for the year that follows
    terminal_price: Tensor  # dollars for each credit kept; zero before the last date


class Settlement(NamedTuple):
    """What a compliance date did to each firm."""

    surrendered: Tensor  # credits
    fine: Tensor  # dollars paid
    kept: Tensor  # credits banked
    proceeds: Tensor  # dollars received for those, after the last date
    inventory: Tensor  # credits with which the next year opens


def settle(date: Date, held: Tensor) -> Settlement:
    """Surrender as many credits as the date accepts, and pay the penalty on the rest: (2.3).

    A negative holding is a debt in credits, and is settled at the penalty too.
    """
    surrendered = torch.minimum(held, date.usable)
    fine = date.penalty * (date.requirement - surrendered)
    kept = date.banked_share * (held - surrendered)
    return Settlement(surrendered, fine, kept, date.terminal_price * kept, kept + date.next_grant)
