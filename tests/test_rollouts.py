"""The learner for any game, against answers that are known by other means."""

import math
import warnings
from copy import deepcopy
from dataclasses import replace
from functools import partial

import pytest
import torch
from devices import strict_device
from hypothesis import given, settings
from hypothesis import strategies as st

import ghgoc_lite as oc
from benchmarks import known_games as known
from benchmarks.recording import savings
from ghgoc_lite import rollouts, training
from ghgoc_lite.dynamics import MarketTensors
from ghgoc_lite.play import CheckedGame, Playable
from ghgoc_lite.rollouts.market import BareMarket
from ghgoc_lite.rollouts.policy import Heads, RolloutPolicy, draw
from ghgoc_lite.rollouts.trials import Tree, parabola
from ghgoc_lite.runtime import RandomGenerator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = oc.RolloutSettings(iterations=50, trials=1_024, batch=256)


def solve(game, settings=None, **options):
    return oc.train(game, settings=settings, progress=False, **options).policy


def first_amounts(game, policy):
    return oc.simulate(game, policy, paths=1).amounts[0, 0].flatten().tolist()


def first_chances(game, policy):
    return policy.probabilities(0, torch.tensor([game.opening]))[0]


def test_the_firm_and_its_inspector_mix_as_theory_says():
    chances = first_chances(known.INSPECTION, solve(known.INSPECTION))
    assert chances[:, 1].tolist() == pytest.approx([0.2, 0.25], abs=0.03)


def test_a_three_way_mix_is_found_and_a_dominated_choice_is_never_made():
    for chances in first_chances(known.THREE_WAYS, solve(known.THREE_WAYS)).tolist():
        assert chances[:3] == pytest.approx([1 / 2, 1 / 3, 1 / 6], abs=0.03)
        assert chances[3] == 0


def test_each_player_hedges_by_its_own_risk_aversion():
    # It buys 10 - 2 / (25 gamma), and with no aversion nothing, since today's price is the dearer.
    game = replace(known.HEDGE, players=3, risk_aversion=(0.02, 0.04, 0))
    assert first_amounts(game, solve(game)) == pytest.approx([6, 8, 0], rel=0.02, abs=0.01)


def test_judds_rule_is_found_on_every_step():
    assert known.judds_error(solve(known.JUDD)).max() < 0.01


def test_a_leader_counts_on_its_followers_reaction():
    played = oc.simulate(known.STACKELBERG, solve(known.STACKELBERG, QUICK), paths=1)
    assert played.pnl[0].tolist() == pytest.approx([18, 9], rel=0.03)


def test_two_players_share_a_common_pool_as_backward_induction_says():
    share = 1 / (2 + 0.45 + 0.45**2 + 0.45**3)
    # How the first catch is split is worth little to either, and is learned only to about a tenth.
    shares = oc.simulate(known.FISHERY, solve(known.FISHERY), paths=1).amounts[0, :, :, 0]
    assert shares.mean(1).tolist() == pytest.approx([share, 1 / 2.6525, 1 / 2.45, 0.49], rel=0.03)


def sell(t, state, amounts, choices, shocks):
    output = amounts.view(-1, 1)  # which needs a contiguous tensor
    return output * (10 - output).relu(), state


def test_a_start_on_a_plateau_is_left():
    game = oc.Game(sell, [], 1, 1, {"output": (0, 50)})
    assert first_amounts(game, solve(game, QUICK)) == pytest.approx([5], rel=0.02)


def test_an_amount_that_matters_only_after_entry_is_learned_before_it():
    def enter(t, state, amounts, choices, shocks):
        output = amounts[..., 0]
        return choices * (output * (10 - output) - 16), state

    game = oc.Game(enter, [], 1, 1, {"output": (0, 30)}, choices=2)
    assert oc.simulate(game, solve(game, QUICK), paths=1).pnl.item() == pytest.approx(9, rel=0.01)


def test_a_jump_in_the_payoff_is_weighed_by_its_chance():
    # One more permit costs 2, and saves 100 times the density of emissions there.
    best = 10 + 2 * math.sqrt(2 * math.log(25 / math.sqrt(2 * math.pi)))
    found = first_amounts(known.FIXED_FINE, solve(known.FIXED_FINE, QUICK))
    assert found == pytest.approx([best], rel=0.03)


def test_a_rare_loss_counts_by_its_mean_and_not_by_the_typical_game():
    assert first_chances(known.INSURANCE, solve(known.INSURANCE, QUICK)).tolist() == [[0, 1]]


