"""The certificate must catch policies that are known to be bad, and pass those known to be good."""

import math
from dataclasses import replace

import pytest
import torch
from games import constant, do_nothing, markets
from hypothesis import given, settings

from ghgoc_lite import (
    Firm,
    Market,
    best_response,
    certify,
    eight_firms,
    four_firms,
    published_table,
    reference_equilibrium,
    rollouts,
    simulate,
    train,
)
from ghgoc_lite.certificate import search
from ghgoc_lite.certificate.scoring import Estimate, Scorer, stakes, verdict
from ghgoc_lite.dynamics import MarketTensors
from ghgoc_lite.play import CheckedMarket

SHORT = Firm(requirement=25)  # it cannot generate, and never buys enough to cover its requirement
QUICK = Market([SHORT, SHORT], friction=2, periods=1, steps_per_period=6, initial_price=40)


def quietly(market, policy, **options):
    return certify(market, policy, progress=False, **options)


def verdicts(table):
    return [verdict.partition(" (")[0] for verdict in table["verdict"]]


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
    # The search could only add to a gain, so the grid alone is the harder test.
    table = quietly(market, policy, repliers=["grid"], paths=1024)
    assert list(table["gain"]) == pytest.approx(known, rel=0.1)
    assert set(verdicts(table)) == {"no equilibrium"}


@pytest.mark.parametrize("replier", ["grid", "learner", "search"])
def test_each_replier_alone_finds_the_closed_form_saving_of_a_short_firm(replier):
    table = quietly(QUICK, do_nothing, repliers=[replier])
    assert list(table["gain"]) == pytest.approx([saving(QUICK)] * 2, rel=0.03)
    assert table["gain"].equals(table[f"{replier}_gain"])
    assert table[["grid_gain", "learner_gain", "search_gain"]].isna().sum().sum() == 4
    assert table["upper"].isna().all() == (replier != "search")


def test_an_exact_equilibrium_has_a_gain_of_zero_and_never_less():
    table = quietly(QUICK, buy_the_dip([1.0, 1.0]))
    assert (table[["gain", "grid_gain", "search_gain"]] >= 0).all(axis=None)
    assert (table["gain"] <= 3 * table["standard_error"] + 1e-6).all()
    assert table["verdict"].str.startswith("within tolerance (both sides").all()
    assert (table["upper"] < 0.006).all()  # the allowance for its offsets


def test_it_names_the_one_firm_that_was_spoiled():
    # A rate that is off by a share s of the best one loses a share s^2 of the saving.
    table = quietly(QUICK, buy_the_dip([1.0, 0.5]))
    assert list(table["gain"]) == pytest.approx([0, saving(QUICK) / 4], abs=0.03)
    assert verdicts(table) == ["within tolerance", "no equilibrium"]


def test_ties_end_normally_with_no_gain():
    # A credit costs exactly the penalty to make or to buy, so every plan to generate is as good.
    market = replace(four_firms(), impact=0, volatility=0, steps_per_period=4)
    table = quietly(market, constant((0, 0), (0, 1), (0, 0.5), (0, 0.2)), paths=256, effort=0.1)
    assert (table["gain"] < 1e-6).all()
    assert set(verdicts(table)) == {"within tolerance"}


def test_ten_iterations_of_the_papers_algorithm_are_called_no_equilibrium():
    market = four_firms()
    policy = train(market, method="paper", iterations=10, device="cpu", progress=False).policy
    table = quietly(market, policy, repliers=["grid"], paths=256)
    assert set(verdicts(table)) == {"no equilibrium"}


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
    for column in "grid_gain", "search_gain", "upper":
        assert list(large[column]) == pytest.approx(list(10_000 * small[column]), rel=0.01)
    # An idle firm has no slip to make, so its tolerance is the floor. One that trades has its own.
    small, large = (quietly(market(k), buy_the_dip([k, k]), repliers=["grid"]) for k in (1, 10_000))
    assert list(large["tolerance"]) == pytest.approx(list(10_000 * small["tolerance"]), rel=0.01)


