import multiprocessing
import os
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest
import torch

import ghgoc_lite as oc
from ghgoc_lite import storage, training
from ghgoc_lite.methods import METHODS, choose_method
from ghgoc_lite.runtime import RandomGenerator

FIRMS = (oc.Firm(5, 1, 40), oc.Firm(4, requirement_volatility=1))
MARKET = oc.Market(FIRMS, friction=2, impact=0.5, steps_per_period=3)
BLOCK, ITERATIONS = 5, 28  # in place of 100 between reports; the last block is a short one
HUGE = oc.LearnedSettings(width=512, depth=16)
PATIENCE = 300  # seconds to wait for a child process

SOLVERS = {
    name: type(method.solver(MARKET, method.settings(iterations=1), RandomGenerator(0)))
    for name, method in METHODS.items()
}
TINY = {"batch": 32, "width": 4, "depth": 1}
SMALL = {"rollouts": oc.RolloutSettings(trials=48, **TINY), "learned": oc.LearnedSettings(**TINY)}

pytestmark = pytest.mark.filterwarnings("ignore:(Training did not settle|No exact equilibrium)")
every_method = pytest.mark.parametrize("method", SOLVERS)
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def train(method, market=MARKET, **options):
    defaults = {"iterations": ITERATIONS, "device": "cpu", "progress": False}
    defaults["settings"] = SMALL.get(method)
    return oc.train(market, method=method, **defaults | options)


def assert_same(one, other):
    torch.testing.assert_close(one.policy.state_dict(), other.policy.state_dict(), rtol=0, atol=0)
    pd.testing.assert_frame_equal(one.history, other.history, check_exact=True)


def before_call(patch, owner, name, number, action):
    """Do `action`, with the call's arguments, just before that call of `owner.name`."""
    original, calls = getattr(owner, name), count(1)

    def wrapped(*arguments):
        if next(calls) == number:
            action(*arguments)
        return original(*arguments)

    patch.setattr(owner, name, wrapped)


def iterations_saved(path):
    history = storage.read(path, "checkpoint")[0]["history"]
    return history[-1][0] if history else 0


def press_ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True, scope="module")
def short_blocks_and_a_keyboard():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "REPORT_EVERY", BLOCK)
        patch.setattr(SOLVERS["rollouts"], "block", BLOCK)
        patch.setattr(training, "SAVE_EVERY", 1e9)
        yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="module")
def unstopped(short_blocks_and_a_keyboard):
    return {method: train(method) for method in SOLVERS}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.safetensors"


@every_method
def test_the_same_seed_gives_the_same_solution(method, unstopped):
    torch.rand(3)
    assert_same(train(method), unstopped[method])


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_another_seed_starts_the_networks_elsewhere(method):
    first, second = (train(method, seed=seed, iterations=1).history for seed in (0, 1))
    assert first["loss"][0] != second["loss"][0]


@every_method
def test_training_leaves_the_global_state_alone(method, path):
    def state():
        dice = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
        modes = torch.get_num_threads(), torch.is_grad_enabled(), signal.getsignal(signal.SIGINT)
        return dice, modes, torch.get_rng_state().tolist()

    with torch.no_grad():
        before = state()
        train(method, iterations=2, checkpoint=path)
        assert state() == before


@every_method
def test_a_row_of_the_history_is_the_mean_of_its_block(method, monkeypatch):
    iterate, reports = SOLVERS[method].iterate, []

    def noting(*arguments):
        reports.append(iterate(*arguments))
        return reports[-1]

    monkeypatch.setattr(SOLVERS[method], "iterate", noting)
    history = train(method).history
    each = pd.Series([report[0].item() for report in reports])
    assert history["iteration"].tolist() == [5, 10, 15, 20, 25, 28]
    assert history["loss"].tolist() == pytest.approx(each.groupby(each.index // 5).mean().tolist())


@every_method
def test_a_callback_gets_each_block_to_keep_and_changes_nothing(method, unstopped):
    seen = []
    assert_same(train(method, callback=seen.append), unstopped[method])
    assert [so_far.history["iteration"].iloc[-1] for so_far in seen] == [5, 10, 15, 20, 25, 28]
    assert_same(seen[-1], unstopped[method])
    first, last = (so_far.policy.state_dict() for so_far in (seen[0], seen[-1]))
    assert any(not torch.equal(first[name], last[name]) for name in first)
    assert repr(seen[0]).endswith("; 17% done)") and "done" not in repr(seen[-1])


def test_a_solver_may_choose_its_own_block(monkeypatch):
    monkeypatch.setattr(SOLVERS["paper"], "block", 3, raising=False)
    assert train("paper", iterations=7).history["iteration"].tolist() == [3, 6, 7]


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("planned", "'planned', 28 rounds of planning, with no networks"),
        ("learned", "'learned', 28 rounds of rollouts"),
        ("paper", "'paper', 28 iterations of Nash-DQN"),
    ],
)
def test_a_solution_says_which_solver_ran_and_so_does_its_file(method, words, unstopped, path):
    unstopped[method].save(path)
    assert repr(unstopped[method]) == repr(oc.load(path)) == f"Solution(2 firms, {words})"


