"""The tree, against a programme that follows each firm and shares no code with it."""

from collections import defaultdict
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from test_competitive import markets

from ghgoc_lite import Firm, Market, Project, Scenario, competitive
from ghgoc_lite.competition import search

quick = settings(derandomize=True, deadline=None, max_examples=25)
pytestmark = pytest.mark.filterwarnings("ignore:price_floor is above the penalty")


@st.composite
def cases(draw):
    """Up to four scenarios, each of which leaves an earlier one in some year; and some projects."""
    futures = [draw(markets())]
    years = st.integers(1, futures[0].periods)
    for _ in range(draw(st.integers(0, 3))):
        old, year = draw(st.sampled_from(futures)), draw(years)

        def changed(values, year=year):
            factor = draw(st.sampled_from([0.5, 1, 0]))
            return np.r_[values[:year], factor * np.array(values[year:])]

        rows = zip(old.firms, old.requirements, old.grants, strict=True)
        new = replace(
            old,
            firms=[replace(f, requirement=changed(r), free_credits=changed(g)) for f, r, g in rows],
            penalty=changed(old.penalties),
            credit_limit=changed(old.credit_limits),
            price_floor=changed(old.price_floors),
            terminal_price=draw(st.sampled_from([old.terminal_price, 0])),
        )
        futures.insert(draw(st.integers(0, 1)), new)
    odds = np.array([draw(st.sampled_from([1, 3])) for _ in futures])
    scenarios = [
        Scenario(market, chance, f"s{i}", draw(st.sampled_from([None, None, draw(years)])))
        for i, (market, chance) in enumerate(zip(futures, odds / odds.sum(), strict=True))
    ]

    def project(firm, capacity, cost, kind, *rest):
        return Project(firm, capacity, cost - 15 * (kind == "abatement"), kind, *rest)

    projects = st.builds(
        project,
        st.sampled_from(futures[0].names),
        st.sampled_from([30, 10, 80]),
        st.sampled_from([10, 35, 0, 60]),
        st.sampled_from(["offset", "abatement"]),
        st.sampled_from([60, 0, 15, 120]),
        st.sampled_from([None, 2, 1]),
        st.none() | years,
    )
    return scenarios, draw(st.lists(projects, min_size=1, max_size=5))


def history(scenario, t):
    """All that firms know in year t. A decision is a function of it."""
    m = scenario.market
    schedules = m.penalties, m.credit_limits, m.price_floors, *m.requirements, *m.grants
    told = scenario.revealed is not None and scenario.revealed <= m.years[t]
    end = m.terminal_price if t == m.periods - 1 else None
    return *(values[: t + 1] for values in schedules), end, scenario.name if told else None


def least_cost(scenarios, projects, firms, prices=None):
    """The firms trade with each other or, given each scenario's `prices`, with the market."""
    cost, rows, fines = (
        defaultdict(float),
        {},
        0,
    )  # a row is its entries, which sum to at most a bound
    for scenario in scenarios:
        m = scenario.market
        known = [history(scenario, t) for t in range(m.periods)]
        for t, now in enumerate(known):
            weight = scenario.probability * (1 + m.discount_rate) ** -(t + 1)
            for i in firms:
                firm, owes, penalty = m.firms[i], m.requirements[i][t], m.penalties[t]
                own = [p for p in projects if p.firm == m.names[i]]
                if firm.project_size:
                    own.append(
                        Project("", firm.project_size, firm.project_cost / firm.project_size)
                    )
                fines += weight * owes * penalty
                limit, cuts, made = {}, {}, {}
                for j, p in enumerate(own):
                    run = "run", i, j, now
                    first = max((p.first_year or 1) - 1, t + 1 - (p.life or 99))
                    standing = [("build", i, j, then) for then in known[first : t + 1]]
                    rows["cap", run] = dict.fromkeys(standing, 1), p.capacity
                    rows[run] = dict.fromkeys(standing, -1) | {run: 1}, 0
                    cost["build", i, j, now] += weight * p.capital
                    cost[run] += weight * (p.cost - penalty * (p.kind == "abatement"))
                    if p.kind == "abatement":
                        limit[run], cuts[run] = m.credit_limits[t], 1
                    else:
                        made[run] = -1
                for v in range(t + 2):
                    born, life = max(v - 1, 0), (m.credit_life if v else m.stock_life) or 99
                    last = born + (life if m.banking else 1) - 1
                    if t > last:
                        continue
                    use, floor, keep, buy, sell = ((x, i, v, now) for x in range(5))
                    row = {use: 1, floor: 1, keep: 1, buy: -1, sell: 1}
                    row |= {(2, i, v, known[t - 1]): -1} if t > born else made if v else {}
                    given = (m.grants[i][t] if v else firm.opening_stock) if t == born else 0
                    rows["balance", i, v, now] = row, given
                    limit[use] = 1
                    cost[use] -= weight * penalty
                    cost[floor] -= weight * m.price_floors[t]
                    cost[keep] -= weight * m.terminal_price * (last > t == m.periods - 1)
                    price = 0 if prices is None else prices[scenario.name][t, v]
                    cost[buy] += weight * price
                    cost[sell] -= weight * price
                    if prices is None:
                        rows.setdefault(("clear", v, now), ({}, 0))[0].update({buy: 1, sell: -1})
                rows["limit", i, now] = limit, m.credit_limits[t] * owes
                rows["cuts", i, now] = cuts, owes
    column = {unknown: k for k, unknown in enumerate(cost)}
    matrix = sparse.dok_array((len(rows), len(cost)))
    for k, (entries, _) in enumerate(rows.values()):
        for unknown, entry in entries.items():
            matrix[k, column[unknown]] = entry
    found = linprog([*cost.values()], matrix, [bound for _, bound in rows.values()])
    return found.fun + fines if found.success else np.nan


