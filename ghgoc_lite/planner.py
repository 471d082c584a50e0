"""A first guess at each firm's value: its best plan, given a forecast of what its rivals will do.

Write a step's purchase as `depth * (worth - price)`, where `worth` is what one more credit is worth
to the firm and `depth` is dt / friction. The step's cash is then depth / 2 * (price**2 - worth**2):
one part is luck, and the other is a choice. The choice depends on a single number, the `slack`:
the credits that the firm would hold on the next date if it valued them at nothing until then. So
one table for each step, over the slack, holds the whole plan, lumpy projects and all.

A project also lowers the prices that follow it, which changes both parts. To first order, that is
a project of another size and cost on each step. What the tables leave out is how rivals react, and
in an auction how luck moves the price. The networks learn those.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .dynamics import Rules, State, start, surrender

NODES = 1024  # of a table, at most
MAX_ENTRIES = 2**26  # of all tables together


class Terms(NamedTuple):
    """What a plan needs to know about a step. Each is (firms, batch)."""

    forecast: Tensor  # the mean price
    offset: Tensor  # inventory less slack, at that price
    pull: Tensor  # how much `offset` rises for each dollar above it
    luck: Tensor  # the value of the prices to come in this period is a quadratic
    lean: Tensor  # in that excess, with these three coefficients
    bend: Tensor
    size: Tensor  # the slack that a project adds, and its cost, each with
    cost: Tensor  # the effect of the lower prices that follow it
    first: Tensor  # the slack at the table's first node
    spacing: Tensor
    banked_worth: Tensor  # of the first credit kept on the next date
    penalty: Tensor
    usable: Tensor  # credits that the next date accepts


class Plan(NamedTuple):
    """The guess at a batch of states. A leading axis of 2 is: without, with a project now."""

    terms: Terms
    excess: Tensor  # the price less its forecast
    position: Tensor  # credits held, less those that the next date accepts
    slack: Tensor
    value: Tensor  # (firms, batch) dollars
    worth: Tensor  # (2, firms, batch) dollars for one more credit
    gap: Tensor  # (firms, batch) dollars that a project adds


def interpolate(
    table: Tensor, row: Tensor, position: Tensor, smooth: bool = False
) -> tuple[Tensor, Tensor]:
    """The height and the slope, for each node, of a parabola through the three nearest nodes.

    `row` numbers the lines of `table` along its last axis. Each runs on straight beyond its ends.
    With `smooth`, neighbouring parabolas meet, and in exchange miss the nodes a little.
    """
    nodes, flat = table.shape[-1], table.view(-1)
    middle = position.nan_to_num().round().clamp(1, nodes - 2)
    index, far = row * nodes + middle.long() - 1, position - middle
    left, centre, right = (flat[i:].gather(0, index.flatten()).view_as(index) for i in range(3))
    near, rise = far.clamp(-0.5, 0.5), right - centre
    bend = rise - (centre - left)
    slope = rise.addcmul(near - 0.5, bend)
    return centre.addcmul(far, slope).addcmul(near * near - smooth / 4, bend, value=-0.5), slope


class Planner(nn.Module):
    """Every firm's tables, for one forecast of the price."""

    forecast: Tensor  # (firms, steps) the mean price; under clearing, the rivals' mean bid
    projects: Tensor  # (firms, steps) the firm's own mean projects, which that price reflects

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        market = rules.market
        self.rules, self.top = rules, max(market.penalties)
        self.exact = Rules(market, rules.device, torch.float64)
        # A bidder holds back, because its own bid moves the price.
        power = max((rules.firms - 1) / (rules.firms + 1), 1e-3) if rules.clearing else 1
        self.depth = rules.dt * power / market.friction
        self.nodes = min(NODES, MAX_ENTRIES // (rules.firms * market.steps))
        self.seat = torch.arange(rules.firms, device=rules.device)[:, None]
        count = 16 if rules.uncertain else 2
        shocks = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
        self.shocks = self.exact.tensor((shocks / shocks.std(correction=0)).tolist())[:, None, None]
        self.axes = [self._axis(period) for period in range(market.periods)]
        pins = rules.penalty[:, None].expand(-1, market.steps_per_period).flatten()
        self.register_buffer("forecast", pins.repeat(rules.firms, 1))
        self.register_buffer("projects", torch.zeros_like(self.forecast))
        self.register_load_state_dict_post_hook(_tabulate_after_load)
        self.tabulate()

    def _axis(self, period: int) -> tuple[Tensor, Tensor, int]:
        """Each firm's first node and spacing, and how many spacings one step's choice can span."""
        market, axes = self.rules.market, []
        reach = self.top * self.depth * market.steps_per_period
        for firm, owed in zip(market.firms, market.requirements, strict=True):
            usable = [market.credit_limit * due for due in owed[period:]]
            wanted = sum(usable) + reach * (len(usable) - 1) if market.banking else usable[0]
            made = firm.opening_stock + (period + 1) * market.steps_per_period * firm.project_size
            margin = reach / 4 + usable[0] / 4 + firm.project_size + 3 * firm.requirement_volatility
            low = -reach * max(market.initial_price / self.top * (not self.rules.clearing), 1)
            high = max(min(wanted, made + reach * (period + 1)), usable[0])
            spacing = (high - low + 2 * margin) / (self.nodes - 1)
            # One node sits on the penalty's kink.
            below = round((usable[0] - low + margin) / spacing)
            axes.append((usable[0] - spacing * below, spacing))
        window = math.ceil(self.top * self.depth / min(spacing for _, spacing in axes))
        first, spacings = self.exact.tensor(axes).T[..., None]
        return first, spacings, window

    @torch.no_grad()
    def tabulate(self) -> None:
        """Work backwards from the end of the game, under the present forecast."""
        rules, market, depth = self.exact, self.rules.market, self.depth
        n, bridge = market.steps_per_period, not rules.clearing
        index = torch.arange(self.nodes, device=rules.device, dtype=rules.dtype)
        left = torch.arange(n, 0, -1, device=rules.device, dtype=rules.dtype)
        # By step j, the bridge keeps left[j] / left[k] of the excess that it had on step k.
        pull, bend = (bridge * depth * _remaining(left**i) / left**i / i for i in (1, 2))
        variance = market.volatility**2 * rules.dt * (left - 1) / left
        spread = (variance * pull.roll(-1) ** 2 + rules.requirement_volatility**2 * rules.dt).sqrt()
        self.table = self.forecast.new_zeros(market.steps + 1, rules.firms, self.nodes)
        blocks: list[Tensor] = []
        later = None
        for period in reversed(range(market.periods)):
            first, spacing, window = self.axes[period]
            price, penalty = self.forecast.split(n, 1)[period].double(), rules.penalty[period]
            owed = rules.requirement[:, period, None]
            lean = depth * _remaining(price * left) / left
            # A project lowers the prices after this step's, unless the forecast expects it.
            push = bridge * market.impact * rules.project_size
            expected = push * self.projects.split(n, 1)[period]
            pulled, leant, bent = pull - depth, lean - depth * price, bend - depth / 2
            size = rules.project_size + push * pulled
            cost = rules.project_cost + push * (leant + bent * (2 * expected - push))
            offset = _remaining(depth * price + expected * pulled)
            luck = depth / 2 * price**2 + variance * bend.roll(-1)
            luck = _remaining(luck + expected * (leant + bent * expected))
            paid, kept = surrender(market, first + spacing * index, owed, penalty)
            value, banked_worth = -paid, torch.zeros_like(owed)
            if later is not None:
                table, t = later
                excess = bridge * (penalty - t.forecast)
                origin = t.offset + t.pull * excess + t.first
                value += interpolate(table, self.seat, (kept - origin) / t.spacing)[0]
                value += t.luck + excess * (t.lean + t.bend * excess)
                slope = interpolate(table, self.seat, -origin / t.spacing)[1]
                banked_worth = market.banking * slope / t.spacing
            for k in reversed(range(n)):
                shaken = index + self.shocks * spread[:, k, None] / spacing
                value = interpolate(value, self.seat, shaken)[0].mean(0)
                value = self._trade(value, price[:, k, None], spacing, window)
                self.table[period * n + k] = value
                more = interpolate(value, self.seat, index + size[:, k, None] / spacing)[0]
                value = value.maximum(more - cost[:, k, None])
            terms = (price, offset, pull, luck, lean, bend, size, cost, first, spacing)
            ends = (banked_worth, penalty, market.credit_limit * owed)
            blocks.insert(0, torch.stack(torch.broadcast_tensors(*terms, *ends)))
            later = value, Terms(*blocks[0][..., :1])
        # After the last step, any finite terms will do.
        self.terms = torch.cat([*blocks, blocks[-1][..., -1:]], 2).float()

    def _trade(self, value: Tensor, price: Tensor, spacing: Tensor, window: int) -> Tensor:
        """The value before one step's trade, from the value after it.

        Between two nodes the value is a line and the cost a parabola, so each segment's best
        trade has a closed form. A limit on the rate is applied as if the price were its forecast.
        """
        slope = value.diff() / spacing
        beyond = torch.arange(window, device=value.device) * spacing
        value = torch.cat([value[:, :-1], value[:, -1:] + slope[:, -1:] * beyond], 1)
        slope = torch.cat([slope, slope[:, -1:].expand(-1, window)], 1)
        value, slope = value.unfold(1, self.nodes, 1), slope.unfold(1, self.nodes, 1)
        low = beyond[..., None]
        usual = (self.depth * price.clamp(0, self.top))[..., None]
        limit = (self.rules.market.max_trade_rate or math.inf) * self.rules.dt
        bought = (slope * self.depth).clamp(usual - limit, usual + limit)
        bought = bought.clamp(low, low + spacing[..., None])
        value = value.addcmul(slope, bought - low).addcmul_(bought, bought, value=-0.5 / self.depth)
        barred = (low > usual + limit) | (low + spacing[..., None] < usual - limit)
        return value.masked_fill_(barred, -math.inf).amax(1)

    def balance(self) -> None:
        """Under clearing, bisect for the share of the penalty at which the opening bids agree."""
        pins, share, move = self.forecast.clone(), self.forecast.new_full((), 0.5), 0.25
        for _ in range(7):
            self.forecast.copy_(share * pins)
            self.tabulate()
            plan = self(start(self.rules, 1))
            share = share + move * (plan.worth.mean() - self.forecast[0, 0]).sign()
            move /= 2

    def forward(self, state: State) -> Plan:
        """The guess at `state`, whose price and inventory may have leading axes."""
        rules = self.rules
        t = Terms(*look_up(self.terms, state.step))
        excess = (state.price - t.forecast) * (not rules.clearing)
        slack = (state.inventory - t.offset).addcmul(t.pull, excess, value=-1)
        position = torch.stack([slack, slack + t.size]).sub_(t.first).div_(t.spacing)
        row = state.step * rules.firms + self.seat
        value, slope = interpolate(self.table, row, position, smooth=True)
        gap = value[1] - value[0] - t.cost
        value = (value[0] + gap.relu() + t.luck).addcmul(excess, t.lean.addcmul(t.bend, excess))
        return Plan(t, excess, state.inventory - t.usable, slack, value, slope / t.spacing, gap)


def look_up(table: Tensor, step: Tensor) -> Tensor:
    """From (fields, firms, steps + 1) to (fields, firms, batch)."""
    return table.flatten(0, 1).index_select(1, step).unflatten(0, table.shape[:2])


def _remaining(terms: Tensor) -> Tensor:
    """Each term, plus all that follow it."""
    return terms.flip(-1).cumsum(-1).flip(-1)


def _tabulate_after_load(planner: Planner, _: object) -> None:
    planner.tabulate()
