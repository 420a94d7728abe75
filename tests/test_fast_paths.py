"""Each short cut against the long way."""

import dataclasses
import threading
import time

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.boosts import network
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.qboost_budget import FEATURES, forecast, init_forecaster
from qboost_jax.boosts.ramp import RampKnobs
from qboost_jax.learning import sparse_backward
from qboost_jax.market import blocks, drawn, kept
from qboost_jax.market.accounts import accounts
from qboost_jax.market.day import run_day, settle, settle_day
from qboost_jax.market.hindsight import hindsight
from qboost_jax.market.traffic import Tick
from qboost_jax.storage.populations import make_populations
from qboost_jax.support import draws, threads, tuning


@pytest.mark.core
def test_the_sparse_backward_pass_gives_the_whole_gradient():
    weights = network.BoostNetwork(gain=1.0).init(jax.random.key(0), jnp.zeros((4, 1)))
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4, 23, 61)).astype(np.float32)

    def gradient(raw_boosts):
        return jax.jit(jax.grad(lambda w, c: (raw_boosts(w, features, jnp.uint32(7)) * c).sum()))

    sparse, whole = gradient(sparse_backward.raw_boosts), gradient(network.raw_boosts)
    for share in (0, 0.01, 0.5, 1):
        cotangent = rng.normal(size=(23, 61)) * (rng.random((23, 61)) < share)
        for got, expected in zip(
            *(jax.tree.leaves(f(weights, cotangent)) for f in (sparse, whole)), strict=True
        ):
            np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-4)
            assert expected.any() == (share > 0)


def test_the_networks_own_derivatives_are_those_of_autodiff():
    weights = network.BoostNetwork(gain=1.0).init(jax.random.key(1), jnp.zeros((4, 1)))
    features, seed = np.random.default_rng(0).normal(size=(4, 50)), jnp.uint32(3)

    def plain(weights):
        x = features
        for depth, layer in enumerate(weights["params"].values()):
            x = layer["kernel"] @ x + layer["bias"][:, None]
            if depth < 2:
                bits = draws.fold(draws.fold(seed, depth), jnp.arange(x.size).reshape(x.shape))
                x = jnp.where(bits >= jnp.uint32(0.2 * 2**32), jax.nn.relu(x) / 0.8, 0)
        return (jax.nn.softplus(x) + 0.01).sum()

    ours = jax.jit(jax.value_and_grad(lambda w: network.raw_boosts(w, features, seed).sum()))
    for got, expected in zip(
        *(jax.tree.leaves(f(weights)) for f in (ours, jax.jit(jax.value_and_grad(plain)))),
        strict=True,
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "day", [helpers.day(), qb.marketplace_day(0, 2000, 300)], ids=["dense", "lists"]
)
def test_what_is_drawn_beforehand_is_what_is_drawn_in_play(day, monkeypatch):
    method, packed, won = qb.baseline("uniform"), blocks.pack(day), set()
    for seed, noise in ((0, 0.1), (1, 0.1), (0, 0.3)):
        market = helpers.market(seed=seed, value_noise=noise, value_units="money")
        before = run_day(market, method, packed).state
        with monkeypatch.context() as patch:
            patch.setattr(drawn, "blocks_for", lambda market, day: day.blocks)
            during = run_day(market, method, packed).state
        np.testing.assert_array_equal(before.history.wins, during.history.wins)
        for name in ("quality", "estimated_conversions"):
            np.testing.assert_allclose(*(getattr(x.history, name) for x in (before, during)), 1e-6)
        won.add(float(before.history.estimated_conversions.sum()))
    assert (len(packed.drawn.known), len(won)) == (5, 3)


def test_a_day_in_one_call_settles_as_it_does_block_by_block(monkeypatch):
    day, method = helpers.day(), qb.baseline("no_boost")
    market = helpers.market(qb.make_bidders("best_response", day), value_units="money")
    whole = blocks.pack(day)
    assert whole.is_whole and len(whole.blocks) == 1
    settled, run = settle(market, method, whole)
    best = hindsight(market, whole, np.asarray(run.state.history.scores))

    monkeypatch.setattr(blocks, "_WHOLE_ENTRIES", 0)
    cut = blocks.pack(day)
    assert not cut.is_whole and len(cut.blocks) > 1
    plain, expected = settle(market, method, cut)
    assert 2 < run.rounds == expected.rounds and run.movement == pytest.approx(expected.movement)
    np.testing.assert_allclose(settled.bidder.params, plain.bidder.params, 1e-5, 1e-6)
    np.testing.assert_allclose(run.state.history.spend, expected.state.history.spend, 1e-4)
    assert best.optimum[:2] == hindsight(market, cut, run.state.history.scores).optimum[:2]


