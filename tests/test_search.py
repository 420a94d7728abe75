"""The one search, for our methods and for a `Tunable`."""

import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import qboost_jax as qb
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.boosts.uniform import uniform_tuned
from qboost_jax.learning import scenarios
from qboost_jax.learning.bench import Shares
from qboost_jax.learning.goal import Goal
from qboost_jax.learning.search import search
from qboost_jax.learning.surface import _SMOOTHINGS, Surface
from qboost_jax.reports import cautions

RULE = qb.BoostMethod(lambda *_: (), lambda *_: qb.Offer(0.0))


class FormulaBench:
    """Gives `formula(knobs, is a trial on few days)` for a method."""

    days, trial_days, is_exact, seed = range(12), 3, False, 0

    def __init__(self, formula):
        self.formula, self.tried = formula, []

    def compare(self, method, baseline, last=0):
        if method.step is not RULE.step:  # No boost.
            return [Shares(1, 1, 1, 1, 1)] * 2
        self.tried += [method.params] * bool(last)
        return self.formula(method.params, bool(last))


def two_markets(knobs, is_rough):
    """Welfare rises with `firm_free`; in the second market revenue falls with it."""
    luck = 0.03 * is_rough  # The few days of a trial are kinder than all of them.
    welfare = 1 + min(knobs.strength, 1) * (0.05 + 0.1 * knobs.firm_free)
    revenue, cost = 1 + luck - 0.2 * knobs.firm_free, 0.9 + 0.2 * knobs.soft_floor
    return [Shares(welfare, 1.1, 1.1, cost, cost), Shares(welfare, revenue, revenue, 1, 1)]


def robust_search(limits, name="dual_robust"):
    study = qb.Study(helpers.market(), helpers.days([0]), max_cost_rise=limits.max_cost_rise)
    study.liquid_take, bench = 0.9, FormulaBench(two_markets)
    ours = study.recipe(name).search(study, lambda knobs: RULE.replace(params=knobs))
    return search(ours, bench, None, limits, study.trials), bench


@pytest.mark.core
@pytest.mark.parametrize(("floor", "free"), [(0.95, 0.25), (0.99, 0.05)])
def test_it_goes_up_to_the_floor_of_the_worst_market_on_all_days(floor, free):
    best, bench = robust_search(Goal(floor))
    assert free - 0.03 < best.knobs.firm_free <= free
    assert best.report()["floor_met"] and len(bench.tried) == len(best.tried) == qb.Study.trials


@pytest.mark.core
def test_it_keeps_a_limit_on_costs_and_owns_up_to_an_impossible_floor():
    cheap, _ = robust_search(Goal(0.95, 0.02))
    assert cheap.knobs.soft_floor <= 0.6 and cheap.welfare > 1.05
    assert not robust_search(Goal(1.5))[0].report()["floor_met"]
    _, truthful = robust_search(Goal(0.95), "qboost_truthful")
    assert {knobs.soft_floor for knobs in truthful.tried} == {0}


@pytest.mark.core
def test_revenue_that_cannot_be_given_back_is_no_reason_for_no_boost():
    mine = qb.Tunable(lambda size: RULE.replace(params=size), {"size": (0, 1)}, off={"size": 0})
    bench = FormulaBench(lambda size, _: [Shares(1 + 0.02 * size, 1.3, 1.3)] * 2)
    assert search(mine, bench, None, Goal(0.95, gives_back=0.1), 8).knobs.size == 1


@pytest.mark.core
@pytest.mark.parametrize(("gain", "size"), [(0.02, 0.25), (0.08, 1)])
def test_after_retuning_it_misses_a_floor_only_for_a_large_gain_and_warns(gain, size):
    def shares(size):
        welfare, revenue = 1 + gain * size, 1 - 0.2 * size
        return [Shares(welfare), Shares(welfare, revenue, revenue, is_retuned=True)]

    found = tuned(shares, Goal(0.95), size=(0, 1))
    assert found.knobs.size == pytest.approx(size, abs=0.03) and found.report()["floor_met"]
    said = cautions.of({"config": {}, "fits": {"mine": found.report()}})
    assert [("by 15.0 points" in x.text) for x in said] == [True] * (size == 1)


@pytest.mark.parametrize(("gain", "size"), [(0.008, 0.25), (0.03, 1)])
def test_it_keeps_a_floor_in_a_remote_market_only_where_that_costs_little(gain, size):
    def shares(size):
        revenue = 1 - 0.2 * size
        return [Shares(1 + gain * size), Shares(1 + size, revenue, revenue, is_remote=True)]

    found = tuned(shares, Goal(0.95), size=(0, 1))
    assert found.knobs.size == pytest.approx(size, abs=0.03) and found.report()["floor_met"]


def test_a_fit_that_was_stored_without_the_remote_mark_opens():
    fit, _ = robust_search(Goal(0.95))
    stored = fit.arrays()
    stored["results"] = stored["results"][..., : Shares._fields.index("is_remote")]
    assert fit.of(TariffKnobs, fit.goal, stored).report() == fit.report()