def test_the_tolerance_is_a_tenth_of_what_a_slip_in_trading_would_cost():
    # A rate that is off by a third loses a ninth of the saving. The fines play no part.
    for owed in 25, 25_000:
        market = replace(QUICK, firms=[Firm(owed)] * 2)
        table = quietly(market, buy_the_dip([1.0, 1.0]), repliers=["grid"])
        assert list(table["tolerance"]) == pytest.approx([saving(QUICK) / 90] * 2, rel=0.03)


@pytest.mark.parametrize("pricing", ["bridge", "clearing"])
def test_a_firms_stake_is_the_same_whichever_others_share_its_batch(pricing):
    firms = [Firm(3, 1, 20, requirement_volatility=1), Firm(9, 2, 90), Firm(5)]
    market = Market(firms, 2, 0.5, periods=1, steps_per_period=4, pricing=pricing)

    def policy(states):
        held = states[:, 2:]
        return torch.stack([torch.tensor([9.0, 30, 20]) - held, (1 - held).sigmoid()], 2)

    scorer = Scorer(CheckedMarket(MarketTensors(market, dtype=torch.float64)), policy, 16, 0)
    alone = [stakes(scorer, [firm], 32)[0] for firm in range(3)]
    assert stakes(scorer, range(3), 32) == pytest.approx(alone) and len(set(alone)) == 3


@pytest.mark.parametrize("market", [four_firms(), eight_firms()], ids=["four", "eight"])
def test_in_the_papers_markets_doing_nothing_fails_and_the_plan_passes(market):
    planned = train(market, method="planned", device="cpu", progress=False).policy
    for policy, finding in (do_nothing, "no equilibrium"), (planned, "within tolerance"):
        assert set(verdicts(quietly(market, policy, repliers=["grid"], paths=256))) == {finding}


@pytest.mark.parametrize("repliers", [None, ["grid"], ["learner"]])
def test_simulating_the_best_response_gives_the_certificates_gain(repliers):
    market = replace(QUICK, firms=[Firm(25, 2, 100)] * 2, impact=1, volatility=0)
    options = {"paths": 16, "repliers": repliers, "effort": 0.1, "progress": False}
    gain = certify(market, do_nothing, **options)["gain"].iloc[1]
    deviation = best_response(market, do_nothing, "Firm 2", **options)
    after, before = (simulate(market, policy, paths=1) for policy in (deviation, do_nothing))
    assert gain > 1 and (after.pnl - before.pnl)[0, 1].item() == pytest.approx(gain)
    assert not after.rate[..., 0].any()

    # It is an ordinary policy, which takes states of several steps at once.
    states = torch.cat([torch.arange(6)[:, None] / 6, after.price.T[:6], after.inventory[0, :6]], 1)
    assert torch.allclose(deviation(states)[..., 0].float(), after.rate[0], atol=1e-3)


def test_only_an_auction_with_chance_trains_a_response_and_one_serves_a_class(monkeypatch):
    asked = []

    def untrained(tensors, policy, firm, *_):
        asked.append(firm)
        return lambda k, state, order, probability: (order[firm], probability[firm])

    monkeypatch.setattr(rollouts, "train_market_response", untrained)
    short = Firm(25, requirement_volatility=1)
    for pricing, firm, bid, trained in [
        ("bridge", short, 0, []),
        ("clearing", SHORT, 50, []),
        ("clearing", short, 30, []),  # the grid has already failed it
        ("clearing", short, 50, [0]),
    ]:
        market = Market([firm] * 2, 2, periods=1, steps_per_period=2, volatility=0, pricing=pricing)
        table = quietly(market, constant((bid, 0), (bid, 0)), paths=16, effort=0.02)
        assert asked == trained and table["learner_gain"].notna().all() == bool(trained)


@pytest.mark.parametrize("pricing", ["bridge", "clearing"])
@pytest.mark.parametrize(
    "rival",
    [
        Firm(0, 1e6, 1e9, friction=1e-5),
        Firm(0, 1e6, 1e6, friction=1e-5),
        Firm(0, opening_stock=1e6, friction=1e-5),
        Firm(0, free_credits=1e6, friction=1e-5),
    ],
    ids=["a project that cannot pay", "one that can", "a stock", "a grant"],
)
def test_no_rivals_idle_capacity_loosens_a_tolerance(rival, pricing):
    market = Market([Firm(10, 10, 100), rival], 2, periods=1, steps_per_period=2, pricing=pricing)
    row = quietly(market, do_nothing, paths=16, repliers=["grid"]).iloc[0]
    assert row["tolerance"] == 0.001
    assert row["gain"] >= 400 and row["verdict"].startswith("no equilibrium")