def test_a_bidder_whose_params_change_shape_still_settles():
    def revise(level, view):
        moved = (level + 1 + 0 * view.cpas) / 2
        return moved, abs(moved - level)

    bidder = qb.Bidder(lambda *_: (), lambda level, _, view: ((), level * view.cpas), 0.0, revise)
    market, run = settle(
        helpers.market(bidder), qb.baseline("no_boost"), blocks.pack(helpers.day())
    )
    assert run.rounds == 7 and np.allclose(market.bidder.params, 1 - 2**-7)


def test_the_forecasters_quick_gradient_is_the_plain_one():
    features = jax.random.uniform(jax.random.key(1), (3, 5, FEATURES))
    weights = jax.tree.map(lambda x: x + 0.01, init_forecaster(jax.random.key(0)))

    def gradient(training):
        return jax.jit(jax.grad(lambda w: sum(forecast(w, features, None, training)).sum()))(
            weights
        )

    for quick, plain in zip(*(jax.tree.leaves(gradient(x)) for x in (True, False)), strict=True):
        np.testing.assert_allclose(quick, plain, 1e-4, 1e-5)


@pytest.mark.core
@pytest.mark.parametrize("auction", [qb.Auction(), qb.Auction("vcg", helpers.WEIGHTS)], ids=str)
def test_the_quick_loop_books_what_the_plain_one_does(auction):
    """With budgets that run out, throttling, noise and moving scores."""
    day, method = blocks.pack(helpers.day()), dual(Descent(jnp.linspace(0, 1, 5)), RampKnobs())
    bidders = qb.make_bidders("throttled,cpa", helpers.day(0))
    market = helpers.market(bidders, value_units="money", value_noise=0.1, auction=auction)
    assert method.is_light
    quick, plain = (run_day(market, method, day, keep_sales=x).state for x in (False, True))
    assert (plain.live.cutoffs == 0).sum() >= 3
    for name, expected in vars(plain.history).items():
        np.testing.assert_allclose(getattr(quick.history, name), expected, 1e-4, 1e-6, err_msg=name)


def test_details_that_nobody_reads_change_nothing_and_are_left_out():
    day, names = (
        blocks.pack(helpers.day()),
        ("paced", "best_response", "iql", "shading", "throttled"),
    )
    populations = make_populations(names, helpers.day(0))
    skipped = {}
    for name, method, scores in (
        *((name, "uniform", "static") for name in names),
        ("paced", "uniform_c", "static"),
        ("paced", "uniform", "paper"),
    ):
        lean = qb.make_market(populations[name], quality_dynamics=scores, value_units="money")
        own, whole = (
            vars(settle_day(market, qb.baseline(method), day).state.history)
            for market in (lean, lean.with_whole_books())
        )
        differing = {field for field in own if not np.array_equal(own[field], whole[field])}
        assert not any(own[field].any() for field in differing)
        skipped[name, method, scores] = differing
    assert skipped["paced", "uniform", "static"] >= {"wins", "reach", "bids", "gamma"}
    assert not skipped["iql", "uniform", "static"]
    assert "gamma" not in skipped["paced", "uniform_c", "static"]


@pytest.mark.parametrize("budget_factor", [1, 0.002])
def test_the_optimum_in_conversions_is_the_full_solvers(budget_factor):
    day = helpers.day()
    ticks = [Tick(tick.p_values, quality=tick.p_values[:, ::-1] / 2) for tick in day.ticks()]
    market = helpers.market(budget_factor=budget_factor)
    found = hindsight(market, blocks.pack(helpers.with_ticks(day, ticks)), np.zeros((48, 48)))
    full = qb.optimal_welfare(day.p_values, day.p_values[:, ::-1] / 2, market.budgets_of(day))
    assert (full.multipliers < 1).any() == (budget_factor < 1)
    assert found.optimum[:2] == pytest.approx(full[:2], rel=1e-6 if budget_factor == 1 else 5e-4)


