"""Serving from a table: `Policy.table`, the job `table`, its guard, and the worked auctions."""

import dataclasses
import json
import shutil
import subprocess
import sys

import filelock
import helpers
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import qboost_jax as qb
from examples import plain_server, worked_auctions
from qboost_jax.learning import scenarios
from qboost_jax.learning.family import WORLD
from qboost_jax.market.accounts import accounts
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.market.traffic import Tick
from qboost_jax.serving import guard
from qboost_jax.serving.statistics import read_statistics

STORED, WORKED = ROOT / "tests/stored", ROOT / "docs/worked_auctions.json"
NAMES = ["007", "7", "=cmd", "späť, s.r.o."]


@pytest.fixture(scope="module")
def policy():
    shipped = qb.shipped_policy()
    knobs = jax.tree.map(np.float32, shipped.params.knobs._replace(reserve=0.3))
    return dataclasses.replace(shipped, params=shipped.params._replace(knobs=knobs))


def statistics(tick, day="2030-01-31", names=NAMES, **changes):
    size = np.array([1.0 + [*NAMES, name].index(name) for name in names])
    return pd.DataFrame({
        "day": day, "tick": tick, "requests": 100, "campaign": names, "budget": 200.0, "cpa": 50.0,
        "spend": 1.5 * tick * size, "value_won": 2 * tick * size, "value_offered": 9 * size,
        "quality_offered": 5.0, **changes,
    })  # fmt: skip


def tables(policy, state, *told):
    return [qb.next_table(policy, x, state).table for x in told]


def offered(table, v, q):
    fields = qb.RampOffer._fields
    return np.array([np.maximum(table[f"{x}_v"] * v + table[f"{x}_q"] * q, 0) for x in fields])


def opened(policy):
    ones = np.ones(4)
    state = policy.start_day([9, 200, 900, np.inf], 50 * ones, 100, ones / 10, ones / 20)
    return policy.next_tick(state, qb.News([2, 190, 899, np.inf], 9 * ones, 1, 90, ones, ones / 9))


@pytest.mark.parametrize("weight", [1, 2.5, 0.25])
@pytest.mark.parametrize("stored", [None, "format-1/qboost_robust"])
def test_a_table_gives_the_policys_own_offers(policy, stored, weight):
    policy = qb.load_policy(STORED / stored) if stored else policy
    policy = dataclasses.replace(policy, settings={**policy.settings, "quality_weight": weight})
    state, (v, q) = opened(policy), np.random.default_rng(0).random((2, 4))
    table = policy.table(state)
    assert len(table) == 4 and ("quality_weight" in table) == (weight < 1)
    fields = offered(table, v, q)
    fields[0] += (table.get("quality_weight", 1) - 1) * q
    np.testing.assert_allclose(fields, policy.offer(state, v, q), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["qboost", "qboost_budget"])
def test_a_policy_that_is_not_linear_says_so(name, tmp_path):
    policy = qb.load_policy(STORED / "format-2" / name)
    with pytest.raises(qb.InputError, match=f"{name} is not linear"):
        policy.table(opened(policy))
    with pytest.raises(qb.InputError, match="not linear"):
        qb.next_table(policy, statistics(0), tmp_path / "state")
    assert not (tmp_path / "state").exists()


@pytest.mark.core
def test_the_worked_auctions_are_the_simulators_and_plain_python_gets_them(tmp_path):
    bare = [sys.executable, "-I", "-S", ROOT / "examples/plain_server.py"]  # With no packages.
    assert subprocess.run([*bare, WORKED]).returncode == 0
    worked = json.loads(WORKED.read_text())
    for case in worked["auctions"][::4]:
        again = worked_auctions.cleared(case)
        assert again["winners"] == case["winners"]
        assert again["prices"] == pytest.approx(case["prices"], abs=1e-5)
    worked["auctions"][0]["prices"][0] += 0.001
    (wrong := tmp_path / "wrong.json").write_text(json.dumps(worked))
    assert plain_server.failures(wrong) == [worked["auctions"][0]["name"]]


def sell_a_tick(table, left, bids, values, quality):
    """`left` holds the money of the campaigns that are still in."""
    for request in zip(bids.tolist(), values.tolist(), quality.tolist(), strict=True):
        entries = enumerate(zip(*request, strict=True))
        candidates = [{"campaign": i, "bid": bid, "v": v, "q": q} for i, (bid, v, q) in entries]
        while True:
            able = [x for x in candidates if x["campaign"] in left]
            ((winner, price),) = plain_server.sell(table, able, {}) or [(-1, 0)]
            if price <= left.get(winner, 0):
                break
            del left[winner]
        if price:
            left[winner] -= price
        yield winner, price


