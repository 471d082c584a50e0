"""What release 614b5eb offered. Its saved files are tested in test_fixtures.py."""

import importlib
import inspect
import pickle
from dataclasses import fields, replace

import pandas as pd
import pytest
import torch

import ghgoc_lite as oc
from ghgoc_lite import Firm, Market, book
from ghgoc_lite.compat.import_paths import MOVED
from ghgoc_lite.compat.paired import Paired
from ghgoc_lite.compat.paired_policy import PairedPolicy
from ghgoc_lite.compat.revision import hold_contest
from ghgoc_lite.model.dynamics import State
from ghgoc_lite.model.randomness import Source

# Every import in the released chapters, with the names that they then looked up.
RELEASED = {
    "advantage": "Blocks advantage block_sizes to_blocks",
    "book": "recorded setup show",
    "dynamics": "Noise Rules State bridge_step draw_noise start step surrender",
    "game": "Game MarketGame",
    "nash_dqn": "NashDQN next_clearing_weight",
    "networks": "StackedNetwork soft_update",
    "paired": "OPENING REVISIONS Paired",
    "paired_policy": "nash_orders",
    "penalty": "liability telescoped_reward",
    "planner": "Planner",
    "randomness": "Source",
    "replier": "deviate",
    "revision": "PATHS SPREADS",
    "training": "fit",
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_released_chapters_imports_resolve_in_both_spellings(module):
    for name in RELEASED[module].split():
        found = {}
        exec(f"from ghgoc_lite import {module} as old", found)
        exec(f"from ghgoc_lite.{module} import {name}", found)
        assert getattr(found["old"], name) is found[name]


@pytest.mark.parametrize("old", MOVED)
def test_each_old_path_gives_the_names_of_its_first_home(old):
    home = importlib.import_module(f"ghgoc_lite.{MOVED[old][0]}")
    module = importlib.import_module(f"ghgoc_lite.{old}")
    names = [name for name in vars(home) if not name.startswith("_")]
    assert names and all(getattr(module, name) is getattr(home, name) for name in names)


def test_the_protocol_of_paired_trials_is_where_a_released_chapter_imports_it():
    from ghgoc_lite.learn.trial_game import TrialGame, Units

    assert Units is importlib.import_module("ghgoc_lite.learn.trials").Units
    assert "def try_out" in inspect.getsource(TrialGame)


def test_a_path_that_never_existed_is_still_an_error():
    assert not hasattr(oc, "nothing")
    with pytest.raises(ModuleNotFoundError, match="ghgoc_lite.model.nothing"):
        importlib.import_module("ghgoc_lite.model.nothing")


@pytest.mark.parametrize("pricing", ["bridge", "clearing"])
def test_the_default_methods_history_keeps_its_rows_and_columns(pricing):
    firms = Firm(5, 1, 20, requirement_volatility=1), Firm(5)
    market = Market(firms, 2, periods=1, steps_per_period=2, pricing=pricing)
    history = oc.train(market, iterations=110, progress=False).history
    assert list(history) == ["iteration", "loss", "value_loss", "worth_loss", "gap_loss"]
    assert history["iteration"].tolist() == [100, 110]
    assert history.notna().all(axis=None)


def test_the_default_settings_are_those_that_a_released_checkpoint_holds():
    assert oc.PairedSettings() == oc.PairedSettings(1_000, 128, 32, 3, 8e-3)


def test_on_the_last_step_format_1s_targets_are_the_cash_alone():
    # With 5 credits of 25, and a price of 50: a project adds 2 * 50 - 60, and trade nothing.
    market = Market([Firm(25, 2, 60)], 2, periods=1, steps_per_period=12)
    learner = Paired(market, oc.PairedSettings(batch=1), Source(0))
    learner.target.biases[-1].fill_(100)
    state = State(torch.tensor([11]), torch.tensor([50.0]), torch.tensor([[5.0]]))
    choice = learner.policy.choose(state, learner.policy.planner(state), None)
    targets = learner.measure(state, choice, Source(0))
    assert targets.value.item() == pytest.approx(-18 * 50 - 60, abs=0.01)
    assert targets.gap.item() == pytest.approx(40, abs=0.01)
    assert targets.worth.flatten().tolist() == pytest.approx([50, 50], abs=0.01)


@pytest.mark.parametrize("trusted", [False, True])
def test_the_contest_keeps_a_correction_only_for_the_firm_that_it_helps(trusted):
    # Both stay short, so a credit is worth 50 to each. The first firm's plan says 40.
    market = Market([Firm(100), Firm(200)], 2, periods=1, steps_per_period=6)
    policy = PairedPolicy(market, 4, 1, Source(0))
    policy.planner.table[:, 0] *= 0.8
    policy.network.biases[-1].data[:, :2] = 10 / policy.unit
    policy.trusted.fill_(trusted)
    hold_contest(policy, Source(0))
    assert policy.trusted.flatten().tolist() == [True, False]


TIMED = "firms seed iterations seconds worst_gain least_saving most_saving"
GAINS = "firm gain standard_error tolerance grid_gain learner_gain verdict"
LOSSES = "iteration loss bellman_loss clearing_loss clearing_weight imbalance"
RELEASED_COLUMNS = {
    "ablation": "without market seed gain_to_tolerance",
    "auctions": "study value price rate gain standard_error tolerance",
    "equilibria_printed": TIMED,
    "equilibria_seeds": TIMED,
    "equilibria_time": f"method {TIMED}",
    "markets": "scenario error worst_gain gain_to_tolerance pricing firms periods steps_per_period",
    "printed_gains": f"firms kind {GAINS}",
    "published_size_4": f"mean_pnl tail_pnl traded generated {GAINS}",
    "published_size_8": f"mean_pnl tail_pnl traded generated {GAINS}",
    "published_size_4_losses": LOSSES,
    "published_size_8_losses": LOSSES,
    "regulator": "scenario penalty_2029 penalty_2030 credit_limit banking stock_years seed error "
    "mean_price tonnes_offset total_pnl project_spending friction_cost regulator_revenue "
    "outside_purchases worst_gain worst_gain_standard_error gain_to_tolerance",
    "speed": "part measure value device threads",
}


@pytest.mark.parametrize("name", RELEASED_COLUMNS)
def test_every_record_that_a_released_chapter_reads_still_has_its_columns(name):
    record = pd.read_csv(book.recorded(f"{name}.csv"))
    assert len(record) and set(RELEASED_COLUMNS[name].split()) <= set(record)


def test_a_table_of_firms_has_no_empty_column_that_would_drop_every_row():
    firms = oc.four_firms().firms
    assert len(pd.DataFrame(firms).dropna()) == 4
    own = replace(firms[0], friction=3)
    assert pd.DataFrame([own, *firms[1:]]).dropna()["friction"].tolist() == [3]
    assert replace(own, name="Other").friction == 3 and replace(own, friction=None) == firms[0]
    assert pickle.loads(pickle.dumps(firms)) == firms
    assert "friction" in {field.name for field in fields(Firm)}


def test_the_released_signatures_give_the_released_answers():
    from ghgoc_lite.paired_policy import nash_orders
    from ghgoc_lite.planner import Planner

    from ghgoc_lite import dynamics

    market = Market([Firm(25)] * 4, 2, credit_limit=0.75, periods=1, steps_per_period=2)
    fine, kept = dynamics.surrender(market, *torch.tensor([90.0, 100.0, 170.0]))
    assert (fine.item(), kept.item()) == (4250, 15)
    rates = nash_orders(market, torch.tensor([44.0]), torch.tensor([[50.0], [40.0]]))
    assert rates.flatten().tolist() == [3, -2]
    rules = dynamics.Rules(market)
    assert Planner(rules)(dynamics.start(rules, 1)).worth[0, 0].item() == pytest.approx(50, 1e-3)
