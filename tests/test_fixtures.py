"""Every file in fixtures/ was written by a release's own code, and must open as it was saved."""

import json
import shutil
from dataclasses import asdict

import pandas as pd
import pytest
import safetensors
import torch
from make_fixtures import FOLDER, MARKET, SWEEP, probe
from saved_games import AVERSE, NEUTRAL, PRIVATE

import ghgoc_lite as oc
from ghgoc_lite import old_formats, storage, sweeps
from ghgoc_lite.dynamics import MarketTensors

pytestmark = pytest.mark.filterwarnings(
    "ignore:Training did not settle", "ignore:choices is 2", "ignore:No exact equilibrium"
)
TOLERANCE = 2e-3
GAMES = {
    "rollouts/game": AVERSE,
    "b2a51d6/papers_algorithm_on_a_game": NEUTRAL,
    "v3/rollouts_private": PRIVATE,
}
FIRST_STATES = torch.tensor([[0, 50, 0, 2], [2 / 3, 47, 3, 4], [4 / 3, 55, 6, 1]])


def named(pattern):
    return sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.rglob(pattern))


def header(name):
    """A file's record and version, read without the module."""
    with safetensors.safe_open(FOLDER / name, "pt") as file:
        return json.loads(file.metadata()["record"]), int(file.metadata()["version"])


def has_gone(name):
    """Format 2's default counts as the planner, wherever it trained no networks."""
    record, version = header(name)
    planned = version == 2 and name.partition("/")[2].startswith("bridge.")
    return version < 3 and record["method"] in ("paired", "learned") and not planned


def is_finished(name):
    record, _ = header(name)
    return record["history"][-1][0] == record["settings"]["iterations"]


SOLUTIONS, CHECKPOINTS = named("*.safetensors"), named("*.checkpoint")
GONE = [name for name in CHECKPOINTS if has_gone(name)]
STAYING = [name for name in CHECKPOINTS if name not in GONE]
SWEEPS = named("sweep")


def stem(name):
    return name.partition(".")[0]


def load(name, path=None):
    return oc.load(path or FOLDER / name, game=GAMES.get(stem(name)))


def assert_acts_as_recorded(solution, name, suffix=".json", atol=TOLERANCE):
    recorded = torch.tensor(json.loads((FOLDER / (stem(name) + suffix)).read_text()))
    if name.startswith("rollouts/"):
        found = oc.simulate(solution.market, solution.policy, paths=4).pnl.flatten().float()
        torch.testing.assert_close(found, recorded, atol=0, rtol=atol / 2)
    else:
        found = solution.policy(FIRST_STATES) if name.startswith("v1_") else probe(solution)
        torch.testing.assert_close(found, recorded, atol=atol, rtol=0)


def assert_holds(saved, found):
    """All that a file says is in `found`, which may also have newer fields."""
    if isinstance(saved, dict):
        for name, value in saved.items():
            assert_holds(value, found[name])
    elif isinstance(saved, list):
        for value, other in zip(saved, found, strict=True):
            assert_holds(value, other)
    else:
        assert saved == found


def test_no_fixture_is_missing():
    assert (len(SOLUTIONS), len(GONE), len(STAYING), len(SWEEPS)) == (31, 16, 20, 5)


@pytest.mark.parametrize("name", SOLUTIONS + CHECKPOINTS)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    record, _ = header(name)
    solution = load(name)
    solution.save(tmp_path / "again")
    again = load(name, tmp_path / "again")
    for opened in solution, again:
        assert (opened.method, opened.seed) == (record["method"], record["seed"])
        assert_holds(record["settings"], asdict(opened.settings))
        if "market" in record:
            assert_holds(record["market"], asdict(opened.market))
        if name in SOLUTIONS:
            assert opened.history.to_dict("list") == record["history"]
        else:  # its rows have no names, so they take those of the same run's solution
            assert opened.history.to_numpy().tolist() == record["history"]
            assert list(opened.history) == list(header(stem(name) + ".safetensors")[0]["history"])
    assert torch.equal(probe(solution), probe(again))


