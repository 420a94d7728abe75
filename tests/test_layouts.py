"""The dense and the candidate layout, against each other and against a plain loop."""

import dataclasses
import functools

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from helpers import WIDE, listed_day, sales_of
from hypothesis import given, settings
from hypothesis import strategies as st

import qboost_jax as qb
from qboost_jax.auction import optimum
from qboost_jax.auction.offers import spelled_out
from qboost_jax.bidders.cpa import logged
from qboost_jax.boosts import myerson
from qboost_jax.boosts.dual import Descent, dual
from qboost_jax.boosts.dual_robust import dual_robust
from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.msvv import msvv
from qboost_jax.boosts.network import init_network
from qboost_jax.boosts.qboost import QBoostParams
from qboost_jax.boosts.qboost_budget import BudgetParams, init_forecaster, qboost_budget
from qboost_jax.boosts.qboost_robust import RobustParams, qboost_robust
from qboost_jax.boosts.ramp import RampKnobs, ramp_network
from qboost_jax.boosts.resolve import Outlook, resolve
from qboost_jax.boosts.tariff import TariffKnobs
from qboost_jax.learning.robust_learner import shipped_weights
from qboost_jax.market import traffic
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import Layout, pack, stream
from qboost_jax.market.day import run_day
from qboost_jax.market.hindsight import hindsight
from qboost_jax.market.panels import choose_shapes
from qboost_jax.market.traffic import Candidates, Requests
from qboost_jax.support import spool

LAYOUTS = {"candidates": Layout(64), "dense": Layout(64, dense=True)}
SLOTS = (1, 0.5, 0.25)


def no_state(params, context):
    return ()


@qb.takes_candidates
def personal(shares, state, context, lots):
    boost, reserve, floor = (lots.of(share) * lots.values for share in shares)
    return qb.RampOffer(boost, reserve, soft_floors=floor)


@pytest.mark.parametrize(
    "auction",
    [
        qb.Auction(),
        qb.Auction("vcg", SLOTS),
        *(
            pytest.param(qb.Auction(x, SLOTS), marks=pytest.mark.slow)
            for x in ("gsp", "first_price")
        ),
    ],
    ids=str,
)
@settings(max_examples=25)
@given(st.integers(0, 2**31), st.sampled_from([0.25, 2.0**-10]))
def test_both_layouts_sell_what_a_plain_loop_sells(auction, seed, grid):
    """With ties, lone candidates, missing bids, an empty tick and many budgets ending at once."""
    day, rng = listed_day(seed, grid), np.random.default_rng(seed)
    who, shares = day.advertisers, rng.choice([0, 0, 0.25, 0.5], (3, WIDE)).astype(np.float32)
    p_values, bids, quality = map(np.concatenate, zip(*day.ticks(), strict=True))
    boosts, reserves, floors = shares[:, None] * np.nan_to_num(p_values) * who.cpas
    ramp = np.stack([0 * floors, 0 * floors, floors], axis=-1)
    winners, prices, left, still_in = references.hard_budgets(
        bids, quality, boosts, reserves, ~np.isnan(bids), who.budgets, auction.pricing,
        auction.weights, ramp,
    )  # fmt: skip
    assert (~still_in).sum() > 2 * len(day.counts)

    market = helpers.market(logged(), value_units="money", auction=auction)
    for layout in LAYOUTS.values():
        packed = pack(day, layout)
        run = run_day(market, qb.BoostMethod(no_state, personal, shares), packed, keep_sales=True)
        sold = sales_of(packed, run)
        np.testing.assert_array_equal(sold[0], winners)
        np.testing.assert_array_equal(sold[1], prices)
        np.testing.assert_array_equal(accounts(market, packed, run).spend, who.budgets - left)


def built_in():
    descent = Descent(jnp.linspace(0, 1, 6), 0.1)
    knobs, ramp = Knobs(0.3, 0.2, 0.5), RampKnobs(2.0)
    tariff = TariffKnobs(2.0, reserve=0.3)

    def shaken(weights):
        return jax.tree.map(
            lambda x: x + 0.1 * jnp.sin(jnp.arange(x.size)).reshape(x.shape), weights
        )

    network, forecaster = (shaken(f(jax.random.key(0))) for f in (init_network, init_forecaster))
    return {name: qb.baseline(name) for name in ("uniform_c", "myerson", "bsp_am")} | {
        "dual": dual(descent, knobs),
        "msvv": msvv(descent.profile, tariff),
        "dual_robust": dual_robust(descent, tariff),
        "resolve": resolve(descent, Outlook(), qb.Auction(), tariff),
        "qboost": qb.Algorithm1().method(QBoostParams(network, knobs)),
        "qboost_budget": qboost_budget(BudgetParams(forecaster, descent, knobs)),
        "qboost_robust": qboost_robust(RobustParams(shipped_weights(), descent.profile, tariff)),
        "ramp": ramp_network(BudgetParams(forecaster, descent, ramp)),
    }