def test_bounds_bind_for_each_player_and_an_idle_amount_or_column_does_no_harm():
    # Held to 2, the first leaves the second a best response of (12 - 2) / 2.
    amounts = {"output": (0, (2, 12)), "idle": (-1, 1), "fixed": (3, 3)}
    game = replace(known.COURNOT, start=[7], amounts=amounts)
    found = oc.simulate(game, solve(game, QUICK), paths=1).amounts[0, 0]
    assert found[:, 0].tolist() == pytest.approx([2, 5], rel=0.01)
    assert found[:, 2].tolist() == [3, 3]


@pytest.mark.parametrize("dollars", [1e-6, 1e9])
def test_the_size_of_a_dollar_does_not_matter(dollars):
    def step(*arguments):
        rewards, state = known.cournot(*arguments)
        return dollars * rewards, state

    game = replace(known.COURNOT, step=step)
    assert first_amounts(game, solve(game, QUICK)) == pytest.approx([4, 4], rel=0.01)


def test_a_game_with_no_equilibrium_in_pure_amounts_warns():
    def hide_and_seek(t, state, amounts, choices, shocks):
        distance = (amounts[:, 0] - amounts[:, 1]).abs()
        return torch.cat([distance, -distance], 1), state

    with pytest.warns(UserWarning, match="did not settle"):
        solve(oc.Game(hide_and_seek, [], 2, 1, {"place": (0, 1)}), QUICK)


def test_a_market_warns_of_a_miss_that_its_own_check_lets_by_and_the_advice_works(monkeypatch):
    monkeypatch.setattr(training, "UNSETTLED", math.inf)
    market = oc.Market([oc.Firm(4, 2, 60), oc.Firm(6)], 2, 0.5, periods=1, steps_per_period=4)
    with pytest.warns(UserWarning, match=r"Firm \d can still gain about \$.*method='planned'"):
        solve(market, oc.LearnedSettings(iterations=1))
    table = oc.certify(market, solve(market, method="planned"), effort=0.1, progress=False)
    assert table["verdict"].str.startswith("within tolerance").all()


def test_a_game_that_deals_types_ends_with_its_mean_policy_since_exploring_ended():
    def weights_after_each_round(averages):
        generator, settings = RandomGenerator(0), oc.RolloutSettings(5, trials=64, batch=16)
        learner = rollouts.solver(known.KUHN, settings, generator)
        learner.average = learner.average if averages else None
        for number in range(5):
            learner.iterate(number, generator)
            yield torch.nn.utils.parameters_to_vector(learner.policy.parameters())

    *_, fourth, fifth = weights_after_each_round(averages=False)
    *_, last = weights_after_each_round(averages=True)
    assert not torch.allclose(fourth, fifth)
    torch.testing.assert_close(last, (fourth + fifth) / 2)


def test_a_run_that_stops_while_it_averages_resumes_to_the_same_weights(tmp_path, monkeypatch):
    warnings.filterwarnings("ignore", "Training did not settle|No exact equilibrium")

    def stop(solution):
        if len(solution.history) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(rollouts.Learner, "block", 1)
    monkeypatch.setattr(training, "SAVE_EVERY", 0)
    run = partial(solve, known.KUHN, oc.RolloutSettings(5, trials=64, batch=16))
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", callback=stop)
    resumed = run(checkpoint=tmp_path / "run")
    torch.testing.assert_close(resumed.state_dict(), run().state_dict(), rtol=0, atol=0)


def test_the_last_check_is_of_the_policy_that_is_returned(monkeypatch):
    def check(learner, *_):
        checked.append(deepcopy(learner.policy.state_dict()))
        learner.unsettled.fill_(2**-10)

    checked = []
    monkeypatch.setattr(rollouts.Learner, "check", check)
    solution = oc.train(known.KUHN, settings=oc.RolloutSettings(5, trials=64), progress=False)
    torch.testing.assert_close(checked[-1], solution.policy.state_dict(), rtol=0, atol=0)
    assert solution.history["unsettled"].tolist() == [2**-10]


def test_a_choice_with_no_weight_is_never_drawn():
    coins = torch.tensor([0, 0.24, 0.26, 1 - 2**-24])
    weights = torch.tensor([0, 1, 0, 3, 0.0])[:, None].expand(-1, 4)
    assert draw(weights, coins).tolist() == [1, 1, 3, 3]


