from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from devices import strict_device
from games import markets
from hypothesis import given, settings

import ghgoc_lite as oc
from ghgoc_lite import Firm, Market
from ghgoc_lite.compat.paired import Paired
from ghgoc_lite.compat.paired_policy import PairedPolicy, nash_orders
from ghgoc_lite.compat.revision import hold_contest
from ghgoc_lite.model.dynamics import Rules, State, draw_noise, start, step
from ghgoc_lite.model.randomness import Source

SMALL = oc.PairedSettings(iterations=100, batch=64)


def solve(market, **changes):
    return oc.train(market, settings=replace(SMALL, **changes), device="cpu", progress=False).policy


def worst(market, policy):
    table = oc.certify(market, policy, paths=256, effort=0.1, progress=False)
    return (table["gain"] / table["tolerance"]).max()


def short_game(*firms, **rules):
    return Market(firms, **{"friction": 2, "steps_per_period": 12, **rules})


def test_under_clearing_no_firm_would_change_the_bid_that_the_nash_operator_gives_it():
    market = short_game(*[Firm(0)] * 3, pricing="clearing")
    rules, worth = Rules(market), torch.tensor([[20.0], [35], [50]])
    bids = nash_orders(market, torch.zeros(1), worth)
    tried = bids + torch.linspace(-2, 2, 41)
    noise, none = draw_noise(rules, 41, Source(0)), torch.zeros(3, 41)
    outcome = step(rules, start(rules, 41), tried, none, noise, (bids, none))
    assert (outcome.cash + worth * outcome.rate * rules.dt).argmax(1).tolist() == [20] * 3


def test_on_the_last_step_the_targets_are_the_cash_alone():
    # With 5 credits of 25, and a price of 50: a project adds 2 * 50 - 60, and trade nothing.
    market = short_game(Firm(25, 2, 60), periods=1)
    learner = Paired(market, replace(SMALL, batch=1), Source(0))
    learner.target.biases[-1].fill_(100)
    state = State(torch.tensor([11]), torch.tensor([50.0]), torch.tensor([[5.0]]))
    choice = learner.policy.choose(state, learner.policy.planner(state), None)
    targets = learner.measure(state, choice, Source(0))
    assert targets.value.item() == pytest.approx(-18 * 50 - 60, abs=0.01)
    assert targets.gap.item() == pytest.approx(40, abs=0.01)
    assert targets.worth.flatten().tolist() == pytest.approx([50, 50], abs=0.01)
    assert not targets.value.requires_grad


def test_a_lone_firm_learns_to_depress_the_price_before_it_buys():
    # A project saves nothing by itself: its only use is to lower the price.
    market = short_game(Firm(60, 2, 100), impact=1.5, periods=1)
    policy, reference = solve(market), oc.reference_equilibrium(market, sweeps=1)
    ours, best = (oc.simulate(market, p, 500).pnl.mean() + 3000 for p in (policy, reference))
    assert best > 10 and ours > 0.97 * best


@pytest.mark.parametrize(
    "rules",
    [
        {"credit_limit": 0.5},
        {"banking": False},
        {"penalty": (40, 60), "initial_price": 30},
        {"max_trade_rate": 8},
    ],
    ids=str,
)
def test_the_solver_keeps_its_accuracy_under_each_rule(rules):
    firms = Firm((20, 30), 3, 75), Firm(25, opening_stock=30), Firm(10, 1, 60)
    market = short_game(*firms, impact=0.1, **rules)
    assert worst(market, solve(market)) < 1


def test_a_tie_between_generating_and_paying_ends_normally_with_no_gain():
    market = replace(oc.four_firms(), impact=0, steps_per_period=12)
    assert worst(market, solve(market)) < 0.2


def test_the_four_firms_in_tonnes_have_the_same_solution_scaled():
    market, k = replace(oc.four_firms(), steps_per_period=12), 10_000
    firms = [Firm(k * f.requirement, k * f.project_size, k * f.project_cost) for f in market.firms]
    tonnes = replace(market, firms=firms, friction=market.friction / k, impact=market.impact / k)
    small, large = (oc.simulate(m, solve(m), 500).pnl.mean(0) for m in (market, tonnes))
    assert (small + 2500 > 20).all()
    torch.testing.assert_close(large / k, small, atol=1, rtol=0)


