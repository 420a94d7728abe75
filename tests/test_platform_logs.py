"""A platform's own auction, from its log to a verdict against it."""

import json
import shlex

import helpers
import numpy as np
import pandas as pd
import platforms
import pyarrow as pa
import pytest
import references
from helpers import CASES

import qboost_jax as qb
from qboost_jax.evaluation.platform.exposure import exposure_of
from qboost_jax.evaluation.platform.replay import NEAR, Rule
from qboost_jax.evaluation.platform.rule_search import find_rule
from qboost_jax.learning import scenarios

CTR = (
    "--columns=pvIndex=AUCTION_ID,advertiserNumber=CAMPAIGN_ID,pValue=CONVERSION_RATE,"
    "budget=inf,CPAConstraint=10,xi=IS_WINNER,cost=PAID,bid=FINAL_BID"
)
EVERY_RULE = {
    "pricing": "gsp", "weights": (1, 0.5), "slots_vary": True, "floor": 0.3, "floors_vary": True,
    "increment": 0.02, "squash": 0.5, "weighted": True, "quality": "added", "xi": 0.5,
    "several_ads": True, "period_days": 1,
}  # fmt: skip
NO_RULE = dict.fromkeys(EVERY_RULE, 0) | {"pricing": "gsp", "weights": (1,), "period_days": 1}


@pytest.fixture
def inspected(job, tmp_path_factory):
    """Gives what `inspect` says, its `replay`, and its flagfile."""

    def run(log, *flags):
        folder = tmp_path_factory.mktemp("inspected")
        if isinstance(log, pd.DataFrame):
            log.sample(frac=1, random_state=0).to_csv(log := folder / "log.csv", index=False)
        done = job("inspect", f"--log={log}", *flags, f"--out_dir={folder}/found")
        assert done.code == 0, done.err
        replay = helpers.results(folder / "found")["replay"]
        return " ".join(done.out.split()), replay, folder / "found" / "platform.flags"

    return run


@pytest.fixture
def earned(job, tmp_path_factory):
    def run(flagfile):
        folder = tmp_path_factory.mktemp("evaluated")
        done = job(
            "evaluate", f"--flagfile={flagfile}", "--methods=no_boost", f"--out_dir={folder}"
        )
        assert done.code == 0, done.err
        assert "simulated quality" not in done.err
        return sum(helpers.results(folder)["methods"]["no_boost"]["days"]["revenue"])

    return run


@pytest.mark.parametrize(
    ("name", "flags", "auction", "slots"),
    [
        ("tied_bids", "", "gsp", 1),
        ("rank_of_every_candidate", "--columns=adSlot=position,cost=paid_price", "gsp", 1),
        ("position_from_zero", "--columns=adSlot=position", "gsp", 2),
        ("ad_slot_number", "", "gsp", 1),
        ("ad_slot_name", "", "gsp", 1),
        ("two_products", "", "gsp", 2),
        ("two_products", "--duplicate_bids=highest", "gsp", 2),
    ],
)
def test_inspect_replays_these_exactly(inspected, name, flags, auction, slots):
    said, replay, _ = inspected(CASES / f"{name}.csv", *flags.split())
    best = replay["fits"][0]
    assert [best[x] for x in ("auction", "slots", "winners", "price_error")] == [
        auction,
        slots,
        1,
        0,
    ]
    assert "Best fit" in said
    assert ("cannot tell it apart from first price" in said) == (name == "tied_bids")


@pytest.mark.parametrize(
    ("name", "flags", "revenue"),
    [
        ("no_quality", "", 0.6),
        ("quality_is_ctr", f"{CTR}*QUALITY", 0.025),
        ("quality_is_ctr", CTR, 0.025),
        ("floor", "", 0.5),
    ],
)
def test_the_flags_alone_earn_the_logged_revenue_from_any_folder(
    inspected, earned, name, flags, revenue, monkeypatch, tmp_path
):
    monkeypatch.chdir(CASES)
    *_, flagfile = inspected(f"{name}.csv", *flags.split())
    monkeypatch.chdir(tmp_path)
    assert earned(flagfile) == pytest.approx(revenue)


def test_without_those_flags_a_floor_holds_and_simulated_quality_gets_a_warning(replayed):
    assert replayed("floor.csv")[1]["revenue"] == 0.5
    assert replayed("floor.csv", "--columns=floor=")[1]["revenue"] == pytest.approx(0.2)
    done, row = replayed("no_quality.csv", "--xi=1")
    assert row["revenue"] != pytest.approx(0.6, rel=0.1)
    assert "warning: the log has no quality column, so simulated quality enters" in done.err