def test_a_market_can_ask_for_rollouts(tmp_path):
    firms = [oc.Firm(2, 2, 40), oc.Firm(9, requirement_volatility=0.5)]
    market = oc.Market(firms, 2, 0.5, periods=1, steps_per_period=3)
    oc.train(market, settings=QUICK, progress=False).save(tmp_path / "run")
    solution = oc.load(tmp_path / "run")
    assert solution.method == "rollouts"
    table = oc.certify(market, solution.policy, repliers=["grid"], progress=False)
    # The first must land on a kink, and stops a perturbation short of it.
    assert (table["gain"] < 0.01 * savings(market, solution.policy).numpy()).all()


def test_an_auction_clears_half_way_between_two_firms_marginal_values():
    # A spare credit is worth nothing, and a missing one $50. Each trades (1 - 1/2) 25 / kappa.
    firms = [oc.Firm(0, opening_stock=40), oc.Firm(40)]
    market = oc.Market(firms, 2, periods=1, steps_per_period=3, pricing="clearing")
    paths = oc.simulate(market, solve(market), paths=1)
    assert paths.price_paid[0].tolist() == pytest.approx([25] * 3, rel=0.01)
    assert paths.traded[0].tolist() == pytest.approx([-6.25, 6.25], rel=0.01)


def test_a_market_as_a_game_is_the_papers_step_written_by_hand():
    ours = BareMarket(MarketTensors(oc.four_firms()))
    played = CheckedGame(known.FOUR_FIRMS).play_at_random(RandomGenerator(0))
    for t, state, action, shocks, outcome in played:
        torch.testing.assert_close(ours.step(t, state, *action, shocks), outcome, atol=2e-3, rtol=0)


def grow(game, steps, tremble=0.5):
    """One round's trials, under networks whose outputs are all zero."""
    checked, generator = CheckedGame(game), RandomGenerator(0)
    policy = RolloutPolicy(checked, 4, 1, generator)
    for weight in policy.parameters():
        torch.nn.init.zeros_(weight)
    return Tree(checked, policy, steps, 200, 1, generator).grow(0.1, tremble)


@pytest.mark.parametrize("steps", [range(3), range(0, 3, 2)])
@pytest.mark.parametrize("classes", [None, [0, 1, 0]])
def test_a_branch_differs_from_its_parent_by_one_action_on_the_same_shocks(steps, classes):
    def step(t, state, amounts, choices, shocks):
        # A choice pays 3 now, and an amount pays twice itself, half now and half on the next step.
        own = amounts[..., 0]
        return own + state + 3 * choices + 100 * shocks, own

    game = oc.Game(step, [0] * 3, 3, 3, {"a": (-1, 1)}, choices=2, shocks=1)
    trials = grow(replace(game, observe=lambda t, state: state[..., None], classes=classes), steps)
    switch = 3.0 * (trials.choice - trials.played)
    assert switch.any() and trials.step.unique().tolist() == list(steps)
    torch.testing.assert_close(trials.advantage, switch, atol=1e-4, rtol=0)
    slope = torch.tensor([2.0, 2, 1])[trials.step]
    torch.testing.assert_close(trials.curvature * trials.best, slope, atol=1e-2, rtol=0)


def test_unless_it_trembles_a_trial_follows_no_deviation_but_its_own_players():
    def step(t, state, amounts, choices, shocks):
        return 0 * state, state + amounts[..., 0].abs()

    def observe(t, state):  # how far the player has strayed, and how far its rivals have
        return torch.stack([state, state.sum(1, keepdim=True) - state], 2)

    game = oc.Game(step, [0] * 5, 5, 4, {"a": (-1, 1)}, observe=observe, classes=[0, 1, 0, 0, 1])
    own, rivals = grow(game, range(4), tremble=0).seen.unbind(1)
    assert own.any() and not rivals.any()
    assert grow(game, range(4), tremble=0.5).seen[:, 1].any()


@pytest.mark.parametrize(("committed", "advantage"), [(False, 0), (True, 3)])
def test_a_committed_trial_finds_what_one_more_project_is_worth(committed, advantage):
    def step(t, made, amounts, choices, shocks):
        return 3.0 * choices, made + choices

    def one_project_after_the_first_step(step, made):
        wanted = ((made == 0) & (step > 0)).float()
        return Heads(
            0 * wanted[:, None].expand(-1, 2, 1, -1), 99 * torch.cat([1 - wanted, wanted], 1)
        )

    game, generator = CheckedGame(oc.Game(step, [0], 1, 3, choices=2)), RandomGenerator(0)
    policy = RolloutPolicy(game, 4, 1, generator)
    policy.heads = one_project_after_the_first_step
    trials = Tree(game, policy, range(1), 20, 0, generator).grow(
        0.1, 0, torch.tensor([[committed]])
    )
    assert trials.advantage.unique().tolist() == [advantage]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-0.9, 0.9), st.floats(0.5, 100), st.floats(-0.5, 0.5))
