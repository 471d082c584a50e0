"""The quadratic advantage, whose Nash equilibrium is known without a search.

Every tensor has the players on its first axis and the batch on its last. A player has `d`
actions, and its rivals have `r` = d * (players - 1) between them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

CURVATURE_FLOOR = 1e-5  # added to the diagonal of P11, which L L' alone could leave singular


class Blocks(NamedTuple):
    """The coefficients of each player's advantage in each state. P21 is P12 transposed."""

    factor: Tensor  # (players, d, d, batch): L, lower triangular, the Cholesky factor of P11
    cross: Tensor  # (players, d, r, batch): P12
    rival: Tensor  # (players, r (r + 1) / 2, batch): P22's upper triangle, doubled off the diagonal
    slope: Tensor  # (players, r, batch): Psi


def block_sizes(players: int, d: int) -> tuple[int, int, int, int]:
    """How many of a network's outputs each of the four blocks takes."""
    r = d * (players - 1)
    return d * d, d * r, r * (r + 1) // 2, r


def to_blocks(outputs: Tensor, d: int) -> Blocks:
    """Cut a network's outputs, (players, sum of `block_sizes`, batch), into blocks: (3.5)."""
    players, _, batch = outputs.shape
    r = d * (players - 1)
    square, cross, rival, slope = outputs.split(block_sizes(players, d), 1)
    lower = outputs.new_ones(d, d).tril()[..., None]
    return Blocks(
        factor=square.view(players, d, d, batch) * lower,
        cross=cross.view(players, d, r, batch),
        rival=rival,
        slope=slope,
    )


def advantage(blocks: Blocks, own: Tensor, rivals: Tensor) -> Tensor:
    """What each player gains, (players, batch), when actions depart from the policy mu: (3.3).

    `own`, (players, d, batch), is the player's own action less mu, and `rivals`,
    (players, r, batch), is the same for the others.
    """
    root = (blocks.factor * own[:, :, None]).sum(1)  # L' own
    own_term = (root * root + CURVATURE_FLOOR * own * own).sum(1)  # own' P11 own
    cross = (blocks.cross * own[:, :, None]).sum(1)  # own' P12
    row, column = torch.triu_indices(rivals.shape[1], rivals.shape[1], device=own.device)
    pairs = rivals.index_select(1, row) * rivals.index_select(1, column)
    rival_term = (blocks.rival * pairs).sum(1)  # rivals' P22 rivals
    return ((blocks.slope - 2 * cross) * rivals).sum(1) - own_term - rival_term