def test_a_day_through_files_and_a_plain_loop_is_the_simulators(job, tmp_path):
    rng, day = np.random.default_rng(0), helpers.day()
    parts = np.array_split(day.p_values.astype(np.float32), 8)
    day = helpers.with_ticks(day, [Tick(p, None, 0.05 * rng.random(p.shape)) for p in parts])
    who, folder = day.advertisers, tmp_path / "policy"
    qb.save_policy(policy := qb.shipped_policy(day.counts), folder)
    market = qb.make_market(qb.make_bidders("paced", day), **WORLD | {"value_noise": 0})
    run = run_day(market, policy.method, packed := pack(day), keep_sales=True)

    left, totals, sold = dict(enumerate(who.budgets)), np.zeros((2, 48)), []
    first = next(day.ticks())
    traffic = np.broadcast_to(who.cpas * day.expected_p_value, first.quality.shape), first.quality
    for number, tick in enumerate(day.ticks()):
        pd.DataFrame({
            "day": 1, "tick": number, "requests": len(traffic[0]), "campaign": range(48),
            "budget": who.budgets, "spend": totals[0], "value_won": totals[1],
            "value_offered": traffic[0].sum(axis=0), "quality_offered": traffic[1].sum(axis=0),
        }).to_csv(tmp_path / "tick.csv", index=False)  # fmt: skip
        files = {"statistics": "tick.csv", "state": "state.npz", "out": "table.csv"}
        done = job(
            "table", f"--policy={folder}", *(f"--{k}={tmp_path / x}" for k, x in files.items())
        )
        assert done.code == 0 and json.loads(done.out)["tick"] == number, done.err
        table = pd.read_csv(tmp_path / "table.csv").to_dict("records")
        traffic = who.cpas * tick.p_values, tick.quality
        bids = np.asarray(run.state.history.multipliers[number]) * tick.p_values
        for request, (winner, price) in enumerate(sell_a_tick(table, left, bids, *traffic)):
            totals[:, winner] += price, traffic[0][request, winner] * (winner >= 0)
            sold.append(winner)

    assert len(left) < 48
    np.testing.assert_array_equal(sold, helpers.sales_of(packed, run)[0][:, 0])
    assert totals[0].sum() == pytest.approx(accounts(market, packed, run).revenue, rel=1e-5)


def test_a_repeated_tick_changes_nothing_in_any_order_of_rows(policy, tmp_path):
    *_, first = tables(policy, state := tmp_path / "state", statistics(0), statistics(1))
    before = state.read_bytes()
    pd.testing.assert_frame_equal(*tables(policy, state, statistics(1)[::-1]), first)
    assert state.read_bytes() == before and list(first.index) == NAMES


@pytest.mark.parametrize(
    ("told", "message"),
    [
        (statistics(2), "tick 2 of 2030-01-31 is late: tick 3"),
        (statistics(9, "2030-01-30"), "is late"),
        (statistics(3, budget=150.0), "opened with other figures"),
        (statistics(4, spend=1.0), "spend adds up to 4, and was 45.*not the last tick's alone"),
        (statistics(48), "ticks 0 to 47"),
        (statistics(0, "2030-02-01", spend=3.0), "must be 0"),
        (statistics(4, "Thursday"), "row 1: day is 'Thursday'"),
        (statistics(4.5), "whole number"),
        (statistics(4).assign(tick=[4, 4, 5, 4]), "row 3: tick is '5'.*one tick"),
        (statistics(4, spend=[9, 9, None, 9]), "row 3: spend is empty"),
        (statistics(4, value_won="many"), "value_won is 'many'"),
        (statistics(4, budget=-1), "inf for no limit"),
        (statistics(4, value_offered=np.inf), "value_offered is 'inf'"),
        (statistics(4, campaign=["a", "b", "a", "c"]), "row 3: campaign is 'a'.*one row"),
        (statistics(4, campaign=["a", None, "b", "c"]), "row 2: campaign is empty"),
        (statistics(4, campaign=["a", "b\0", "c", "d"]), "row 2.*NUL"),
        (statistics(4, campaign=[1.0, 2, 3, 4]), "not decimals"),
        (statistics(4).drop(columns="spend"), "no column called spend"),
        (statistics(4)[:0], "no campaign"),
    ],
)
def test_bad_statistics_are_refused_and_leave_the_state(policy, tmp_path, told, message):
    tables(policy, state := tmp_path / "state", statistics(3))
    before = state.read_bytes()
    with pytest.raises(qb.InputError, match=message):
        qb.next_table(policy, told, state)
    assert state.read_bytes() == before