def test_on_a_parabola_a_newton_step_goes_to_the_top_or_as_far_as_is_trusted(top, h, usual):
    usual, size = torch.tensor([[usual]]).double(), torch.tensor([[0.1]]).double()
    tried = torch.stack([usual - size, usual + size])
    added = h / 2 * ((usual - top) ** 2 - (tried - top) ** 2)
    slope, curvature = parabola(usual, tried, added, size)
    best = usual + slope / curvature
    assert best.item() == pytest.approx(min(max(top, usual - 0.1), usual + 0.1), abs=1e-6)
    assert slope.item() == pytest.approx(h * (top - usual.item()), abs=1e-6)


@pytest.mark.parametrize(("fine", "needed"), [(550, 51), (1_000, 42), (1_000, 85), (1e9, 70)])
def test_a_firm_buys_just_enough_to_escape_a_flat_fine(fine, needed):
    game = known.flat_fine(fine, needed)
    assert needed <= first_amounts(game, solve(game, QUICK))[0] < needed + 1


def test_a_forbidden_move_does_not_move_the_equilibrium():
    chances = first_chances(known.FORBIDDEN, solve(known.FORBIDDEN))
    assert chances[:, 1].tolist() == pytest.approx([0.2, 0.25], abs=0.03)
    assert not chances[:, 2].any()


def test_polluters_do_not_learn_to_react_to_noise():
    game = known.pollution(30)
    policy = solve(game, oc.RolloutSettings(iterations=60, trials=480))
    assert known.payoff_error(known.pollution_rule(30), game, policy) < 0.01


def test_the_exact_answers_of_the_benchmark_are_those_of_the_literature():
    game = known.pollution(30)
    pnl = oc.simulate(game, known.pollution_rule(30), paths=1).pnl
    assert pnl[0].tolist() == pytest.approx([238.7, 238.7], abs=0.05)

    class Kuhns:
        def __init__(self, call):
            self.chances = {1: [0.1, 0, 0.3], 3: [0, call, 1]}

        def probabilities(self, t, state):
            second = [0, 1 / 3, 1] if state[0, 2] else [1 / 3, 0, 1]
            return torch.tensor(self.chances.get(t, second))[:, None, None].expand(-1, 2, 2)

    assert known.kuhn_nash_conv(Kuhns(0.1 + 1 / 3)) == pytest.approx(0, abs=1e-6)
    # Against a queen that never calls, the jack should always bluff: 2/3 more of 1/6 of 1.3.
    assert known.kuhn_nash_conv(Kuhns(0)) == pytest.approx(2 / 3 * 1.3 / 6, abs=1e-6)


def test_a_firm_with_a_private_cost_uses_that_and_nothing_else(tmp_path):
    game, coins = known.PRIVATE_COSTS, torch.zeros(3, 2)
    oc.train(game, settings=QUICK, progress=False).save(tmp_path / "run")
    policy = oc.load(tmp_path / "run", game=game).policy
    outputs = policy(1, torch.tensor([[15.0, 10], [15, 50], [45, 50]]), coins)[0][:, 0, 0]
    assert outputs[0] == outputs[1]
    assert outputs[1:].tolist() == pytest.approx([70 / 3 + 7.5, 70 / 3 - 7.5], rel=0.02)


def test_alike_banks_share_one_network_and_find_the_riccati_rule():
    game = known.banks(40, steps=5)
    policy = solve(game, replace(QUICK, trials=480))
    assert {len(weight) for weight in policy.parameters()} == {1}
    assert known.amount_error(known.banks_rule(40, steps=5), game, policy) < 0.05


def test_a_warm_start_picks_the_equilibrium_and_is_not_needed_again(tmp_path):
    game = known.THRESHOLD
    oc.train(game, settings=QUICK, warm_start=known.always(6, 6), progress=False).save(
        tmp_path / "a"
    )
    found = first_amounts(game, oc.load(tmp_path / "a", game=game).policy)
    assert found == pytest.approx([6, 6], abs=0.1) and sum(found) >= 12
    found = first_amounts(game, solve(game, QUICK, warm_start=known.always(2, 2)))
    assert found == pytest.approx([1, 1], abs=0.1)


