import json
import shutil

import pandas as pd
import pytest
import torch
from make_fixtures import FOLDER, HALF, MARKET, RUNS, SETTINGS, STATES, SWEEP, probe

import ghgoc_lite as oc
from ghgoc_lite.files.storage import VERSION

TOLERANCE = 2e-3


@pytest.mark.parametrize("method", SETTINGS)
@pytest.mark.parametrize("version", [1])
def test_what_each_format_version_saved_still_opens_and_acts_as_it_did(version, method, tmp_path):
    stem = FOLDER / f"v{version}_{method}"
    actions = torch.tensor(json.loads(stem.with_suffix(".json").read_text()))
    checkpoint = shutil.copy(stem.with_suffix(".checkpoint"), tmp_path)
    resumed = oc.train(MARKET, settings=SETTINGS[method], device="cpu", checkpoint=checkpoint)
    for solution in oc.load(stem.with_suffix(".safetensors")), resumed:
        assert (solution.market, solution.settings) == (MARKET, SETTINGS[method])
        assert solution.history["iteration"].tolist() == [100]
        torch.testing.assert_close(solution.policy(STATES), actions, atol=1e-3, rtol=0)


def assert_acts_as_recorded(policy, path, atol):
    torch.testing.assert_close(
        policy(probe()), torch.tensor(json.loads(path.read_text())), atol=atol, rtol=0
    )


@pytest.mark.parametrize("name", RUNS)
def test_a_solution_of_version_1_acts_as_it_did_on_every_step(name):
    solution = oc.load(FOLDER / "v1" / f"{name}.safetensors")
    assert (solution.market, solution.settings) == RUNS[name]
    assert_acts_as_recorded(solution.policy, FOLDER / "v1" / f"{name}.json", atol=TOLERANCE)


@pytest.mark.parametrize("feature", range(19))
def test_the_fixtures_would_notice_the_loss_of_any_one_input_to_the_networks(feature):
    changes = []
    for name in "bridge", "uncertain_auction":
        policy = oc.load(FOLDER / "v1" / f"{name}.safetensors").policy
        before = policy(probe())
        policy.network.weights[0][..., feature] = 0
        changes.append((policy(probe()) - before).abs().max())
    assert max(changes) > 5 * TOLERANCE


@pytest.mark.parametrize("name", RUNS)
def test_a_half_done_checkpoint_of_version_1_ends_where_the_release_ended(name, tmp_path):
    market, settings = RUNS[name]
    checkpoint = shutil.copy(FOLDER / "v1" / f"{name}.checkpoint", tmp_path)
    solution = oc.train(market, settings=settings, device="cpu", checkpoint=checkpoint)
    assert solution.history["iteration"].tolist() == [HALF, settings.iterations]
    # Sixty iterations magnify the differences in rounding between processors.
    assert_acts_as_recorded(solution.policy, FOLDER / "v1" / f"{name}.resumed.json", atol=0.05)


@pytest.mark.parametrize("name", RUNS)
def test_a_sweep_folder_of_version_1_gives_its_rows_with_no_training(name, tmp_path, monkeypatch):
    market, settings = RUNS[name]
    folder = shutil.copytree(FOLDER / "v1" / "sweep", tmp_path / "sweep")
    monkeypatch.setattr("ghgoc_lite.sweeps.train", None)
    table = oc.sweep({name: market}, settings=settings, folder=folder, **SWEEP)
    kept = pd.read_csv(FOLDER / "v1" / f"{name}.sweep.csv")
    pd.testing.assert_frame_equal(table.drop(columns="error"), kept.drop(columns="error"))