def watching(methods):
    """Makes no boost itself, and adds up what each of `methods` would offer each advertiser."""

    def init(methods, context):
        return {k: (m.init(m.params, context), 0 * context.cpas) for k, m in methods.items()}

    def each(event, methods, state, context):
        return {
            k: (getattr(m, event)(m.params, state[k][0], context), state[k][1])
            for k, m in methods.items()
        }

    @qb.takes_candidates
    def observe(methods, state, context, cleared):
        lots, new = cleared.lots, {}
        for name, method in methods.items():
            own, total = state[name]
            offer = method.step(method.params, own, context, lots)
            offered = sum(jax.tree.leaves(spelled_out(offer, lots.values.shape)))
            own = method.observe(method.params, own, context, cleared)
            new[name] = own, lots.add_to(total, offered * (1 + lots.values))
        return new

    step = qb.takes_candidates(lambda *_: qb.Offer(0.0))
    begin, end = (functools.partial(each, event) for event in ("begin_tick", "end_tick"))
    return qb.BoostMethod(init, step, methods, begin, observe, end)


def test_every_method_and_the_books_are_the_same_in_both_layouts():
    """With simulated quality, moving scores, wrong estimates and bidders who react."""
    methods = built_in()
    assert all(method.takes_candidates for method in methods.values())
    watcher = watching(methods)
    for seed in range(4):
        day = listed_day(seed)
        ticks = [tick._replace(bids=None, quality=None) for tick in day.candidates.requests()]
        day = dataclasses.replace(
            day, ticks=dataclasses.replace(day.ticks, requests=ticks.__iter__)
        )
        bidders = qb.make_bidders("paced", day)
        market = helpers.market(bidders, value_units="money", value_noise=0.2, value_bias=0.1)
        lists, dense = (run_day(market, watcher, pack(day, x)).state for x in LAYOUTS.values())
        for name in methods:
            assert dense.method[name][1].any(), name
            np.testing.assert_allclose(
                lists.method[name][1], dense.method[name][1], rtol=1e-3, atol=1e-3, err_msg=name
            )
        for name, expected in vars(dense.history).items():
            got = getattr(lists.history, name)
            np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-5, err_msg=name)


def test_ironing_side_by_side_is_ironing_one_by_one():
    rng = np.random.default_rng(0)
    counts = rng.poisson(5 * rng.random((600, 1)) ** 3 * np.exp(-np.arange(64) / 9)) * np.float32(1)
    one_by_one = np.array([references.ironed_virtual_values(row) for row in counts])
    together = jax.jit(myerson.ironed_virtual_values)(counts)
    np.testing.assert_allclose(together, one_by_one, rtol=1e-3, atol=1e-3)


def test_short_lists_do_not_pay_for_the_longest():
    rng = np.random.default_rng(0)
    lengths = np.where(rng.random(20_000) < 0.01, 1000, rng.integers(1, 8, 20_000))
    who = np.concatenate([np.arange(length, dtype=np.int32) for length in lengths])
    tick = Requests(lengths, who, np.ones(len(who), np.float32))
    day = dataclasses.replace(
        qb.marketplace_day(0, 20_000, 1000),
        counts=np.array([20_000]),
        ticks=Candidates(lambda: iter([tick]), 20_000, 1000, np.bincount(lengths)),
    )
    cells = held = 0
    for block in stream(day).blocks:
        used = np.count_nonzero(block.chunks.chunks)
        cells += sum(panel.p_values[:used].size for panel in block.chunks.panels)
        held += sum(np.count_nonzero(panel.p_values == 1) for panel in block.chunks.panels)
    assert held == len(who)
    assert cells < 2.5 * held  # One panel would hold 70 times the rows.
    assert choose_shapes(np.bincount([20]), 128) == [(20, 128)]


def dense_only(strength, state, context, lots):
    room = context.value_won < context.budgets
    return qb.Offer(strength * room[:, None] * lots.values / context.value_scale)


