import pytest
import torch

from ghgoc_lite import Firm, Market
from ghgoc_lite.paired_policy import PairedPolicy
from ghgoc_lite.randomness import Source
from ghgoc_lite.revision import hold_contest, revise


def untrained(*firms, **rules):
    market = Market(firms, **{"friction": 2, "periods": 1, "steps_per_period": 6, **rules})
    return PairedPolicy(market, 4, 1, Source(0))


def revised(policy, rounds):
    source = Source(0)
    for _ in range(rounds):
        revise(policy, 1.0, source)
    return policy


def test_a_forecast_settles_on_the_mean_path_of_the_price():
    policy = revised(untrained(Firm(100), initial_price=38), 8)
    assert policy.planner.forecast[0].tolist() == pytest.approx([38, 40, 42, 44, 46, 48], abs=1e-3)


def test_in_an_auction_each_firm_forecasts_its_rivals_bid():
    # Worths of 50 and 0 give a price of 25, and bids of 37.5 and 12.5.
    policy = revised(untrained(Firm(100), Firm(0, opening_stock=100), pricing="clearing"), 8)
    expected = torch.tensor([[12.5], [37.5]]).expand(2, 6)
    torch.testing.assert_close(policy.planner.forecast, expected, atol=0.01, rtol=0)


def test_with_no_luck_a_seller_cannot_be_pushed_off_its_bid():
    policy = revised(untrained(Firm(100), Firm(10, opening_stock=14), pricing="clearing"), 12)
    usual, squeezed = policy(torch.tensor([[0.5, 40, 2, 12], [0.5, 40, 1, 13]]))[:, 1, 0]
    assert squeezed == pytest.approx(usual.item(), abs=1e-3)
    policy.limits[0] = 0
    assert policy(torch.tensor([[0.5, 40, 1, 13]]))[0, 1, 0] < usual - 1


def test_class_mates_keep_one_forecast():
    policy = revised(untrained(*[Firm(10, 1, 20)] * 3, Firm(40), impact=0.5), 2)
    assert (policy.planner.forecast[:3] == policy.planner.forecast[0]).all()
    assert (policy.planner.forecast[0] < 50).any()


@pytest.mark.parametrize("trusted", [False, True])
def test_the_contest_keeps_a_correction_only_for_the_firm_that_it_helps(trusted):
    # Both stay short, so a credit is worth 50 to each. The first firm's plan says 40.
    policy = untrained(Firm(100), Firm(200))
    policy.planner.table[:, 0] *= 0.8
    policy.network.biases[-1].data[:, :2] = 10 / policy.unit
    policy.trusted.fill_(trusted)
    hold_contest(policy, Source(0))
    assert policy.trusted.flatten().tolist() == [True, False]
