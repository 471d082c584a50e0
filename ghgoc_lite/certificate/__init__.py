"""The certificate: how many dollars could each player still gain by deviating from a policy?

`judges` finds each player's best responses, and `scoring` measures them on fresh paths. A market's
come from `grid` and `search`, a game's from `scan`, and either's from the learner.
"""

from collections.abc import Sequence
from typing import cast

import pandas as pd
import torch
from tqdm import tqdm

from .. import checks, rollouts
from ..game import Game, GamePolicy
from ..market import Market
from ..play import Policy
from ..runtime import Device, one_thread, torch_defaults
from .judges import GameJudge, Judge, MarketJudge, Request, check_request


def certify(
    market: Market | Game,
    policy: Policy | GamePolicy,
    seed: int = 0,
    *,
    paths: int | None = None,
    tolerance: float | None = None,
    repliers: Sequence[str] | None = None,
    effort: float = 1.0,
    device: Device | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate what each player could gain by deviating from `policy`.

    `gain` is a lower bound on the deviation gain (9.1): a response that was found earns it, on
    paths that it was not fitted to, and `best_response` returns that response. Play is judged from
    the opening state, so a threat that is never carried out passes, even an empty one.

    A `Market` has three best responses. "grid" is backward induction against a forecast of the
    rivals, and is blind to their reactions. "search" starts from the best so far, and goes forwards
    through the true game. It also gives `upper`, an estimate of the gain from above, which can be
    loose. "learner" is trained in the true game, and is slow. The search has a budget of
    1,200 / (steps * (1 + firms / 32)) firms, times any `effort` above 1. Those with most at stake
    come first, and the verdict of any other says that it was left out.

    In a `Game`, each step's whole range of actions is scanned, and a response is trained from what
    that finds. Both see only what their player observes. A gain is the rise in the player's
    certainty equivalent, and there is no upper estimate. Members of a class share a response if
    they start alike and the policy treats them alike. An amount past its bounds is refused on the
    policy's own paths, and taken as the bound in a state that only a deviation leads to.

    Args:
        market: A `Market`, or any `Game`.
        policy: Any policy for it, trained or written by hand.
        seed: Fixes the paths to which the responses are fitted, and the others that score them.
        paths: Those that score each response. For a `Market`, 4,096 for up to four firms, and
            fewer for more. For a `Game`, about a million over steps * players, and fewer if
            chance plays no part.
        tolerance: Dollars that a player may gain. By default, a tenth of what a slip of its own
            would cost it, (9.5). A slip gets its amounts wrong by a third, or by as little as a
            tenth in a `Game` of few steps. The floor is a hundredth of the median player's
            tolerance, and a tenth of a cent unless a game's rewards are themselves under a dollar.
        repliers: For a `Market`, any of "grid", "learner" and "search". The grid alone is quickest.
            By default the grid and the search, and in an auction with chance the learner too, for
            each firm that the grid has not already failed.
        effort: Multiplies the rounds for which a response is trained, and the states that the
            search, the upper estimate and the scan try.
        device: By default a trained policy's own, and the CPU for any other.
        progress: Whether to show progress bars.

    Returns:
        A row for each player, in dollars: the `gain` and its `standard_error`, the `tolerance` and
        a `verdict`. A `Market` also has `grid_gain`, `learner_gain`, `search_gain`, `upper` and
        `upper_standard_error`. What was not computed, or cannot be, is NaN. A verdict opens with
        "within tolerance", "too close to call" or "no equilibrium", by the gain and two standard
        errors. It then says whether it rests on one side or both, how rare an event the paths may
        have missed, and what was left out.
    """
    request = Request(seed, paths, tolerance, repliers, effort, device, progress)
    with one_thread(), torch_defaults(), torch.no_grad():
        judge = _judge(market, policy, request)
        players = tqdm(judge.order, "Certifying", disable=not progress, leave=False)
        rows = {player: judge.examine(player).row() for player in players}
    index = pd.Index(market.names, name="firm" if isinstance(market, Market) else "player")
    return pd.DataFrame([rows[player] for player in range(len(index))], index=index)


def best_response(
    game: Market | Game,
    policy: Policy | GamePolicy,
    player: int | str,
    seed: int = 0,
    *,
    paths: int | None = None,
    tolerance: float | None = None,
    repliers: Sequence[str] | None = None,
    effort: float = 1.0,
    device: Device | None = None,
    progress: bool = True,
) -> Policy | GamePolicy:
    """The policy in which `player` alone plays the deviation that `certify` scored.

    To check a certificate, `simulate` this and `policy` with one seed: the player's mean P&L rises
    by its gain, apart from sampling error. Where no deviation pays, this is `policy` itself.

    `player` is a name, or a position counted from 0. The other arguments are those of `certify`,
    whose work this repeats. For a `Market`, that includes the firms that have more at stake.
    """
    request = Request(seed, paths, tolerance, repliers, effort, device, progress)
    checks.instance("game", game, Market, Game)
    if isinstance(player, str):
        checks.choice("player", player, game.names)
        player = game.names.index(player)
    player = checks.whole("player", player, 0, len(game.names) - 1)
    with one_thread(), torch_defaults(), torch.no_grad():
        judge = _judge(game, policy, request)
        if isinstance(game, Market):  # its searches share a budget and a generator
            for earlier in judge.order[: judge.order.index(player)]:
                judge.examine(earlier)
        finding = judge.examine(player)
    if not finding.gain.mean > 0:
        return policy
    deviation = judge.deviation(finding.response, player)
    deviation.device = judge.device  # where `simulate` will play it
    return cast(Policy | GamePolicy, deviation)


def _judge(game: Market | Game, policy: object, request: Request) -> Judge:
    checks.instance("market", game, Market, Game)
    checks.whole("seed", request.seed, 0, checks.MAX_SEED)
    checks.number("effort", request.effort, 0, 1000, above=True)
    if request.tolerance is not None:
        checks.number("tolerance", request.tolerance)
    if isinstance(game, Market):
        return MarketJudge(game, policy, request)
    return GameJudge(game, policy, request)


def check_certifiable(game: Market | Game, effort: float, device: Device | None = None) -> None:
    """Refuse now what `certify` would refuse as too large, so that no training is wasted."""
    if isinstance(game, Market):
        check_request(game, None, ("grid", "search"), effort)
    else:
        rollouts.check_size(game, rollouts.RolloutSettings(), device or "cpu")