@pytest.mark.parametrize(
    ("settings", "copies", "asked", "expected"),
    [
        (None, 4, None, "cpu"),
        (oc.PlannedSettings(), 100, None, "cpu"),
        (oc.PaperSettings(), 4, None, "cpu"),
        (oc.PaperSettings.published(4), 2, None, None),
        (oc.LearnedSettings(batch=256, width=32), 100, None, None),
        (oc.PlannedSettings(), 1, "cuda", "cuda"),
    ],
)
def test_only_large_products_take_a_gpu_by_default(settings, copies, asked, expected):
    market = replace(MARKET, firms=FIRMS * copies)
    _, settings, _ = choose_method(market, None, settings, None)
    assert training.device_for(market, settings, asked) == expected


def test_the_default_plans_and_says_so_and_settings_choose_their_own():
    default = train(None, iterations=1_000)
    assert (default.method, default.history["iteration"].iloc[-1]) == ("planned", 20)
    chosen = train(None, settings=oc.PaperSettings(width=4), iterations=2)
    assert (chosen.method, chosen.settings) == ("paper", oc.PaperSettings(iterations=2, width=4))


@pytest.mark.parametrize("progress", [True, False])
def test_a_progress_bar_shows_unless_it_is_switched_off(progress, capsys):
    train("paper", iterations=1, progress=progress)
    assert ("Training" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("dqn", {}, "method is 'dqn'"),
        ("paired", {}, "has gone: leave method out"),
        ("planned", {"settings": oc.PaperSettings()}, "give a PlannedSettings"),
        ("paper", {"warm_start": abs}, "With a warm_start, method is 'paper'"),
        (None, {"warm_start": 3}, "warm_start is 3"),
        (None, {"settings": {"iterations": 5}}, "PlannedSettings or .* or PaperSettings"),
        (None, {"market": FIRMS}, "give a Market"),
        (None, {"seed": -1}, "seed is -1"),
        (None, {"device": "abacus"}, "device is 'abacus'"),
        (None, {"callback": []}, r"callback is \[\]"),
        (None, {"checkpoint": True}, "path is True"),
        *[
            (method, {"iterations": n}, f"iterations is {n}")
            for method in METHODS
            for n in (0, 2.5)
        ],
    ],
)
def test_a_bad_argument_is_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        train(method, **options)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: oc.train(replace(MARKET, firms=FIRMS * 500)), "number of firms is 1,000"),
        (lambda: replace(MARKET, steps_per_period=10**9), "steps_per_period is 1000000000"),
        (lambda: oc.simulate(MARKET, abs, paths=10**10), "paths is 10000000000"),
        (lambda: oc.certify(MARKET, abs, paths=10**10), "paths is 10000000000"),
        (lambda: oc.PaperSettings(batch=10**10), "batch is 10000000000"),
        (lambda: train("paper", replace(MARKET, firms=FIRMS * 128)), "number of players is 256"),
        (
            lambda: train(None, oc.Market(map(oc.Firm, range(256)), 2), settings=HUGE),
            "GB",
        ),
    ],
)
def test_a_request_past_a_limit_is_refused_before_memory_is_taken(request_, message):
    class SmallTensorsOnly(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            assert not isinstance(result, torch.Tensor) or result.numel() < 10**6
            return result

    with SmallTensorsOnly(), pytest.raises(ValueError, match=message):
        request_()


def test_a_learning_rate_far_too_high_stops_the_run_with_a_remedy():
    with pytest.raises(FloatingPointError, match=r"iteration \d+\. Lower learning_rate.*1e\+12"):
        train("paper", settings=oc.PaperSettings(learning_rate=1e12))


@every_method
def test_a_ruined_run_names_the_iteration_and_keeps_its_last_good_checkpoint(
    method, path, monkeypatch
):
    def ruin(learner, *_):
        for weight in [*learner.parameters()] or [learner.policy.planner.forecast]:
            weight.data.fill_(torch.nan)

    monkeypatch.setattr(training, "SAVE_EVERY", -1)
    before_call(monkeypatch, SOLVERS[method], "iterate", 8, ruin)
    with pytest.raises(FloatingPointError, match=r"at iteration 8\."):
        train(method, checkpoint=path)
    assert iterations_saved(path) == 5


def child(method, path, moment, save_every, threads, pipe):
    """Train, and pause at `moment` until the parent has sent its signal."""

    def pause(*_):
        pipe.send("paused")
        pipe.recv()

    torch.set_num_threads(threads)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    training.REPORT_EVERY, training.SAVE_EVERY = BLOCK, save_every
    SOLVERS["rollouts"].block = BLOCK
    owner = os if moment[0] == "fsync" else SOLVERS[method]
    before_call(pytest.MonkeyPatch(), owner, *moment, pause)
    try:
        train(method, checkpoint=path)
    except KeyboardInterrupt:
        sys.exit(130)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("name", "moment", "saved"),
    [
        pytest.param("SIGKILL", ("fsync", 1), None, id="killed in the first write"),
        pytest.param("SIGKILL", ("iterate", 3), 0, id="killed in the first block"),
        pytest.param("SIGKILL", ("iterate", 13), 10, id="killed between writes"),
        pytest.param("SIGKILL", ("fsync", 5), 15, id="killed in a later write"),
        pytest.param("SIGINT", ("iterate", 13), 15, id="Ctrl-C with no write due"),
    ],
)
@pytest.mark.parametrize("method", ["planned", "rollouts", "paper"])
def test_a_process_stopped_at_any_moment_resumes_to_the_same_weights(
    method, name, moment, saved, path, unstopped, monkeypatch
):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([training.__name__, "pytest", "torch._dynamo"])  # import once
    ours, theirs = context.Pipe()
    save_every = -1 if name == "SIGKILL" else 1e9
    arguments = (method, path, moment, save_every, torch.get_num_threads(), theirs)
    process = context.Process(target=child, args=arguments, daemon=True)
    process.start()
    assert ours in multiprocessing.connection.wait([ours, process.sentinel], PATIENCE)
    os.kill(process.pid, getattr(signal, name))
    ours.send("go on")
    process.join(PATIENCE)
    assert process.exitcode == (-9 if name == "SIGKILL" else 130)
    assert (iterations_saved(path) if path.exists() else None) == saved

    resumed_at = []
    before_call(monkeypatch, SOLVERS[method], "iterate", 1, lambda _, i, __: resumed_at.append(i))
    assert_same(train(method, checkpoint=path), unstopped[method])
    assert resumed_at == [saved or 0]


