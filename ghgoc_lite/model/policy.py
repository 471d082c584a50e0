"""What every solver hands back: a policy with tensors that can be saved."""

from itertools import chain

import torch
from torch import Tensor, nn

from .dynamics import Rules, State, unpack

CHUNK = 10_000  # states that a CPU takes at once; more would spill out of its cache


class TrainedPolicy(nn.Module):
    """A policy with weights or tables. Its `state_dict` is what a saved solution holds."""

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return next(chain(self.parameters(), self.buffers())).device


class MarketPolicy(TrainedPolicy):
    """A policy that reasons about a `State`, and presents the public layout, batch first."""

    rules: Rules

    def play(self, state: State) -> tuple[Tensor, Tensor]:
        """Each firm's order and its probability of generating, both (firms, batch)."""
        raise NotImplementedError

    def forward(self, states: Tensor) -> Tensor:
        """States (batch, 2 + firms) to actions (batch, firms, 2), on the states' device."""
        rules = self.rules
        if len(states) > CHUNK and rules.device.type == "cpu":
            return torch.cat([self(part) for part in states.split(CHUNK)])
        state = unpack(rules, states.to(rules.device, rules.dtype))
        state = state._replace(step=state.step.clamp(0, rules.market.steps - 1))
        return torch.stack(self.play(state)).permute(2, 1, 0).to(states.device)