@pytest.mark.parametrize(
    ("firms", "price", "rate"),
    [
        ([Firm(5, 1, 20)] * 2 + [Firm(40)] * 2, 35, -5.625),
        ([Firm(25), Firm(30), Firm(40)], 50, 0),
        ([Firm(10, opening_stock=60), Firm(15, opening_stock=80)], 0, 0),
    ],
    ids=["two cheap and two dear", "all short", "glut"],
)
def test_an_auction_reaches_the_equilibrium_found_by_hand(firms, price, rate):
    market = Market(firms, friction=2, pricing="clearing")
    paths = oc.simulate(market, solve(market), 2)
    assert paths.totals()["mean_price"] == pytest.approx(price, abs=1)
    assert paths.rate[..., 0].mean().item() == pytest.approx(rate, rel=0.1, abs=0.1)


def test_no_firm_gains_in_an_auction_of_unequal_costs_and_whole_projects():
    firms = Firm(25, 4, 80), Firm(25, 3, 100), Firm(25, 2, 93), Firm(25, 1, 60)
    market = short_game(*firms, pricing="clearing")
    assert worst(market, solve(market)) < 1


def test_the_networks_make_an_auctions_price_follow_the_chance_of_a_shortage():
    firm = Firm(25, opening_stock=25, requirement_volatility=4)
    market = short_game(firm, firm, firm, friction=0.1, periods=1, pricing="clearing")
    errors = []
    for iterations in 1, 300:
        games = oc.simulate(market, solve(market, iterations=iterations), 500)
        # The firms pool every surprise but the last, which comes after the last auction.
        spread = 4 * (torch.arange(11, -1, -1) / 12 / 3 + 1 / 12).sqrt()
        chance = torch.special.ndtr((25 - games.inventory[:, :-1].mean(2)) / spread)
        errors.append((games.price[:, 1:] - 50 * chance).abs().mean())
    assert errors[1] < min(errors[0] / 2, market.penalty / 10)


def test_the_last_auction_of_a_game_settles_at_the_price_found_by_hand():
    # The buyer stays short, and values a credit at 50. The seller must part with exactly half a
    # credit in a twelfth of a year: a rate of 6 = (1 / 2) (50 - S) / 2, so S = 26.
    market = short_game(Firm(40), Firm(10), periods=1, pricing="clearing")
    policy = PairedPolicy(market, 4, 1, Source(0))
    bids = policy.act(State(torch.tensor([11]), torch.tensor([50.0]), torch.tensor([[0], [10.5]])))
    assert bids[0].mean().item() == pytest.approx(26, abs=0.5)


def test_class_mates_that_swap_inventories_swap_actions():
    policy = solve(oc.eight_firms(), iterations=5)
    states = torch.tensor([[0.75, 44.0, 10, 95, 5, 6, 7, 8, 9, 3]])
    swapped = policy(states[:, [0, 1, 3, 2, 4, 5, 6, 7, 8, 9]])
    torch.testing.assert_close(swapped[:, [1, 0]], policy(states)[:, :2])
    assert (swapped[0, 0, 0] - swapped[0, 1, 0]).abs() > 1


@pytest.mark.filterwarnings("ignore:The price is negative")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(markets())
def test_any_small_market_trains_to_finite_cash(market):
    with patch("ghgoc_lite.compat.paired.OPENING", 1):
        assert oc.simulate(market, solve(market, iterations=8), 4).pnl.isfinite().all()


@pytest.mark.parametrize("pricing", ["bridge", "clearing"])
def test_an_iteration_stays_on_its_device_and_never_waits_for_it(pricing, monkeypatch):
    monkeypatch.setattr("ghgoc_lite.compat.paired.OPENING", 1)  # every round is the same code
    firms = Firm(5, 1, 20, requirement_volatility=1), Firm(5), Firm(5)
    source = Source(0, "meta")
    market = short_game(*firms, periods=1, steps_per_period=2, pricing=pricing)
    learner = Paired(market, SMALL, source)
    with strict_device():
        assert learner.iterate(0, source).shape == (len(learner.columns),)
        hold_contest(learner.policy, source)


@pytest.mark.parametrize(("field", "value"), [("batch", 0), ("width", 2.5), ("learning_rate", 0)])
def test_an_impossible_setting_is_refused(field, value):
    with pytest.raises(ValueError, match=f"{field} is {value}"):
        oc.PairedSettings(**{field: value})
