import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.boosts.gradients import relu_with_dropout
from qboost_jax.boosts.network import BoostNetwork, init_network, kept_units
from qboost_jax.cli.benchmarks.agreement import disagreement
from qboost_jax.cli.benchmarks.problem import make_problem
from qboost_jax.cli.benchmarks.timing import HAS_TORCH
from qboost_jax.evaluation.intervals import half_width, ratio
from qboost_jax.evaluation.summary import _cost_rise
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day


def test_the_network_is_the_papers():
    weights = init_network(jax.random.key(0))
    kernels = [layer["kernel"] for layer in weights["params"].values()]
    assert [kernel.shape for kernel in kernels] == [(32, 4), (16, 32), (1, 16)]
    for kernel in kernels:
        assert 0.7 < np.abs(kernel).max() / (0.01 * np.sqrt(6 / sum(kernel.shape))) <= 1
    np.testing.assert_allclose(
        BoostNetwork().apply(weights, jnp.ones((4, 3))), np.log(2) + 0.01, atol=1e-4
    )


def test_dropout_drops_a_fifth_independently():
    ones = jnp.ones((32, 8192))
    first, second = (
        np.array(relu_with_dropout(ones, kept_units(ones.shape, 0.2, jnp.uint32(seed)), 0.2))
        for seed in (1, 2)
    )
    assert set(first.ravel()) == {0, 1.25}
    assert (first == 0).mean() == pytest.approx(0.2, abs=0.003)
    assert np.abs(np.corrcoef(np.r_[first, second]) - np.eye(64)).max() < 0.05


@pytest.mark.core
def test_our_loss_and_gradient_are_those_of_the_plain_versions():
    day = helpers.day()
    problem = make_problem(day.p_values[:64], day.advertisers.cpas, np.random.default_rng(0), 0.25)
    assert max(disagreement(problem, HAS_TORCH).values()) < 1e-3


def test_qboost_learns_and_the_untuned_literal_network_does_not():
    study = qb.Study(helpers.market(quality_dynamics="static"), helpers.days(range(12)))
    losses = study.train_fully("qboost").losses
    names = ("qboost", "qboost_literal", "uniform_c")
    rows = qb.summarise(
        qb.evaluate({n: study.method(n) for n in names}, study.market, helpers.days([501, 502]))
    )
    assert losses[-1, 0] < losses[0, 0] / 4
    assert rows["qboost"]["efficiency"] > max(0.98, rows["uniform_c"]["efficiency"] + 0.03)
    assert rows["qboost_literal"]["efficiency"] == pytest.approx(
        rows["uniform_c"]["efficiency"], abs=0.002
    )


def test_training_makes_one_update_a_tick_from_all_or_some_impressions():
    def weights(gradient_impressions):
        study = qb.Study(
            helpers.market(), helpers.days([0]), gradient_impressions=gradient_impressions
        )
        state = study.train_fully("qboost").state
        assert state.update == 48
        return state.params.weights["params"]["Layer_2"]["kernel"]

    assert helpers.day(0).counts.max() < 256
    np.testing.assert_allclose(weights(0), weights(256), atol=2e-3)


@pytest.mark.slow
def test_qboost_learns_with_several_slots():
    auction = qb.Auction("gsp", (1, 0.8, 0.6))
    study = qb.Study(helpers.market(auction=auction), helpers.days(range(8)))
    chosen = {name: study.method(name) for name in ("qboost", "no_boost")}
    rows = qb.summarise(qb.evaluate(chosen, study.market, [helpers.day()]))
    assert 1 >= rows["qboost"]["efficiency"] > rows["no_boost"]["efficiency"] + 0.08


def test_evaluation_is_deterministic_and_never_above_the_optimum():
    market, day = helpers.market(value_units="money"), helpers.day()
    chosen = {name: qb.baseline(name) for name in ("no_boost", "myerson", "bsp_am")}
    rows = qb.summarise(qb.evaluate(chosen, market, [day]))
    for name, row in rows.items():
        assert (
            row["welfare"] < row["optimum_lower"] <= row["optimum"] < 1.001 * row["optimum_lower"]
        )
        assert row["ratio_by_tick"][-1] == pytest.approx(row["efficiency"])
        assert row["revenue"] == pytest.approx(
            float(run_day(market, chosen[name], pack(day)).state.history.spend.sum()), rel=1e-5
        )
        assert "budgets bind" in row["eta_caveats"]
    assert len({row["optimum"] for row in rows.values()}) == 3  # Each saw its own quality scores.


def test_intervals_by_hand():
    assert half_width([1, 2, 3]) == pytest.approx(4.3027 / 3**0.5, rel=1e-4)
    assert half_width([1]) is None
    assert ratio([2, 20, 200], [1, 10, 100]) == {"mean": 2, "ci95": 0}
    # The residuals are -1, 0 and 1, over a mean of 2.
    assert ratio([1, 4, 7], [1, 2, 3]) == {"mean": 2, "ci95": pytest.approx(4.3027 / 12**0.5, 1e-4)}


@pytest.mark.core
@pytest.mark.parametrize("days", [3, 10, 30])
def test_a_95_percent_interval_covers_the_truth_that_often(days):
    """Days differ in volume by far more than two methods do on one day."""
    rng, covered = np.random.default_rng(days), []

    def row(revenue, conversions):
        by_day = {"revenue": revenue, "conversions": conversions}
        means = {name: x.mean() for name, x in by_day.items()}
        return means | {"days": by_day, "cost_per_conversion": revenue.sum() / conversions.sum()}

    for _ in range(3000):
        usual, own, usual_won, won = rng.lognormal(0, 0.15, days) * rng.normal(1, 0.03, (4, days))
        found = {
            0.0: {"mean": np.mean(own - usual), "ci95": half_width(own - usual)},
            1.2: ratio(1.2 * own, usual),
            1.2 / 0.8 - 1: _cost_rise(row(120 * own, 0.8 * won), row(100 * usual, usual_won)),
        }
        covered.append([abs(x["mean"] - truth) <= x["ci95"] for truth, x in found.items()])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.015)