@pytest.mark.parametrize("name", SOLUTIONS + [name for name in CHECKPOINTS if is_finished(name)])
def test_a_finished_run_acts_as_it_did(name):
    assert_acts_as_recorded(load(name), name)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("v1/bridge", "120 iterations of format 1's paired method"),
        ("v2/bridge", "20 rounds of planning, with no networks"),
        ("v2/guided_auction", "120 iterations of paired trials, from a plan"),
        ("v2/learned_auction", "120 iterations of paired trials"),
    ],
)
def test_an_old_solution_says_what_ran(name, solver):
    assert load(f"{name}.safetensors").solver == solver


@pytest.mark.parametrize(
    "names",
    [
        ["v1/bridge", "v1/uncertain_auction"],
        ["v2/learned_bridge"],
        ["v2/learned_auction"],
        ["v2/guided_auction"],
    ],
)
def test_the_fixtures_would_notice_the_loss_of_any_one_input_to_the_networks(names):
    effects = {name: [] for name in names}
    for name in names:
        solution = load(f"{name}.safetensors")
        first_layer = next(solution.policy.parameters())
        before, kept = probe(solution), first_layer.clone()
        for column in range(first_layer.shape[-1]):
            first_layer[..., column] = 0
            effects[name].append((probe(solution) - before).abs().max().item())
            first_layer.copy_(kept)
    assert pd.DataFrame(effects).max(axis=1).min() > 5 * TOLERANCE


def take_surprises_in_full(monkeypatch):
    """The runs in v2/ were trained with no credit limit on a surprise in emissions."""
    prepare = MarketTensors.__init__

    def as_then(tensors, *arguments, **options):
        prepare(tensors, *arguments, **options)
        tensors.credit_limit = torch.ones_like(tensors.credit_limit)
        tensors.credit_volatility = tensors.requirement_volatility * tensors.credit_limit

    monkeypatch.setattr(MarketTensors, "__init__", as_then)


@pytest.mark.parametrize("name", STAYING)
def test_a_checkpoint_of_a_solver_that_stays_ends_where_an_unstopped_run_ended(
    name, tmp_path, monkeypatch
):
    if name == "v2/planned_rules.checkpoint":
        take_surprises_in_full(monkeypatch)
    so_far = load(name)
    settings = None if so_far.method == "paired" else so_far.settings
    options = {"settings": settings, "checkpoint": shutil.copy(FOLDER / name, tmp_path)}
    solution = oc.train(so_far.market, progress=False, **options)
    assert solution.history["iteration"].iloc[-1] == solution.settings.iterations
    assert solution.history["loss"][0] == so_far.history["loss"][0]
    # Many iterations magnify the differences in rounding between processors.
    if name.startswith("rollouts/"):  # the learner has changed, but goes on from the same networks
        assert not torch.equal(probe(solution), probe(so_far))
        learned, before = (next(each.policy.parameters()) for each in (solution, so_far))
        assert (learned - before).norm() < before.norm() / 2
    else:
        assert_acts_as_recorded(solution, name, atol=TOLERANCE if is_finished(name) else 0.05)
    again = oc.train(so_far.market, progress=False, **options)
    assert torch.equal(probe(again), probe(solution))


def test_a_default_run_that_only_planned_goes_on_from_the_rounds_that_it_had_played(tmp_path):
    # Its 20 rounds were spread over 120 iterations, and it stopped after 60.
    checkpoint = shutil.copy(FOLDER / "v2" / "bridge.checkpoint", tmp_path)
    solution = oc.train(MARKET, checkpoint=checkpoint, progress=False)
    assert (solution.method, solution.settings) == ("planned", oc.PlannedSettings())
    assert solution.history["iteration"].tolist() == [10, 20]


@pytest.mark.parametrize(
    ("iterations", "done", "rounds"),
    [(1_000, [100, 200], [2, 4]), (4_000, [100, 200, 300], [1, 2]), (7, [7], [20]), (7, [], [])],
)
def test_pretended_iterations_become_rounds(iterations, done, rounds):
    record, version = header("v2/bridge.checkpoint")
    record["settings"]["iterations"] = iterations
    record["history"] = [[number, 0.5, 0, 0, 0] for number in done]
    upgraded, _ = old_formats.upgrade(record, {}, version)
    assert upgraded["history"] == [[number, 0.5] for number in rounds]