@pytest.mark.core
@pytest.mark.parametrize("seed", range(5))
def test_it_finds_what_an_exhaustive_search_does(seed):
    """Of two hills, the floor allows part of the higher one."""
    x, y = np.random.default_rng(seed).uniform(0.55, 0.85, 2)

    def shares(knobs, is_rough=False):
        a, b = knobs["a"] / 4, np.log10(knobs["b"]) / 3
        hills = [np.exp(-8 * ((a - i) ** 2 + (b - k) ** 2)) for i, k in ((x, y), (0.1, 0.2))]
        revenue = 0.9 + 0.3 * (x - 0.1 - a)
        return [Shares(1 + 0.1 * hills[0] + 0.05 * hills[1], revenue, revenue, 1, 1)]

    mine = qb.Tunable(lambda **knobs: RULE.replace(params=knobs), {"a": (0, 4), "b": (1, 1000)})
    found = search(mine, FormulaBench(shares), None, Goal(0.9), qb.Study.trials)
    a, b = np.meshgrid(np.linspace(0, 4, 400), np.geomspace(1, 1000, 400))
    (everywhere,) = shares({"a": a, "b": b})
    assert found.revenue >= 0.9
    assert found.welfare > everywhere.welfare[everywhere.revenue >= 0.9].max() - 0.002


def test_a_tunable_gets_the_days_the_trials_and_the_limits_of_ours():
    def build(strength, reserve, blend):
        tried.add((strength, reserve, blend))
        return uniform_tuned(Knobs(strength, reserve, blend))

    tried, ranges = set(), {"strength": (0.1, 512), "reserve": (0, 0.999), "blend": (0, 1)}
    rows = qb.compare(
        {"mine": qb.Tunable(build, ranges), "ours": "uniform_tuned"}, value_units="money",
        quality_dynamics="static", revenue_floor=0.95, max_cost_rise=0.05,
        impressions=helpers.SIZE, train_days=4, eval_days=[501, 502],
    ).results["methods"]  # fmt: skip
    mine, ours = rows["mine"]["fit"], rows["ours"]["fit"]
    assert list(mine) == list(ours) and mine["floor_met"] and mine["cost_limit_met"]
    assert mine["trials"] == ours["trials"] == qb.Study.trials <= len(tried) <= mine["trials"] + 1
    assert abs(rows["mine"]["gain_over"]["ours"]["mean"]) < 0.005
    assert rows["mine"]["gain_over"]["no_boost"]["mean"] > 0.02


def test_a_robust_tunable_is_fitted_exactly_as_ours(monkeypatch):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    study = qb.Study(helpers.market(value_units="money"), helpers.days(range(2)), trials=10)
    ours = study.tunable("msvv")
    mine = qb.Tunable(ours.build, ours.ranges, ours.starts, robust=True, off=ours.off)
    assert study.fit(mine, None) == study.fit("msvv", None)
    assert len(study.fit(mine, None).results) == 2
    assert study.method(mine).params.knobs == TariffKnobs(*study.fit(mine, None).knobs)


def test_a_tunable_stands_in_a_sweep_and_as_the_baseline():
    mine = qb.Tunable(lambda size: uniform_tuned(Knobs(size)), {"size": (0, 400)})
    study = qb.Study(helpers.market(), helpers.days([0]), trials=4, baseline=mine)
    rows = qb.sweep(study, "qboost", [helpers.day()], [0.75], [1], [0], baselines=["no_boost"])
    welfare = {row["method"]: row["welfare"] for row in rows}
    assert welfare["baseline"] > 1.05 * welfare["no_boost"]
    with pytest.raises(qb.InputError, match=r"`Study\.method` makes one"):
        qb.evaluate({"mine": mine}, study.market, [helpers.day()])


def test_knobs_that_break_a_method_are_named_and_new_functions_get_a_warning(caplog):
    def build(size):
        return RULE.replace(step=lambda *_: qb.Offer(1 / jnp.float32(size)))

    study = qb.Study(helpers.market(), helpers.days([0]))
    with pytest.raises(qb.InputError, match="at size=0: the method gave a boost"):
        study.method(qb.Tunable(build, {"size": (0, 4)}))
    assert "compiled again" in caplog.text


@pytest.mark.core
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((len, {}), "needs a function and its ranges"),
        ((RULE, {"a": (0, 1)}), "needs a function and its ranges"),
        ((len, {"a": 3}), "a needs a range"),
        ((len, {"a": (0, np.inf)}), "a needs a range"),
        ((len, {"trials": (0, 1)}), "cannot be called 'trials'"),
        ((len, {"a": (0, 1)}, [{"b": 1}]), "each start must give a"),
    ],
)
def test_a_bad_tunable_is_refused(arguments, message):
    with pytest.raises(qb.InputError, match=message):
        qb.Tunable(*arguments)


@pytest.mark.core
def test_a_hopeless_trial_stops_early_and_the_best_is_still_found():
    played = []

    def shares(knobs, last):
        played.append((knobs["a"], last))
        return [Shares(1.1 - 0.1 * (knobs["a"] - 3) ** 2, 1, 1, 1, 1)]

    bench = FormulaBench(None)
    bench.trial_days, bench.is_exact = 40, True
    bench.compare = lambda x, _, last=0: shares(x.params, last)
    mine = qb.Tunable(
        lambda a: RULE.replace(params={"a": a}), {"a": (0, 4)}, [{"a": 2.5}, {"a": 0}]
    )
    assert search(mine, bench, None, Goal(), 20).knobs.a == pytest.approx(3, abs=0.05)
    assert [last for a, last in played if a == 0] == [3]


