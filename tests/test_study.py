"""`reproduce`, and the training that it does."""

import csv
import json
import re
import shutil

import helpers
import jax
import numpy as np
import pytest
from helpers import SMALL, snapshot

import qboost_jax as qb
from qboost_jax.bidders.pid import pid
from qboost_jax.boosts.network import init_network
from qboost_jax.errors import Diverged
from qboost_jax.market.blocks import pack
from qboost_jax.paper import plateau, verdicts
from qboost_jax.paper.design import UNTRAINED, with_seed
from qboost_jax.paper.pulls import pulls


def table(folder, name):
    rows = csv.reader((folder / f"tables/{name}.csv").read_text().splitlines())
    return {label: cells for label, *cells in rows}


@pytest.mark.slow
def test_reproduce_writes_every_table_and_resumes(job, read_page, tmp_path):
    arguments = (
        "reproduce",
        *SMALL,
        "--budget_train_days=4",
        "--bidders=pid",
        f"--out_dir={tmp_path}",
    )
    done = job(*arguments)
    assert done.code == 0, done.err
    page, report = (tmp_path / "report.html").read_text(), snapshot(tmp_path)
    assert page.count("data:image/png") == 3
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert len(list((tmp_path / "tables").iterdir())) == 3 * page.count("<table>") == 48
    cells = dict(csv.reader((tmp_path / "tables/welfare.csv").read_text().splitlines()))
    assert cells["qboost (paper)"] == "383.03"
    assert float(cells["qboost"].split()[0]) > float(cells["no_boost"].split()[0])

    kept = tmp_path / "parts/pid-main.json"
    written = kept.stat().st_mtime_ns
    for path in (tmp_path / "parts/pid-xi_10.json", tmp_path / "report.html"):
        path.unlink()
    assert job(*arguments).out == done.out
    assert snapshot(tmp_path) == report
    assert kept.stat().st_mtime_ns == written

    seen = read_page(tmp_path / "report.html")
    lead = table(tmp_path, "margin")["qboost"][0].split()[0].lstrip("'")
    assert f"at {lead} points against the best baseline" in seen.headline
    assert "did not search for them" in seen.findings


@pytest.mark.slow
def test_the_papers_setting_searches_trains_long_and_resumes(job, read_page, tmp_path):
    arguments = (
        "reproduce", "--flagfile=reproduce_full", *SMALL, "--bidders=pid", "--parts=low_bids",
        "--first_train_days=1", f"--literal_impressions={helpers.SIZE}", "--seeds=1",
        "--literal_rates=1e30,0.1", "--literal_taus=0.03", f"--out_dir={tmp_path}",
    )  # fmt: skip
    done = job(*arguments)
    assert done.code == 0, done.err
    assert table(tmp_path, "qboost_literal_search")["1e+30"] == ["diverged (1)"]
    assert "±" in table(tmp_path, "seeds")["efficiency"][0]
    assert not (tmp_path / "tables/money.csv").exists()
    levels = table(tmp_path, "bid_levels")
    assert float(levels["low bids"][0]) < float(levels["AuctionNet's bids"][0]) / 2
    long, found = (
        json.loads((tmp_path / f"parts/{name}.json").read_text())
        for name in ("pid-literal", "literal-search")
    )
    assert (long["setting"], len(long["validation"])) == ([0.1, 0.03], 4)
    # On days of the study's own size, the search's winner is the long run.
    assert long["losses"]["qboost_literal"] == found["losses"]["qboost_literal"]

    assert "±" in table(tmp_path, "published")["pid"][2]
    # At the study's own size, the winners' two evaluations are of the same networks.
    small, grown = (x["methods"]["qboost_literal"] for x in (found, found["full_size"]))
    assert grown["days"]["welfare"] == small["days"]["welfare"][:5]

    report = (tmp_path / "report.html").read_text()
    (tmp_path / "parts/pid-literal.json").unlink()
    shutil.rmtree(tmp_path / "parts/literal/setting-1/checkpoints/day-4")
    shutil.rmtree(tmp_path / "parts/literal/setting-1/policy-4")
    again = job(*arguments)
    assert (again.out, (tmp_path / "report.html").read_text()) == (done.out, report)
    assert "as published, once tuned" in read_page(tmp_path / "report.html").headline


