"""The shocks of one step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .randomness import Source
from .rules import Rules


class Noise(NamedTuple):
    """All the random numbers of one step."""

    price: Tensor  # (batch,) standard normal
    coin: Tensor  # (firms, batch) uniform: a firm generates if its coin is below its probability
    emissions: Tensor  # (firms, batch) standard normal, correlated across firms


def draw_noise(rules: Rules, batch: int, source: Source) -> Noise:
    """Draw one step's shocks. They depend on no action, so two policies can share them."""
    price, coin = source.normal(batch), source.uniform(rules.firms, batch)
    if not rules.uncertain:
        return Noise(price, coin, torch.zeros_like(coin))
    own = source.normal(rules.firms, batch)
    return Noise(price, coin, correlate(own, rules.market.requirement_correlation))


def correlate(own: Tensor, correlation: float) -> Tensor:
    """Give independent standard normals, (firms, batch), one correlation between every pair.

    Their mean is stretched by one factor, and their deviations from it by another.
    """
    mean = own.mean(0)
    common = math.sqrt(max(1 + (len(own) - 1) * correlation, 0))
    return common * mean + math.sqrt(1 - correlation) * (own - mean)


def antithetic_noise(rules: Rules, paths: int, source: Source, runs: int = 1) -> Noise:
    """Shocks that each run of `paths` games shares. A run's second half mirrors its first."""
    price, coin, emissions = draw_noise(rules, paths // 2, source)
    halves = (price, -price), (coin, (coin + 0.5) % 1), (emissions, -emissions)
    return Noise(*(torch.cat(pair, -1).tile(runs) for pair in halves))


def normal_excess(z: Tensor) -> Tensor:
    """E max(Z - z, 0), for a standard normal Z."""
    density = (-z * z / 2).exp() / math.sqrt(2 * math.pi)
    return density - z * torch.special.ndtr(-z)