def test_given_slot_weights_are_kept(inspected):
    rows, *_ = platforms.log_of(NO_RULE | {"weights": (1, 0.4, 0.1)}, 0, 60)
    said, _, flagfile = inspected(rows, "--slot_weights=1,0.4,0.1")
    assert "Best fit: GSP, 3 slots (--auction=gsp --slot_weights=1,0.4,0.1)" in said
    assert "--slot_weights=1.0,0.4,0.1" in flagfile.read_text()


def test_slot_weights_come_from_exposures_or_budgets_and_are_otherwise_1():
    def weights(rows):
        log = qb.read_log(rows)
        return exposure_of(log, find_rule(log, Rule()), is_given=False)

    rows, *_ = platforms.log_of(NO_RULE | {"weights": (1, 0.4)}, 0)
    assert weights(rows) == (pytest.approx((1, 0.4), abs=0.03), "budgets")
    seen = (rows.adSlot == 1) | (rows.pvIndex % 4 == 0)
    assert weights(rows.assign(isExposed=seen)) == (pytest.approx((1, 0.25), abs=0.03), "logged")
    assert weights(rows[rows.pvIndex < 10]) == ((1, 1), "unknown")


@pytest.mark.parametrize("seed", [2, 4, 6, 38])
def test_the_search_finds_each_number(seed):
    rules = platforms.random_rules(seed)
    log = qb.read_log(platforms.log_of(rules, seed, 150)[0], period_days=rules["period_days"])
    found = find_rule(log, Rule(xi=1.0))
    rule, winners, price_error, _ = found.fits[0]
    assert (winners, price_error) == pytest.approx((1, 0), abs=1e-6)
    assert (rule.auction.pricing, rule.auction.slots) == (rules["pricing"], len(rules["weights"]))
    assert (rule.quality, rule.squash) == (rules["quality"], rules["squash"] or 1)
    assert rule.xi == rules["xi"] * (rule.quality == "added")
    low, high = found.ranges.get("floor", (rule.floor - 0.015, rule.floor + 0.015))
    assert low <= rules["floor"] <= high
    if rules["pricing"] != "first_price":
        assert rule.price_increment == rules["increment"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 120))
def test_random_platforms_earn_their_logged_revenue(inspected, earned, seed):
    rules = platforms.random_rules(seed)
    rows, revenue, ran_out = platforms.log_of(rules, seed)
    weights = f"--slot_weights={','.join(map(str, rules['weights']))}"
    known = [weights] * (rules["pricing"] != "vcg") + [f"--period_days={rules['period_days']}"]
    _, replay, flagfile = inspected(rows, *known)
    assert ran_out and replay["found"]
    assert earned(flagfile) == pytest.approx(revenue, rel=0.005)


def third_price(ads, *_):
    order = sorted(range(len(ads)), key=lambda k: -ads[k].bid)
    return [(order[0], ads[order[2]].bid if order[2:] else 0)]


def halfway(ads, *rest):
    return [(k, (ads[k].bid + price) / 2) for k, price in references.platform_auction(ads, *rest)]


def favouritism(ads, *rest):
    return references.platform_auction([x._replace(weight=1 + x.campaign % 2) for x in ads], *rest)


def small_fee(ads, *rest):
    return [(k, 0.97 * price) for k, price in references.platform_auction(ads, *rest)]


@pytest.mark.parametrize("clear", [third_price, halfway, favouritism, small_fee])
def test_a_rule_that_we_lack_is_not_found(inspected, clear):
    said, replay, flagfile = inspected(platforms.log_of(NO_RULE, 0, clear=clear)[0])
    assert "Found no rule" in said
    assert not replay["found"]
    assert flagfile.exists() == (replay["fits"][0]["price_error"] < NEAR) == (clear is small_fee)


def test_inspect_names_columns_that_look_like_rules(inspected):
    rows, *_ = platforms.log_of(NO_RULE | {"floors_vary": True, "weighted": True}, 0)
    said, *_ = inspected(rows.rename(columns={"floor": "reserve", "rankWeight": "quality_score"}))
    assert "add floor=reserve,rankWeight=quality_score to --columns" in said