@pytest.mark.parametrize("name", GONE)
def test_a_checkpoint_of_a_solver_that_has_gone_is_left_alone_with_the_way_forward(name, tmp_path):
    checkpoint = tmp_path / "run"
    shutil.copy(FOLDER / name, checkpoint)
    with pytest.raises(ValueError, match=r"has gone.*load\(path\).*warm_start"):
        oc.train(load(name).market, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == (FOLDER / name).read_bytes()


@pytest.mark.parametrize("name", ["v1/bridge", "v2/guided_auction", "v2/learned_bridge"])
def test_such_a_checkpoint_serves_as_a_warm_start(name, tmp_path):
    old, learned = load(f"{name}.checkpoint"), []
    before = probe(old)
    settings = oc.LearnedSettings(iterations=1, width=8, depth=1)
    options = {"settings": settings, "progress": False, "callback": learned.append}
    solution = oc.train(old.market, warm_start=old.policy, **options)
    oc.train(old.market, **options)
    warm, cold = ((probe(each) - before).abs().mean() for each in learned)
    assert warm < cold and torch.equal(probe(old), before)
    solution.save(tmp_path / "better")  # which may be the old policy
    assert torch.equal(probe(oc.load(tmp_path / "better")), probe(solution))


@pytest.mark.parametrize("name", ["v1/bridge", "v2/guided_auction", "v2/learned_bridge"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"width": 10**6}, "far larger networks"),
        ({"depth": 10**6}, "far larger networks"),
        ({"width": 5}, "has no tensor"),
        ({"width": -4}, "width is -4"),
    ],
)
def test_settings_that_do_not_fit_the_weights_are_refused(name, change, message, tmp_path):
    record, tensors, version, kind = storage.read(FOLDER / f"{name}.safetensors")
    record["settings"] |= change
    storage.write(tmp_path / "odd", kind, record, tensors, version)
    with pytest.raises(ValueError, match=message):
        oc.load(tmp_path / "odd")


@pytest.mark.parametrize("name", SWEEPS)
def test_read_sweep_gives_every_row_that_a_release_printed(name):
    tables = [pd.read_csv(path) for path in (FOLDER / name).parent.glob("*.sweep.csv")]
    printed = pd.concat(tables).drop(columns="scenario").dropna(axis=1, how="all")
    found = oc.read_sweep(FOLDER / name)[printed.columns]
    printed, found = (each.sort_values("total_pnl", ignore_index=True) for each in (printed, found))
    pd.testing.assert_frame_equal(found, printed)


@pytest.mark.parametrize("name", ["v1", "v2", "fac4ee5"])
def test_sweep_reuses_no_row_that_another_certificate_made_and_keeps_them_all(
    name, tmp_path, monkeypatch
):
    folder = shutil.copytree(FOLDER / name / "sweep", tmp_path / "sweep")
    before = oc.read_sweep(folder)
    settings = oc.PaperSettings(**before.set_index("method")["settings"]["paper"])
    monkeypatch.setattr(sweeps, "train", None)
    with pytest.warns(UserWarning, match="1 of 1 runs failed"):
        oc.sweep({"again": MARKET}, settings=settings, folder=folder, **SWEEP)
    pd.testing.assert_frame_equal(oc.read_sweep(folder), before)


def test_a_long_game_goes_on_for_the_rounds_to_which_its_release_defaulted(tmp_path, monkeypatch):
    def step(t, state, amounts, choices, shocks):
        return -((amounts[..., 0] - 0.3) ** 2), state + 0.01

    def stop(solution):
        raise InterruptedError(solution.settings.iterations, solution.history["iteration"].tolist())

    # Format 2 wrote the file at its default settings, and was stopped after 20 of its 150 rounds.
    path = shutil.copy(FOLDER / "v2_long_game.stopped", tmp_path)
    game = oc.Game(step, [0], 1, 60, {"x": (0, 1)})
    with pytest.raises(ValueError, match="iterations is 150, not 40"):
        oc.train(game, iterations=40, checkpoint=path)
    monkeypatch.setattr("ghgoc_lite.training.SAVE_EVERY", -1)
    for done in [10, 20, 30], [10, 20, 30, 40]:  # the second time, the file is of today's format
        with pytest.raises(InterruptedError) as stopped:
            oc.train(game, checkpoint=path, callback=stop, progress=False)
        assert stopped.value.args == (150, done)
