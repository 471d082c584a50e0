"""A private stream of random numbers on one device."""

import torch
from torch import Tensor

from . import checks

Device = str | torch.device


def choose_device(device: Device | None) -> torch.device:
    """Return `device`, or for None a GPU when there is one."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device is {device!r}, which is not available: use 'cpu'.") from error
    return torch.device(device)


class Source:
    """Seeded random numbers that leave the global random state alone."""

    def __init__(self, seed: int, device: Device = "cpu") -> None:
        seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
        self.device = torch.device(device)
        # The meta device, on which the tests check GPU code, has no generator.
        meta = self.device.type == "meta"
        self.generator = None if meta else torch.Generator(self.device).manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal numbers."""
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=torch.float32)

    def uniform(self, *shape: int) -> Tensor:
        """Numbers from 0 up to, but never, 1."""
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float32)