def test_the_report_says_first_when_the_simulator_is_far_from_the_log(tmp_path):
    rows, revenue, ran_out = platforms.log_of(NO_RULE, 0)

    def checked(rows, **settings):
        found = qb.compare("uniform", log=rows, xi=0, value_units="money", **settings)
        return found, found.results["simulator_check"]

    rich = platforms.log_of(
        NO_RULE, 0, clear=lambda *x: references.platform_auction(*x[:4], np.full(12, 1e9), set())
    )[0]
    near, check = checked(rich.assign(budget=1e6, pValue=rich.bid / 10), bidders="throttled")
    assert check["revenue"]["simulated"] == pytest.approx(rich.cost.sum() / 2, rel=0.02)
    assert (check["far"], near.findings.headline[:7]) == ([], "Against")

    far, check = checked(rows.assign(budget=rows.budget / 2))
    assert check["bidders"] == "paced"
    assert check["revenue"]["logged"] == pytest.approx(revenue / 2)
    by_tick = rows.groupby("timeStepIndex").cost.sum() / 2
    np.testing.assert_allclose(check["hours"]["logged"][::4], by_tick)
    by_campaign = rows.groupby("advertiserNumber").cost.sum() / 2
    np.testing.assert_allclose(
        check["campaigns"]["logged"], by_campaign[list(map(int, check["names"]))]
    )
    assert check["binding"]["logged"] >= ran_out / 24
    assert "revenue" in check["far"]
    assert far.findings.headline.startswith("The simulator is far from this log")
    page = far.report(tmp_path / "far.html").read_text()
    assert page.index("is far from this log") < page.index('id="figure-simulator_check"')


def weekly(days):
    rows = pd.DataFrame({"deliveryPeriodIndex": np.repeat(days, 2), "bid": [0.9, 0.6] * len(days)})
    return rows.assign(
        timeStepIndex=0, pvIndex=0, advertiserNumber=["jam", "tea"] * len(days), pValue=0.1,
        budget=1.0, CPAConstraint=10, xi=[1, 0] * len(days), cost=0.6,
    )  # fmt: skip


def test_one_budget_spans_its_days_by_the_calendar(job, replayed, tmp_path):
    rows = weekly(["2030-01-01", "2030-01-03", "2030-01-04", "2030-01-05"])
    rows.to_csv(tmp_path / "log.csv")
    assert (
        job(
            "convert", f"--log={tmp_path}/log.csv", "--period_days=3", f"--out_dir={tmp_path}/c"
        ).code
        == 0
    )
    for flags in ([tmp_path / "log.csv", "--period_days=3"], [tmp_path / "c"]):
        done, row = replayed(*flags)
        assert row["days"]["name"] == ["2030-01-01", "2030-01-04"]
        assert row["days"]["revenue"] == pytest.approx([0.6, 0.6])
        assert "only part of the period" in done.err
    assert qb.read_log(rows, period_days=3).sales["2030-01-04"]().impressions.tolist() == [0, 1]

    rows.loc[2, "budget"] = 2
    with pytest.raises(qb.InputError, match=r"'jam' has a budget of 1 and of 2.*changed_terms"):
        qb.read_log(rows, period_days=3)
    first, _ = qb.read_log(rows, period_days=3, changed_terms="highest").days.values()
    assert first.advertisers.budgets.tolist() == [2, 1]


def test_ads_are_read_by_their_ids_in_any_order_and_only_where_needed():
    rows, *_ = platforms.log_of(EVERY_RULE, 0, 30)
    log, shuffled = (
        qb.read_log(x, layout="dense") for x in (rows, rows.sample(frac=1, random_state=0))
    )
    assert log.digest == shuffled.digest
    most = rows.groupby(["deliveryPeriodIndex", "pvIndex", "advertiserNumber"]).size().max()
    assert log.period("0").most_ads == most > 1
    with pytest.raises(qb.InputError, match="duplicate of"):
        qb.read_log(pd.concat([rows, rows[:1]]))
    with pytest.raises(qb.InputError, match="adId="):
        qb.read_log(pa.Table.from_pandas(rows).to_reader())  # A stream cannot be read twice.
    assert qb.read_log(rows, duplicate_bids="highest").period("0").most_ads == 1
    assert qb.read_log(weekly([1]).assign(ad_id=None)).digest == qb.read_log(weekly([1])).digest