def test_a_verdict_says_whether_it_rests_on_one_side_or_both():
    def words(**options):
        return quietly(QUICK, buy_the_dip([1.0, 1.0]), paths=64, **options)["verdict"].iloc[0]

    assert words(repliers=["grid"]).startswith("within tolerance (one side")
    assert words(effort=0.1).startswith("within tolerance (both sides")
    loose = verdict(Estimate(0.1, 0), Estimate(0.9, 0.1), 1, [])
    assert loose.startswith("within tolerance (one side") and "does not confirm" in loose


def test_a_rare_loss_does_not_hide_behind_a_standard_error_of_zero():
    def panics(states):  # in about one game in 9,000, at a cost of $750,000
        actions = buy_the_dip([1.0, 1.0])(states)
        actions[(states[:, 0] == 0.5) & (states[:, 1] > 55.55), 0, 0] = -3000
        return actions

    market = Market([SHORT] * 2, friction=2, periods=1, steps_per_period=12)
    row = quietly(market, panics, paths=600, effort=0.1).iloc[0]
    assert row["standard_error"] < 0.01 and "rarer than 1 path in 100" in row["verdict"]
    certain = quietly(replace(market, volatility=0), panics, paths=16, effort=0.1).iloc[0]
    assert "rarer" not in certain["verdict"]


def test_firms_past_the_budget_are_named_and_those_with_most_at_stake_are_searched(monkeypatch):
    monkeypatch.setattr(search, "SEARCHED_STEPS", 7)
    market = replace(QUICK, firms=[Firm(30), Firm(20)])
    table = quietly(market, buy_the_dip([0.0, 1.0]), paths=16, effort=0.05)
    assert list(table["upper"].isna()) == list(table["search_gain"].isna()) == [True, False]
    assert list(table["verdict"].str.contains("search left out")) == [True, False]


@pytest.mark.parametrize(
    ("firms", "steps", "options", "remedy"),
    [
        (256, 5000, {}, "steps_per_period"),
        (4, 200, {"effort": 1000}, "GB.*effort"),
        (10, 5000, {"paths": 1_000_000}, "GB.*paths"),
    ],
)
def test_a_request_past_the_ceiling_is_refused_before_any_game(firms, steps, options, remedy):
    market = Market([SHORT] * firms, friction=2, periods=1, steps_per_period=steps)
    with pytest.raises(ValueError, match=remedy):
        quietly(market, lambda _: pytest.fail("a game was played"), **options)


def test_the_callers_torch_settings_change_nothing_and_are_restored():
    def run():
        market = replace(QUICK, steps_per_period=2)
        policy = reference_equilibrium(market, sweeps=1, progress=False)

        def on_one_thread(states):
            assert torch.get_num_threads() == 1
            return policy(states)

        return quietly(market, on_one_thread, paths=16, effort=0.05)

    usual, threads = run(), torch.get_num_threads()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(2)
    try:
        with torch.inference_mode():
            assert run().equals(usual)
        assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float64, 2)
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_num_threads(threads)


def test_a_policy_trained_on_another_market_is_warned_of_or_refused():
    policy = train(QUICK, method="planned", iterations=1, device="cpu", progress=False).policy
    with pytest.warns(UserWarning, match="penalty"):
        quietly(replace(QUICK, penalty=80), policy, repliers=["grid"], paths=16)
    with pytest.raises(ValueError, match="2 firms"):
        quietly(replace(QUICK, firms=[SHORT]), policy)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(markets())
def test_under_any_rules_the_gain_is_the_best_found_and_upper_is_no_less(market):
    table = quietly(market, do_nothing, paths=16, effort=0.01)
    assert table.drop(columns=["verdict", "learner_gain"]).map(math.isfinite).all(axis=None)
    assert table["gain"].equals(table.filter(like="_gain").max(axis=1))
    assert (table["upper"] >= table["gain"]).all()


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