def test_missing_ticks_are_filled_in_evenly_and_a_new_day_starts_afresh(policy, tmp_path, caplog):
    whole = tables(policy, tmp_path / "whole", *map(statistics, range(5)))
    assert "not reported" not in caplog.text and not np.allclose(whole[1], whole[4], rtol=0.01)
    *_, gapped = tables(policy, tmp_path / "gapped", statistics(0), statistics(1), statistics(4))
    assert "2 earlier ticks were not reported" in caplog.text
    pd.testing.assert_frame_equal(gapped, whole[4], rtol=1e-4)
    (tomorrow,) = tables(policy, tmp_path / "whole", statistics(2, "2030-02-01"))
    pd.testing.assert_frame_equal(tomorrow, whole[2], rtol=1e-4)


def test_campaigns_may_come_go_and_change_their_budgets(policy, tmp_path):
    def after(name, last):
        return tables(policy, tmp_path / name, statistics(5), last)[1]

    usual = after("usual", statistics(6))
    idle = statistics(6, names=["new"], spend=0, value_won=0, value_offered=0, quality_offered=0)
    joined = after("joined", pd.concat([idle, statistics(6)]))
    assert list(joined.index) == [*NAMES, "new"] and joined.loc["new", "bonuses_v"] > 0
    pd.testing.assert_frame_equal(joined[:4], usual, rtol=0.02)
    assert list(after("left", statistics(6)[1:]).index) == NAMES
    raised = after("raised", statistics(6, budget=[200, 200, 200, np.inf]))
    assert raised["boosts_v"].iloc[3] > 1.3 * usual["boosts_v"].iloc[3]
    refunded = after("refunded", statistics(6, spend=[7.4, 18, 27, 36]))
    pd.testing.assert_frame_equal(refunded, after("idle", statistics(6, spend=[7.5, 18, 27, 36])))


@pytest.mark.core
@pytest.mark.parametrize("separator", ",;\t")
def test_a_csv_may_have_any_usual_separator_and_case(tmp_path, separator):
    told = statistics(2, names=NAMES[:2]).rename(columns=str.title)
    told.to_csv(path := tmp_path / "tick.csv", sep=separator, index=False, encoding="utf-8-sig")
    assert read_statistics(path, True).digest == read_statistics(told, True).digest


def run_job(job, folder, tick, *more, kind="csv"):
    getattr(statistics(tick), f"to_{kind}")(told := folder / f"tick.{kind}", index=False)
    files = (f"--statistics={told}", f"--state={folder}/state", f"--out={folder}/table.{kind}")
    return job("table", "--policy=shipped", *files, *more)


def test_the_job_keeps_names_as_text_and_fades(job, tmp_path):
    assert "no guard" in run_job(job, tmp_path, 1).err
    as_csv = pd.read_csv(tmp_path / "table.csv", dtype={"campaign": str})
    assert list(as_csv["campaign"]) == ["007", "7", "'=cmd", "späť, s.r.o."]
    assert as_csv["soft_floors_v"].all() and set(as_csv["tick"]) == {1}
    assert "open already" in run_job(job, tmp_path, 1, "--fade=1", kind="parquet").err
    faded = pd.read_parquet(tmp_path / "table.parquet")
    assert list(faded["campaign"]) == NAMES
    assert not np.delete(offered(faded, 1, 1), qb.RampOffer._fields.index("knees"), 0).any()


def test_the_job_spoils_no_file_that_is_not_its_own(job, policy, tmp_path):
    tables(policy, state := tmp_path / "state", statistics(0))
    assert "state of another policy" in run_job(job, tmp_path, 1).err
    with filelock.FileLock(tmp_path / ".state.lock"):
        assert "another process" in run_job(job, tmp_path, 1).err
    state.write_bytes(content := state.read_bytes()[:900])
    assert "damaged" in run_job(job, tmp_path, 1).err and state.read_bytes() == content
    assert "three different" in run_job(job, tmp_path, 1, f"--out={tmp_path}/tick.csv").err
    (tmp_path / "cut").write_bytes(b"PAR1 and no more")
    assert "not a whole" in run_job(job, tmp_path, 1, f"--statistics={tmp_path}/cut").err
    assert not (tmp_path / "table.csv").exists()