def tuned(formula, goal, starts=(), trials=24, **ranges):
    mine = qb.Tunable(
        lambda **knobs: RULE.replace(params=knobs), ranges, starts, off=dict.fromkeys(ranges, 0)
    )
    return search(mine, FormulaBench(lambda knobs, _: formula(**knobs)), None, goal, trials)


@pytest.mark.core
def test_a_knob_that_every_start_leaves_at_its_bound_is_tried_next():
    starts = [{"a": a, "b": 0} for a in (1, 2, 3)]
    found = tuned(lambda a, b: [Shares(1 + a + b)], Goal(), starts, trials=4, a=(0, 4), b=(0, 6))
    assert found.knobs == (3, 1)


@pytest.mark.core
@pytest.mark.parametrize(
    ("goal", "revenue"),
    [
        (Goal(0.95), 1.4),
        (Goal(0.95, gives_back=0.1), 1.0),
        (Goal(1.1, gives_back=0.1), 1.1),
        (Goal(0.95, objective="revenue", gives_back=2), 1.4),
    ],
)
def test_revenue_that_buys_little_welfare_is_given_back(goal, revenue):
    def shares(price):
        return [Shares(1.05 + 0.05 * price, price, price)]

    assert tuned(shares, goal, price=(0.6, 1.4)).revenue == pytest.approx(revenue, abs=0.02)


@pytest.mark.core
def test_it_says_how_many_days_would_settle_a_floor_that_only_noise_breaks():
    def report(revenue, margin):
        found = tuned(lambda a: [Shares(1.05, revenue, revenue - margin)], Goal(0.95), a=(1, 2))
        return found.knobs.a, found.report()

    knob, noisy = report(0.9701, 0.06)  # A third of the margin takes nine times the twelve days.
    assert knob == 0 and noisy["days_needed"] == 107
    said = cautions.of({"config": {}, "fits": {"mine": noisy}})
    assert "--fit_days=107" in said[0].text
    assert "days_needed" not in report(0.94, 0.06)[1] | report(0.97, 0.01)[1]


@pytest.mark.core
@pytest.mark.parametrize("seed", range(3))
def test_the_surface_is_scipys_with_the_smoothing_that_best_predicts_a_trial_left_out(seed):
    rng = np.random.default_rng(seed)
    places, others = rng.uniform(0, 4, (2, 30, 3))
    figures = np.sin(places[:, :1]) + rng.normal(0, [0, 0.3, 3], (30, 3))
    free = np.array([True, True, False])

    def scipys(rows, figure, smoothing):
        return RBFInterpolator(places[rows, :2], figure[rows], smoothing=smoothing)

    def left_out(figure, smoothing):
        guesses = [
            scipys(np.arange(30) != i, figure, smoothing)(places[[i], :2]) for i in range(30)
        ]
        return np.abs(np.ravel(guesses) - figure).sum()

    best = [min(_SMOOTHINGS, key=lambda x: left_out(figure, x)) for figure in figures.T]
    assert best[0] < best[2]
    for noisy, smoothings in ((True, best), (False, [1e-6] * 3)):
        wanted = [
            scipys(slice(None), *each)(others[:, :2])
            for each in zip(figures.T, smoothings, strict=True)
        ]
        np.testing.assert_allclose(Surface(places, figures, free, noisy).at(others).T, wanted, 1e-5)
    assert not Surface(places[:2], figures[:2], free, True).is_known


@pytest.mark.core
def test_a_start_that_just_misses_a_floor_is_followed_up_before_a_safe_and_poor_one():
    def shares(**knobs):
        is_near = min(knobs["a"], knobs["c"], knobs["d"]) > 4
        revenue = 0.94 + 0.01 * (knobs["b"] - 3) if is_near else 1.0 if knobs["a"] < 3 else 0.9
        return [Shares(1.1 if is_near else 1.01, revenue, revenue)]

    starts = [dict.fromkeys("abcd", 0), dict.fromkeys("acd", 6) | {"b": 3}]
    found = tuned(shares, Goal(0.95), starts, **dict.fromkeys("abcd", (0, 6)))
    assert found.welfare == pytest.approx(1.1) and found.revenue >= 0.95


@pytest.mark.core
def test_where_the_best_trial_fails_its_check_it_backs_off_only_as_far_as_it_must():
    def shares(size, is_rough):
        revenue = 1 - 0.06 * size * (not is_rough)
        return [Shares(1 + 0.1 * size, revenue, revenue)]

    mine = qb.Tunable(
        lambda size: RULE.replace(params=size), {"size": (0, 1)}, [{"size": 0}, {"size": 1}]
    )
    assert 0.7 < search(mine, FormulaBench(shares), None, Goal(0.95), 2).knobs.size < 5 / 6