def test_a_run_that_is_too_short_warns_even_if_only_its_reactions_are_wrong():
    # The untrained amount, in the middle of its range, is the right one for the mean cost.
    game = replace(known.PRIVATE_COSTS, amounts={"amount": (0, 140 / 3)})
    with pytest.warns(UserWarning, match="Raise iterations"):
        solve(game, replace(QUICK, iterations=2))
    solve(game, replace(QUICK, iterations=32))


def test_a_large_game_takes_more_rounds_and_one_past_the_limit_is_refused():
    rounds, usual = rollouts.default_rounds, oc.RolloutSettings()
    assert rounds(known.COURNOT, usual) == rounds(known.FOUR_FIRMS, usual) == 150
    assert rounds(oc.eight_firms(), usual) == rounds(known.PRIVATE_COSTS, usual) == 300
    assert rounds(known.pollution(100), usual) == 300 and rounds(known.KUHN, usual) == 600
    rollouts.check_size(known.banks(256), usual)
    with pytest.raises(ValueError, match="65 players in 65 classes.*give classes"):
        oc.train(replace(known.COURNOT, players=65))


def unlike_firms(count, **rules):
    firms = [oc.Firm(10 + i, i % 3, 40 * (i % 3), requirement_volatility=1) for i in range(count)]
    return oc.Market(firms, 2, 0.01, **rules)


def test_learned_takes_the_most_firms_and_the_most_steps():
    rollouts.check_size(unlike_firms(256, periods=1, steps_per_period=5_000), oc.LearnedSettings())


def test_many_unlike_firms_share_a_few_networks_and_still_act_each_for_itself():
    warnings.filterwarnings("ignore", "Training did not settle")
    # Each is far short, so a credit is worth the penalty, and it buys at (50 - 40) / its friction.
    firms = [oc.Firm(100 + i, friction=1 + i / 10) for i in range(24)]
    market = oc.Market(firms, periods=1, steps_per_period=2, initial_price=40)
    policy = solve(market, oc.LearnedSettings(iterations=30))
    assert len(next(policy.parameters())) < 24
    rates = policy(torch.tensor([0.0, 40] + [0] * 24))[:, 0]
    assert rates.tolist() == pytest.approx([10 / firm.friction for firm in firms], rel=0.02)


@pytest.mark.parametrize(("pricing", "size"), [("bridge", 2), ("clearing", 0.5)])
def test_learned_finds_the_equilibrium_of_a_small_market(pricing, size):
    firms = [oc.Firm(0.5, size, 20 * size)] * 2 + [oc.Firm(20)]
    market = oc.Market(firms, 2, 0.5, periods=1, steps_per_period=3, pricing=pricing)
    warnings.filterwarnings("ignore", "No exact equilibrium")  # it can miss its tolerance by cents
    policy = solve(market, oc.LearnedSettings(iterations=50))
    table = oc.certify(market, policy, repliers=["grid"], paths=256, progress=False)
    assert (table["gain"] < 0.01 * savings(market, policy).numpy()).all()


@pytest.mark.parametrize(
    ("game", "kind"),
    [
        (replace(known.banks(3, steps=2), risk_aversion=0.1), oc.RolloutSettings),
        (known.KUHN, oc.RolloutSettings),
        (unlike_firms(20, periods=1, steps_per_period=2, pricing="clearing"), oc.LearnedSettings),
    ],
)
def test_a_round_stays_on_its_device_and_never_waits_for_it(game, kind, monkeypatch):
    monkeypatch.setattr(Playable, "check", lambda game: None)  # which waits, once in a round
    generator = RandomGenerator(0, "meta")
    learner = rollouts.solver(game, kind(iterations=1, batch=4), generator)
    with strict_device():
        assert learner.iterate(0, generator).device.type == "meta"


def test_a_warm_start_must_keep_its_bounds_only_on_its_own_path():
    def start(level):
        rule = lambda t, stock, _: ((level - stock)[:, None].expand(-1, 2, 1), None)  # noqa: E731
        settings = oc.RolloutSettings(iterations=1, trials=8, batch=8, width=4, depth=1)
        rollouts.solver(known.pollution(2), settings, RandomGenerator(0), rule)

    start(0)  # it emits nothing, and an explorer's emissions would take it below that
    with pytest.raises(ValueError, match="amount 'emitted' of -1 .*step 1"):
        start(1)