@pytest.mark.parametrize("dies_at", [1, 2])
def test_a_kill_before_either_file_lands_is_mended_by_the_same_call(job, tmp_path, dies_at):
    for folder in (whole := tmp_path / "whole", killed := tmp_path / "killed"):
        folder.mkdir()
        run_job(job, folder, 0)
    run_job(job, whole, 1)
    old = (killed / "table.csv").read_bytes()
    dying = (
        "import itertools, os, qboost_cli; calls = itertools.count(1)\n"
        f"os.fsync = lambda _: next(calls) == {dies_at} and os.kill(os.getpid(), 9)\n"
        "qboost_cli.main()"
    )
    flags = (
        f"--statistics={whole}/tick.csv",
        f"--state={killed}/state",
        f"--out={killed}/table.csv",
    )
    command = [sys.executable, "-c", dying, "table", "--policy=shipped", *flags]
    assert subprocess.run(command, cwd=ROOT).returncode == -9
    assert (killed / "table.csv").read_bytes() == old
    assert ("open already" in run_job(job, killed, 1).err) == (dies_at == 2)
    assert (killed / "table.csv").read_bytes() == (whole / "table.csv").read_bytes()


def test_fading_keeps_the_revenue_on_the_way_and_ends_at_no_boost():
    fades, asked = (0, 0.3, 0.6, 0.9, 1), {"eval_days": "501-503", "impressions": helpers.SIZE}
    policy = qb.shipped_policy(helpers.day(0).counts)
    rows = [qb.compare([], policy=policy, fade=x, **asked).results["methods"] for x in fades]
    gains = [x["qboost_robust"]["welfare"] / x["no_boost"]["welfare"] - 1 for x in rows]
    assert gains[0] > gains[3] > abs(gains[4]) == pytest.approx(0, abs=1e-6)
    assert min(x["qboost_robust"]["revenue_share"]["mean"] for x in rows) > 0.95
    with pytest.raises(qb.InputError, match="needs a --policy"):
        qb.compare(["uniform"], fade=0.5)


def test_the_guard_is_quiet_on_unseen_days_and_names_what_has_moved(monkeypatch, tmp_path):
    monkeypatch.setattr(scenarios, "FITTING", {"paced": scenarios.Scenario()})
    days, day = helpers.days(range(4)), helpers.day()
    market = qb.make_market(qb.make_bidders("paced", days[0]), **WORLD)
    study = qb.Study(market, days, trials=2)
    study.lend(qb.shipped_policy(days[0].counts))
    qb.save_policy(study.policy("qboost_robust"), tmp_path / "policy")
    policy, who = qb.load_policy(tmp_path), day.advertisers
    ledger = jax.tree.map(np.array, run_day(market, policy.method, pack(day)).state.history)

    def live(name, ticks, **factors):
        for tick in ticks:
            last, so_far = max(tick - 1, 0), jax.tree.map(lambda x, t=tick: x[:t].sum(0), ledger)
            told = {
                "budget": who.budgets, "spend": so_far.spend,
                "value_won": who.cpas * so_far.estimated_conversions,
                "value_offered": who.cpas * ledger.p_values[last],
                "quality_offered": 0.75 * np.mean(who.cpas * day.mean_p_values) * day.counts[last],
            }  # fmt: skip
            told = {key: factors.get(key, 1) * x for key, x in told.items()}
            told |= {"day": 1, "tick": tick, "requests": day.counts[last], "campaign": who.names}
            yield qb.next_table(policy, pd.DataFrame(told), tmp_path / name)

    usual = list(live("usual", range(48)))
    assert not any(x.alarms for x in usual)
    assert not usual[1].signs and usual[-1].signs.keys() == guard.SIGNS.keys()
    moves = {"budgets": {"budget": 2}, "take": {"spend": 0.6}, "quality": {"quality_offered": 2}}
    for sign, factors in moves.items():
        (alarm,) = list(live(sign, range(24), **factors))[-1].alarms
        assert alarm.startswith(guard.SIGNS[sign])


def test_a_state_of_format_6_goes_on(tmp_path):
    policy = qb.load_policy(STORED / "format-6/run")
    stored = shutil.copy(STORED / "format-6/state.npz", tmp_path)
    *_, fresh = tables(policy, tmp_path / "fresh", statistics(3), statistics(4))
    pd.testing.assert_frame_equal(*tables(policy, stored, statistics(4)), fresh, rtol=1e-3)