def check_equilibrium(scenarios, projects):
    result = competitive(scenarios, projects)
    everyone = range(len(result.market.firms))
    assert result.cost == pytest.approx(least_cost(scenarios, projects, everyone), abs=1e-6)
    assert result.pnl.sum() == pytest.approx(-result.cost, abs=1e-6)
    prices = {name: result[name].vintage_prices.to_numpy() for name in result}
    for i, pnl in enumerate(result.pnl):
        assert pnl == pytest.approx(-least_cost(scenarios, projects, [i], prices), abs=1e-6)
    return result


@quick
@given(cases())
def test_the_cost_is_the_least_and_no_firm_can_do_better_at_the_prices(case):
    check_equilibrium(*case)


@quick
@given(cases())
def test_each_scenarios_ledger_balances_and_uses_nothing_that_is_not_yet_known(case):
    result, seen = competitive(*case), {}
    for scenario in case[0]:
        future, market = result[scenario.name], scenario.market
        ledger = future.ledger()
        came = ledger.eval("opening_stock + granted + generated + bought")
        went = ledger.eval("surrendered + sold_at_floor + expired + closing_stock")
        np.testing.assert_allclose(came, went, atol=1e-9)
        np.testing.assert_allclose(future.yearly()[["bought", "purchases"]], 0, atol=1e-8)
        assert ledger["pnl"].sum() == pytest.approx(-future.cost, abs=1e-6)
        limit = np.tile(market.credit_limits, len(market.firms))
        assert (ledger["surrendered"] <= limit * ledger.eval("requirement - abated") + 1e-9).all()
        for t, (_, rows) in enumerate(ledger.groupby("year")):
            assert rows.equals(seen.setdefault(history(scenario, t), rows))


@settings(quick, max_examples=10)
@given(cases())
def test_the_search_finds_what_the_whole_programme_does(case):
    whole = competitive(*case)
    with patch.object(search, "IN_DOUBT", 0):
        searched = competitive(*case)
    assert searched.cost == pytest.approx(whole.cost, abs=1e-6)
    ends = ["lowest", "highest"]
    np.testing.assert_allclose(searched.prices[ends], whole.prices[ends], atol=1e-8)


def test_the_search_mends_a_poor_guess_among_many_projects(monkeypatch):
    monkeypatch.setattr(search, "IN_DOUBT", 0)
    monkeypatch.setattr(search, "FIRST_STEP", 0.001)
    rng = np.random.default_rng(0)
    market = Market([Firm(100), Firm(300)], periods=5, steps_per_period=1, credit_life=2)
    scenarios = [
        Scenario(replace(market, penalty=[90, *rng.uniform(20, 170, 4)]), 0.25, name)
        for name in "abcd"
    ]
    projects = [
        Project("Firm 2", *rng.uniform(1, 30, 2), kind, rng.uniform(0, 150), rng.integers(1, 6))
        for kind in ["offset", "offset", "abatement"] * 12
    ]
    assert 0 < (check_equilibrium(scenarios, projects).projects["built"] > 0).mean() < 1


def test_the_search_follows_abatement_that_exceeds_a_requirement_in_some_years(monkeypatch):
    monkeypatch.setattr(search, "IN_DOUBT", 0)
    firm = Firm((50, 100, 50, 100))
    market = Market([firm], periods=4, steps_per_period=1, penalty=(90, 5, 5, 90))
    projects = [Project("Firm 1", 40, 10, "abatement", capital) for capital in (0, 30)]
    result = check_equilibrium([Scenario(market, name="certain")], projects)
    assert result.yearly()["abated"].tolist() == [50, 0, 0, 80]


def test_the_search_replaces_projects_of_any_life(monkeypatch):
    monkeypatch.setattr(search, "IN_DOUBT", 0)
    penalty = np.random.default_rng(0).uniform(5, 170, 50)
    market = Market([Firm(100)], periods=50, penalty=penalty, banking=False, discount_rate=0.02)
    lives = 1, 7, 8, 15, 16, 32, 50
    projects = [Project("Firm 1", 16, 10, capital=25 * life, life=life) for life in lives]
    built = check_equilibrium([Scenario(market, name="certain")], projects).projects["built"]
    assert (built.iloc[1:-2] > 16).all()