@pytest.mark.slow
def test_each_population_has_a_search_and_a_verdict(job, read_page, tmp_path):
    done = job(
        "reproduce", "--flagfile=reproduce_full", *SMALL, "--bidders=pid,online_lp", "--seeds=1",
        f"--literal_impressions={helpers.SIZE}", "--literal_rates=0.01", "--literal_taus=0.03",
        "--search_only", f"--out_dir={tmp_path}",
    )  # fmt: skip
    assert done.code == 0, done.err
    said = table(tmp_path, "published")
    assert list(said) == ["bidders", "pid", "online_lp"] and said["pid"][2] != said["online_lp"][2]
    assert "0.01" in table(tmp_path, "online_lp_search") and said["pid"][-1] in done.out
    assert "online_lp bidders it" in read_page(tmp_path / "report.html").headline


@pytest.mark.parametrize(
    ("seeds", "rival", "expected"),
    [
        ((103, 103.5, 104), 100, verdicts.REPRODUCES),
        ((101, 101.1, 101.2), 100, verdicts.LEADS),
        ((101, 101.1, 101.2), 101, verdicts.LEARNS),
        ((100, 100, 105), 90, verdicts.IDLE),
    ],
)
def test_a_verdict_rests_on_the_interval_over_seeds(seeds, rival, expected):
    welfare = dict.fromkeys(UNTRAINED, rival) | {"uniform_c": 100, "qboost_literal": seeds[0]}
    welfare |= {with_seed("qboost_literal", k): x for k, x in enumerate(seeds[1:])}
    rows = {
        name: {
            "welfare": own, "days": {"welfare": [own], "optimum": [100]},
            "gain_over": {other: {"mean": (own - x) / 100} for other, x in welfare.items()},
        }
        for name, own in welfare.items()
    }  # fmt: skip
    assert verdicts.verdict("pid", {"methods": rows}) == expected


def test_pulls_tell_a_network_that_reads_values_from_one_that_reads_budgets():
    def reading(feature, weight):
        weights = jax.tree.map(np.zeros_like, init_network(jax.random.key(0)))
        first, *rest = (layer["kernel"] for layer in weights["params"].values())
        first[0, feature] = weight
        for kernel in rest:
            kernel[0, 0] = 1
        return pulls(weights, helpers.day())

    # Softplus has a slope of a half at 0, and AuctionNet's CPAs are about 100.
    assert reading(0, 200) == pytest.approx({"value": 1, "budget": 0}, abs=0.2)
    assert reading(2, 1e-3)["value"] < 1e-6 and reading(2, 1e-3)["budget"] > 10


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--parts=all", "unknown parts"),
        ("--seeds=-1", "seeds must be"),
        ("--literal_taus=0", "positive number"),
        ("--literal_tau=-1", "positive number"),
        ("--eval_days=815", "for validation"),
        ("--train_days=900 --eval_days=1000", "for validation"),
    ],
)
def test_the_study_refuses_bad_flags(job, tmp_path, flag, message):
    done = job("reproduce", "--flagfile=reproduce_full", *flag.split(), f"--out_dir={tmp_path}")
    assert (done.code, message in done.err, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("welfare", "days", "best"),
    [([1, 2, 2.001, 9], [1, 2, 4], 2), ([1, 2, 1], [1, 2, 4], 1), ([1, 2, 3, 4], [1, 2, 4, 6], 3)],
)
def test_training_doubles_while_it_gains_and_keeps_the_best(monkeypatch, welfare, days, best):
    seen = []

    def scripted(market, method, validation):
        seen.append(method.params)
        return welfare[len(seen) - 1]

    monkeypatch.setattr(plateau, "mean_welfare", scripted)
    study = qb.Study(helpers.market(pid()), helpers.days(range(6)), learning_rate=0.1)
    trained = plateau.train_to_plateau(study, "qboost", 1, ())
    assert [x.days for x in trained.rounds] == days and len(trained.losses) == days[-1]
    jax.tree.map(np.testing.assert_array_equal, trained.params, seen[best])
    assert trained.losses[-1, 1] < trained.losses[0, 1]


def test_a_network_that_diverges_keeps_its_first_weights():
    study = qb.Study(helpers.market(pid()), helpers.days(range(2)), 1e30, literal_tau=0.03)
    with pytest.raises(Diverged):
        study.train_fully("qboost_literal")
    trained = plateau.train_to_plateau(study, "qboost_literal", 1, [pack(helpers.day(820))])
    assert trained.rounds == [(1, None)]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(trained.params))
