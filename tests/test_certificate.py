"""The certificate must catch policies that are known to be bad, and pass those known to be good."""

import math
from dataclasses import replace

import pytest
import torch
from games import constant, do_nothing

from ghgoc_lite import Firm, Market, certify, eight_firms, four_firms, published_table, train
from ghgoc_lite.evaluate.certificate import default_tolerance

SHORT = Firm(requirement=25)  # it cannot generate, and never buys enough to cover its requirement
QUICK = Market([SHORT, SHORT], friction=2, periods=1, steps_per_period=6, initial_price=40)


def quietly(market, policy, **options):
    return certify(market, policy, progress=False, **options)


def verdicts(table):
    return [verdict.removesuffix(" (gain is a lower bound)") for verdict in table["verdict"]]


def replay(market):
    """Trade and generate evenly, at the rates that give the paper's mean volumes."""
    table = published_table(len(market.firms))
    most = [market.steps * firm.project_size for firm in market.firms]
    return constant(*zip(table["traded"] / market.periods, table["generated"] / most, strict=True))


def buy_the_dip(share):
    """With a share of 1, the exact best policy of a short firm when the friction is 2."""

    def policy(states):
        rate = torch.tensor(share) * (50 - states[:, 1:2]) / 2
        return torch.stack([rate, torch.zeros_like(rate)], -1)

    return policy


def saving(market):
    """What that policy saves: the sum of E(penalty - S)^2 dt / (2 kappa) along the bridge."""
    n, gap = market.steps_per_period, 50 - market.initial_price
    squares = [
        (gap * (1 - k / n)) ** 2 + market.volatility**2 * k * (n - k) / n**2 for k in range(n)
    ]
    return sum(squares) / n / (2 * market.friction)


# The gains below come from a separate program, with a finer and differently built grid.


@pytest.mark.parametrize(
    ("market", "policy", "known"),
    [
        (four_firms(), do_nothing, [12.2, 9.7, 5.7, 2.0]),
        (four_firms(), replay(four_firms()), [561, 66, 91, 12]),
        (eight_firms(), replay(eight_firms()), [221, 222, 281, 228, 58, 58, 15, 15]),
    ],
    ids=["four do nothing", "four replay the paper", "eight replay the paper"],
)
def test_it_finds_nine_tenths_of_the_known_gains(market, policy, known):
    # The learner could only add to a gain, so the grid alone is the harder test.
    table = quietly(market, policy, repliers=["grid"], paths=1024)
    assert list(table["gain"]) == pytest.approx(known, rel=0.1)
    assert set(verdicts(table)) == {"no equilibrium"}


@pytest.mark.parametrize("replier", ["grid", "learner"])
def test_each_replier_alone_finds_the_closed_form_saving_of_a_short_firm(replier):
    table = quietly(QUICK, do_nothing, repliers=[replier])
    assert list(table["gain"]) == pytest.approx([saving(QUICK)] * 2, rel=0.03)
    assert table["gain"].equals(table[f"{replier}_gain"])
    assert table[["grid_gain", "learner_gain"]].isna().sum().sum() == 2


def test_an_exact_equilibrium_has_a_gain_of_zero_and_never_less():
    table = quietly(QUICK, buy_the_dip([1.0, 1.0]))
    assert (table[["gain", "grid_gain", "learner_gain"]] >= 0).all(axis=None)
    assert (table["gain"] <= 3 * table["standard_error"] + 1e-6).all()
    assert verdicts(table) == ["within tolerance"] * 2


def test_it_names_the_one_firm_that_was_spoiled():
    # A rate that is off by a share s of the best one loses a share s^2 of the saving.
    table = quietly(QUICK, buy_the_dip([1.0, 0.5]))
    assert list(table["gain"]) == pytest.approx([0, saving(QUICK) / 4], abs=0.03)
    assert verdicts(table) == ["within tolerance", "no equilibrium"]