@pytest.mark.parametrize(
    ("column", "values", "problem"),
    [
        (
            "floor",
            [0.1, -1],
            "row 2, column floor: -1.0 is negative; to leave it unread, put floor=",
        ),
        ("rankWeight", ["1", "high"], "row 2, column rankWeight: 'high' is not a number"),
        ("pClick", [0.1, 2], r"is outside \[0, 1\]"),
        ("slots", [65, 65], r"is outside \[0, 64\]"),
        ("slots", [1.5, 1.5], "is not a whole number"),
        ("slots", [1, 2], "row 2: its slots differ"),
    ],
)
def test_a_bad_rule_column_is_refused_unless_left_unread(column, values, problem):
    rows = weekly([1]).assign(**{column: values})
    with pytest.raises(qb.InputError, match=problem):
        qb.read_log(rows)
    assert qb.read_log(rows, columns={column: ""}).digest == qb.read_log(weekly([1])).digest


def test_odd_outcomes_stop_only_inspect_and_squash_needs_click_rates(job, replayed, tmp_path):
    weekly([1]).assign(cost="free").to_csv(tmp_path / "log.csv")
    done, row = replayed(tmp_path / "log.csv")
    assert row["revenue"] == pytest.approx(0.6)
    assert "winners and costs are not read" in done.err
    assert "'free' is not a number" in job("inspect", f"--log={tmp_path}/log.csv").err
    assert "--squash needs a --log with click rates" in replayed("floor.csv", "--squash=0.5")[0].err


def test_a_run_from_before_floors_were_read_still_opens(job, tmp_path):
    flags = (f"--log={CASES}/floor.csv", "--methods=no_boost", "--xi=0", f"--out_dir={tmp_path}")
    before = job("evaluate", *flags, "--columns=floor=")
    manifest = json.loads((tmp_path / "run.json").read_text())
    del manifest["config"]["floor"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    now = job("evaluate", *flags)
    assert now.out == before.out
    assert "read no floors" in now.err


@pytest.mark.slow
@pytest.mark.parametrize("several_ads", [False, True])
def test_methods_train_serve_and_are_logged_under_every_rule(
    job, tmp_path, monkeypatch, several_ads
):
    for name in ("FITTING", "STRESS"):
        monkeypatch.setattr(scenarios, name, {"throttled": scenarios.Scenario("throttled")})
    rows, *_ = platforms.log_of(EVERY_RULE | {"several_ads": several_ads}, 0)
    rows.assign(rankWeight=50 * rows.rankWeight).to_csv(tmp_path / "log.csv")
    rules = shlex.split("--floor=0.3 --price_increment=0.02 --squash=0.5 --value_units=money")
    names = ["qboost", "myerson", "bsp_am", "resolve"] if several_ads else ["resolve"]
    done = job(
        "train", f"--log={tmp_path}/log.csv", *rules, "--method=qboost_robust",
        "--bidders=throttled", f"--methods={','.join(names)}", "--train_days=3", "--trials=8",
        f"--out_dir={tmp_path}/run",
    )  # fmt: skip
    assert done.code == 0, done.err
    found = helpers.results(tmp_path / "run")
    assert (found["config"]["auction"], found["config"]["slots"]) == ("gsp", 2)
    assert all(row["overspend"] == 0 < row["efficiency"] < 1 for row in found["methods"].values())
    assert found["methods"]["qboost_robust"]["gain_over"]["no_boost"]["mean"] > 0.01

    policy = qb.load_policy(tmp_path / "run")
    weights = 50 * rows.rankWeight * rows.pClick**-0.5
    assert policy.settings["rank_scale"] == pytest.approx(np.exp(np.log(weights).mean()), rel=1e-3)
    state = policy.start_day(*np.ones((2, 12)), 10, *np.ones((2, 12)))
    offer = policy.offer(state, [1.0, 2.0], [0.0, 0.0], advertisers=[3, 3])
    assert offer.bonuses[1] == pytest.approx(2 * offer.bonuses[0])
    assert state.context.rank_scale == pytest.approx(policy.settings["rank_scale"])

    def revenue(log, name, *more):
        flags = (f"--log={log}", f"--policy={tmp_path}/run", "--methods=no_boost", *more)
        assert job("evaluate", *flags, f"--out_dir={tmp_path / name}").code == 0
        return helpers.results(tmp_path / name)["methods"]["no_boost"]["revenue"]

    first = revenue(tmp_path / "log.csv", "first", "--bidders=throttled", "--write_log")
    assert first == found["methods"]["no_boost"]["revenue"]
    assert revenue(tmp_path / "first/logs/no_boost.csv", "again") == pytest.approx(first, rel=1e-5)