def test_a_dense_method_gets_the_dense_day_it_knew_or_a_message(monkeypatch):
    day, market = listed_day(), helpers.market(logged(), value_units="money")
    method = {"mine": qb.baseline("uniform").replace(step=dense_only, params=0.1)}
    as_before = helpers.with_ticks(day, list(day.ticks()))
    now, before = (
        qb.evaluate(method, market, [d], Layout(64))["mine"][0] for d in (day, as_before)
    )
    np.testing.assert_allclose(now.accounts.spend, before.accounts.spend, rtol=1e-6)
    assert now.hindsight.optimum.upper == pytest.approx(before.hindsight.optimum.upper, rel=2e-3)

    monkeypatch.setattr(traffic, "MAX_DENSE_ADVERTISERS", WIDE - 1)
    with pytest.raises(qb.InputError, match=r"90 advertisers is over.*lots\.of.*takes_candidates"):
        qb.evaluate(method, market, [day])
    with pytest.raises(qb.InputError, match=r"candidates\.requests"):
        day.ticks()


@pytest.mark.parametrize("weights", [(1.0,), pytest.param(SLOTS, marks=pytest.mark.slow)])
@settings(max_examples=12)
@given(st.integers(0, 2**31), st.sampled_from([0.25, None]), st.sampled_from([0, 1]))
def test_the_bounds_on_a_listed_day_enclose_highs(weights, seed, grid, xi):
    day, auction = listed_day(seed, grid), qb.Auction("gsp", weights)
    market = helpers.market(logged(), value_units="money", xi=xi, auction=auction)
    found = hindsight(market, pack(day, Layout(64)), np.zeros((5, WIDE), np.float32)).optimum
    p_values, _, quality = (
        np.nan_to_num(np.concatenate(x)) for x in zip(*day.ticks(), strict=True)
    )
    who = day.advertisers
    exact = references.highs_optimum(p_values * who.cpas, xi * quality, who.budgets, weights)
    assert found.lower <= exact <= found.upper
    assert found.upper - found.lower <= 2e-3 * exact


@pytest.mark.parametrize(("few", "budget_factor", "gap"), [(WIDE, 1, 4e-4), (64, 1e5, 1e-4)])
def test_few_advertisers_or_loose_budgets_give_tighter_bounds(few, budget_factor, gap, monkeypatch):
    monkeypatch.setattr(optimum, "_FEW_ADVERTISERS", few)
    day, market = (
        listed_day(),
        helpers.market(value_units="money", xi=0, budget_factor=budget_factor),
    )
    found = hindsight(market, pack(day, Layout(64)), np.zeros((5, WIDE), np.float32)).optimum
    values = np.nan_to_num(day.p_values) * day.advertisers.cpas
    exact = references.highs_optimum(values, 0 * values, budget_factor * day.advertisers.budgets)
    assert (1 - gap) * found.upper <= found.lower <= exact <= found.upper


def test_a_day_on_disk_gives_what_it_gives_in_memory(monkeypatch):
    market, method = helpers.market(logged(), value_units="money"), {"m": qb.baseline("uniform")}

    def score():
        (found,) = qb.evaluate(method, market, [listed_day()], Layout(64))["m"]
        return found.accounts.spend.tolist(), found.hindsight.optimum[:2]

    in_memory = score()
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    assert score() == in_memory
    monkeypatch.setattr(spool.tempfile, "tempdir", "/no/such/folder")
    with pytest.raises(qb.InputError, match="set TMPDIR"):
        score()


@pytest.mark.slow
def test_qboost_learns_the_same_in_both_layouts_and_in_a_sweep():
    days = [listed_day(seed) for seed in range(2)]
    market = helpers.market(logged(), value_units="money")
    lists, dense = (qb.Study(market, days, layout=x) for x in LAYOUTS.values())
    losses = [study.train_fully("qboost").losses for study in (lists, dense)]
    # Dropout is drawn by place in the panel, so the two runs drop different units.
    np.testing.assert_allclose(*losses, rtol=0.02)

    unseen = [listed_day(9)]
    alone = qb.summarise(qb.evaluate({"m": lists.method("qboost")}, market, unseen, lists.layout))
    cells = qb.sweep(lists, "qboost", unseen, [0.75, 0.2], [1], [0], baselines=())
    assert cells[0]["revenue"] == pytest.approx(alone["m"]["revenue"], rel=1e-4)
    assert cells[1]["revenue"] > cells[0]["revenue"]