def test_ties_end_normally_with_no_gain():
    # A credit costs exactly the penalty to make or to buy, so every plan to generate is as good.
    market = replace(four_firms(), impact=0, volatility=0, steps_per_period=4)
    table = quietly(market, constant((0, 0), (0, 1), (0, 0.5), (0, 0.2)), effort=0.25)
    assert (table["gain"] < 1e-6).all()
    assert set(verdicts(table)) == {"within tolerance"}


@pytest.mark.parametrize("method", ["paper", "paired"])
def test_ten_iterations_of_training_are_called_no_equilibrium(method):
    market = four_firms()
    if method == "paired":  # its planner solves the four firms, so give it work for the networks
        firm = Firm(25, opening_stock=22, requirement_volatility=4)
        market = Market([firm] * 4, 0.1, periods=1, steps_per_period=12, pricing="clearing")
    policy = train(market, method=method, iterations=10, device="cpu", progress=False).policy
    table = quietly(market, policy, repliers=["grid"], paths=256 if method == "paper" else 4096)
    assert "no equilibrium" in verdicts(table)
    if method == "paper":
        assert table["gain"].max() > 5 * table["tolerance"].max()


def test_the_verdict_allows_two_standard_errors_either_side_of_the_tolerance():
    def judge(tolerance):
        return quietly(QUICK, do_nothing, repliers=["grid"], paths=64, tolerance=tolerance).iloc[:1]

    gain, error = judge(1)[["gain", "standard_error"]].iloc[0]
    found = [verdicts(judge(gain + errors * error))[0] for errors in (-2.1, -1.9, 1.9, 2.1)]
    assert found == ["no equilibrium", *["too close to call"] * 2, "within tolerance"]


def test_the_standard_error_is_the_spread_of_the_gain_over_seeds():
    market = replace(QUICK, firms=[SHORT], volatility=10)
    tables = [quietly(market, do_nothing, seed=s, repliers=["grid"], paths=128) for s in range(30)]
    misses = torch.tensor(
        [((t["gain"] - saving(market)) / t["standard_error"]).item() for t in tables]
    )
    assert abs(misses.mean()) < 3 / math.sqrt(30) and 0.7 < misses.std() < 1.4


def test_gains_and_tolerances_scale_with_the_units():
    def market(k):
        firms = [Firm(10 * k, 2 * k, 90 * k), Firm(25 * k)]
        return replace(QUICK, firms=firms, friction=2 / k, impact=0.5 / k)

    small, large = (quietly(market(k), do_nothing, effort=0.25) for k in (1, 10_000))
    for column in "grid_gain", "learner_gain", "tolerance":
        assert list(large[column]) == pytest.approx(list(10_000 * small[column]), rel=0.01)


def test_the_tolerance_is_a_share_of_the_penalty_for_doing_nothing():
    assert default_tolerance(four_firms()) == pytest.approx([1.25] * 4)
    assert default_tolerance(replace(four_firms(), pricing="clearing")) == pytest.approx([2.5] * 4)
    # A firm that owes nothing is measured against the mean firm, which owes 1,250 / 2.
    assert default_tolerance(replace(QUICK, firms=[SHORT, Firm(0)])) == [0.625, 0.3125]
    assert default_tolerance(replace(QUICK, firms=[Firm(0)]))[0] > 0


def test_a_seed_fixes_the_table_and_the_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (quietly(QUICK, do_nothing, seed=s, effort=0.05) for s in (3, 3, 4))
    assert first.equals(again) and not first.equals(other)
    assert list(first.index) == ["Firm 1", "Firm 2"]
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("market", "four"),
        ("policy", None),
        ("policy", lambda states: states),
        ("policy", constant((math.nan, 0), (0, 0))),
        ("policy", constant((0, 0), (0, 1.5))),
        ("seed", -1),
        ("seed", 0.5),
        ("paths", 2),
        ("paths", 10**12),
        ("tolerance", -1),
        ("tolerance", math.nan),
        ("repliers", ()),
        ("repliers", "grid"),
        ("repliers", ("oracle",)),
        ("effort", 0),
        ("device", "abacus"),
    ],
)
def test_a_bad_argument_is_refused_by_name(field, value):
    with pytest.raises(ValueError, match=field):
        certify(**{"market": QUICK, "policy": do_nothing, "progress": False, field: value})