@every_method
def test_a_second_ctrl_c_stops_at_once_and_saves_no_half_made_block(method, path, monkeypatch):
    for number in (7, 8):
        before_call(monkeypatch, SOLVERS[method], "iterate", number, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        train(method, checkpoint=path)
    assert iterations_saved(path) == 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_ctrl_c_during_the_last_write_is_not_lost(path, monkeypatch):
    before_call(monkeypatch, os, "fsync", 2, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        train("paper", iterations=2, checkpoint=path)
    assert iterations_saved(path) == 2


def test_a_run_with_a_checkpoint_works_off_the_main_thread(path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(train, "paper", iterations=2, checkpoint=path).result()
    assert iterations_saved(path) == 2


@every_method
def test_a_finished_checkpoint_gives_its_solution_with_no_more_training(method, path, monkeypatch):
    first = train(method, iterations=2, checkpoint=path)
    monkeypatch.setattr(SOLVERS[method], "iterate", None)
    assert_same(train(method, iterations=2, checkpoint=path), first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"market": replace(MARKET, friction=3)}, r"market\.friction is 2\.0, not 3\.0"),
        (
            {"market": replace(MARKET, firms=FIRMS[::-1])},
            r"market\.firms\[0\]\.requirement is 5\.0, not 4\.0",
        ),
        ({"iterations": 3}, r"settings\.iterations is 2, not 3"),
        ({"seed": 1}, "seed is 0, not 1"),
    ],
)
@every_method
def test_a_checkpoint_of_another_run_is_refused_and_untouched(method, change, message, path):
    market = train(method, iterations=2, checkpoint=path).market
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        train(method, **{"iterations": 2, "checkpoint": path} | change)
    other = "learned" if method == "paper" else "paper"
    with pytest.raises(ValueError, match=f"method is .*, not '{other}'"):
        train(other, market, iterations=2, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"", b"name,requirement\nAcme,25\n"])