def sampled_shares(day, width, size, turns):
    """How often each impression of the last tick is in the gradient's sample."""
    count, tick = day.counts[-1], len(day.counts) - 1
    times = np.zeros(count)
    for turn in range(turns):
        chunks = next(blocks._blocks(day, blocks.Layout(width), turn)).chunks
        last = np.flatnonzero((chunks.tick == tick) & (chunks.chunks > 0))[0]
        place = (np.arange(count) // width - chunks.sampled_from[last]) % chunks.chunks[last]
        times += place * width < size
    return times / turns


def test_every_part_of_a_long_tick_is_sampled_by_its_size():
    day = helpers.with_ticks(helpers.day(), [Tick(np.zeros((n, 48))) for n in (10, 32 * 60 + 8)])
    shares = sampled_shares(day, 32, 32, 400)
    np.testing.assert_allclose(shares[:-8], 32 / 1928, atol=2.5 / 400)
    assert shares[-1] == pytest.approx(8 / 1928, abs=2.5 / 400)  # A short chunk weighs less.


def test_a_sample_of_sorted_ticks_sees_the_loss_of_the_whole():
    """Only each tick's last third is contested, so a sample of its start finds no loss."""
    usual = helpers.day(0)
    p_values = np.zeros((32 * 9, 48))
    p_values[:, 0] = 0.001
    p_values[32 * 6 :] = usual.p_values[: 32 * 3]
    day = helpers.with_ticks(usual, [Tick(p_values)] * 4 + [Tick(p_values[:0])] * 44)
    day = dataclasses.replace(day, advertisers=day.advertisers._replace(budgets=np.full(48, 1e9)))

    def mean_gap(gradient_impressions):
        study = qb.Study(
            helpers.market(xi=0), [day] * 24, learning_rate=1e-9, layout=helpers.LAYOUT,
            gradient_impressions=gradient_impressions,
        )  # fmt: skip
        return study.train_fully("qboost").losses[:, 1].mean()

    whole = mean_gap(0)
    assert whole > 0.01 and mean_gap(32) == pytest.approx(whole, rel=0.12)


def test_an_accelerator_gets_few_wide_steps_and_the_same_results(monkeypatch):
    def steps(day):
        (shape,), chunks, *_ = blocks._geometry(day, blocks.Layout())
        assert chunks * shape.rows * shape.width <= 2**23
        return np.ceil(day.counts / shape.width).sum()

    def totals():
        packed, market = blocks.pack(qb.auctionnet_day(501, 60_000)), helpers.market()
        found = accounts(market, packed, run_day(market, qb.baseline("uniform"), packed))
        return packed.blocks[0].chunks.panels[0].p_values.shape[-1], found.welfare, found.revenue

    full, wide = qb.auctionnet_day(0), qb.marketplace_day(0, 500_000, 1000)
    on_cpu, (narrow, *expected) = steps(full), totals()
    monkeypatch.setattr(tuning, "on_cpu", lambda: False)
    assert on_cpu > 1900 and steps(full) < 100 and steps(wide) < 300
    width, *got = totals()
    assert (narrow, width) == (256, 1024) and got == pytest.approx(expected, rel=1e-5)


@pytest.fixture
def two_workers(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


@pytest.mark.usefixtures("two_workers")
def test_an_error_stops_the_other_tasks_and_those_that_they_started():
    started, ended = threading.Event(), []

    def forever(_):
        started.set()
        try:
            while True:
                threads.stop_if_asked()
                time.sleep(0.001)
        finally:
            ended.append(1)

    def task(fails):
        if fails:
            started.wait()
            raise qb.InputError("no")
        threads.side_by_side(forever, range(2))

    with pytest.raises(qb.InputError):
        threads.side_by_side(task, [False, True])
    assert ended
    ended.clear()
    started.clear()
    with pytest.raises(KeyboardInterrupt), threads.meanwhile(lambda: forever(0)):
        started.wait()
        raise KeyboardInterrupt
    assert ended == [1]


@pytest.mark.usefixtures("two_workers")
def test_threads_keep_order_and_share_what_is_in_the_making():
    memo, made = threads.Memo(), []

    def slowly(number):
        time.sleep(0.01 * (number % 2))
        return number, memo.get("key", lambda: time.sleep(0.03) or made.append(1) or "shared")

    assert list(threads.in_order(slowly, range(7), 2)) == [(n, "shared") for n in range(7)]
    assert made == [1]


@pytest.mark.usefixtures("two_workers")
def test_tasks_keep_the_callers_jax_settings():
    def settings(_):
        return jax.config.jax_disable_jit, jax.config.jax_default_matmul_precision

    with jax.disable_jit(), jax.default_matmul_precision("highest"):
        assert threads.side_by_side(settings, range(2)) == [(True, "highest")] * 2
    assert threads.side_by_side(settings, range(2)) == [(False, None)] * 2


def test_compiler_options_that_xla_does_not_know_are_left_out():
    assert dict(tuning.applicable({"xla_gone": True, **tuning.SMALL_STEPS})) == tuning.SMALL_STEPS


def test_days_played_side_by_side_score_as_one_after_another(monkeypatch):
    chosen = {name: qb.baseline(name) for name in ("no_boost", "uniform")}

    def scored(cores):
        monkeypatch.setattr(threads, "cores", lambda: cores)
        told = []
        scores = qb.evaluate(
            chosen, helpers.market(value_units="money"), helpers.days(range(501, 504)),
            on_run=lambda name, day, run: told.append((day.day.name, name, threading.get_ident())),
        )  # fmt: skip
        return qb.summarise(scores), told

    assert scored(1) == scored(3)


def test_networks_that_train_together_share_each_day_and_then_let_it_go(monkeypatch):
    days, shared = helpers.days(range(3)), kept.SharedDays(readers=2)
    monkeypatch.setattr(kept, "_MOST_AHEAD", 1.5 * days[0].entries)  # Room for two.
    leader, follower, late = (
        [shared(day, helpers.LAYOUT, turn) for turn, day in enumerate(days)] for _ in range(3)
    )
    assert [a is b for a, b in zip(leader, follower, strict=True)] == [True, True, False]
    assert [x.day.name for x in follower] == ["0", "1", "2"] and late[0] is not leader[0]