def test_a_file_that_is_no_checkpoint_is_never_overwritten(content, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a safetensors file"):
        train("paper", checkpoint=path)
    assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_fails_before_any_training(path, monkeypatch):
    path.touch()
    monkeypatch.setattr(SOLVERS["paper"], "iterate", None)
    with pytest.raises(OSError, match=path.name):
        train("paper", checkpoint=path / "inside")


def test_the_settings_of_paired_trials_name_the_step_to_take():
    with pytest.raises(AttributeError, match="leave method out"):
        oc.PairedSettings()


AUCTION = replace(MARKET, pricing="clearing")


@pytest.fixture
def gains(monkeypatch):
    """Each method's gain in dollars, against a tolerance of 1, in place of a certificate."""
    found = {}

    def certify(market, policy, *_, **__):
        method = "learned" if list(policy.parameters()) else "planned"
        return pd.DataFrame({"gain": [found[method]], "tolerance": 1})

    monkeypatch.setattr(training, "certify", certify)
    return found


def test_in_an_uncertain_auction_the_default_learns_only_if_the_plan_misses(gains, monkeypatch):
    gains["planned"] = 0.9
    monkeypatch.setattr(SOLVERS["learned"], "iterate", None)
    assert train(None, AUCTION).method == "planned"
    with pytest.raises(ValueError, match="does not cover an auction.*leave method out"):
        train("planned", AUCTION)


@pytest.mark.parametrize(("learned", "winner"), [(2, "learned"), (4, "planned")])
def test_it_then_keeps_the_smaller_gain_warns_of_a_miss_and_resumes(
    learned, winner, gains, path, monkeypatch
):
    gains.update(planned=3, learned=learned)
    with pytest.warns(UserWarning, match=rf"still gain about \${min(learned, 3)}.00"):
        first = train(None, AUCTION, iterations=2, checkpoint=path)
        monkeypatch.setattr(SOLVERS["learned"], "iterate", None)
        assert_same(train(None, AUCTION, iterations=2, checkpoint=path), first)
    assert (first.method, oc.load(path).method) == (winner, "learned")


def test_a_market_that_could_not_be_certified_is_refused_before_it_is_planned(monkeypatch):
    monkeypatch.setattr(SOLVERS["planned"], "iterate", None)
    market = replace(AUCTION, firms=FIRMS * 50, steps_per_period=1_500)
    for tool in oc.train, lambda market: oc.sweep({"": market}, paths=1):
        with pytest.raises(ValueError, match="firms times steps"):
            tool(market)


def test_a_warm_start_from_a_solution_never_ends_worse_than_it(gains, unstopped, path):
    plan = unstopped["planned"]
    gains.update(planned=0.1, learned=0.5)
    kept = train(None, replace(MARKET, first_year=2030), iterations=1, warm_start=plan.policy)
    kept.save(path)
    assert_same(oc.load(path), plan)
    gains["learned"] = 0.05
    assert train(None, iterations=1, warm_start=plan.policy).method == "learned"


def test_a_checkpoint_knows_its_warm_start(path):
    def buying(rate):
        return lambda states: torch.tensor([rate, 0.0]).expand(len(states), 2, 2)

    first = train("learned", iterations=1, warm_start=buying(1), checkpoint=path)
    assert_same(train("learned", iterations=1, warm_start=buying(1), checkpoint=path), first)
    for other in buying(2), None:
        with pytest.raises(ValueError, match="its warm_start is"):
            train("learned", iterations=1, warm_start=other, checkpoint=path)


@needs_a_gpu
@every_method
def test_a_gpus_global_random_state_is_left_alone(method):
    before = torch.cuda.get_rng_state()
    solution = train(method, device="cuda")
    assert solution.policy.device.type == "cuda"
    assert oc.simulate(MARKET, solution.policy, 100).pnl.isfinite().all()
    assert torch.equal(torch.cuda.get_rng_state(), before)


@needs_a_gpu
@pytest.mark.parametrize(("here", "there"), [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")])
@every_method
def test_a_run_stopped_on_one_device_goes_on_on_another(method, here, there, path, monkeypatch):
    before_call(monkeypatch, SOLVERS[method], "iterate", 13, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        train(method, device=here, checkpoint=path)
    kept = storage.read(path, "checkpoint")[0]["history"]
    history = train(method, device=there, checkpoint=path).history
    assert history[:3].to_numpy().tolist() == kept
    assert history["iteration"].iloc[-1] == ITERATIONS
