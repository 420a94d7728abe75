import dataclasses
import os
import signal

import helpers
import numpy as np
import pytest
from helpers import finish, results, start, stop_when

import qboost_jax as qb
from qboost_jax.evaluation import scores
from qboost_jax.evaluation.grid import over_seeds
from qboost_jax.experiment.sweep import FIGURES
from qboost_jax.learning import training
from qboost_jax.market.cells import spread
from qboost_jax.storage.sweep_parts import SweepParts


def single_run(study, row, **settings):
    axes = {key: row[key] for key in ("eta", "xi", "seed", "value_noise", "value_bias")}
    alone = dataclasses.replace(study, market=helpers.market(**axes, **settings))
    both = {name: alone.method(name, row["revenue_floor"]) for name in (row["method"], "no_boost")}
    found = qb.summarise(qb.evaluate(both, alone.market, [helpers.day()]))[row["method"]]
    return pytest.approx([found[key] for key in FIGURES], rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("default_emitters")
def test_a_sweep_cell_equals_the_single_run():
    study = qb.Study(helpers.market(quality_dynamics="static"), helpers.days(range(4)))
    rows = qb.sweep(study, "qboost", [helpers.day()], [0.5, 0.9], [0.5, 2], [3], batch=4)
    assert len(rows) == 16
    for row in rows:
        assert [row[key] for key in FIGURES] == single_run(study, row, quality_dynamics="static")


@pytest.mark.slow
def test_fully_batched_cells_follow_their_single_runs():
    """For one day only: batched sums round differently, and training amplifies that."""
    studies = [qb.Study(helpers.market(xi=xi, seed=xi), helpers.days([0])) for xi in (1, 10)]
    market = spread([study.market for study in studies]).replace(vectorise=True)
    learner, days = studies[0].learner("qboost"), studies[0].days
    start = training.begin(learner, market, days, spread([s.settings("qboost") for s in studies]))
    (together,) = training.train_days(learner, market, days, start)
    alone = np.array([study.train_fully("qboost").losses for study in studies])
    np.testing.assert_allclose(together.losses[..., 0], alone[..., 0], rtol=0.01)
    assert abs(alone[0, 0, 0] / alone[1, 0, 0] - 1) > 0.1


def test_floors_and_noise_are_axes_that_do_not_disturb_each_other():
    study = qb.Study(helpers.market(), helpers.days([0]))
    rows = qb.sweep(
        study, "qboost", [helpers.day()], [0.75], [1], [0], baselines=("no_boost", "uniform_tuned"),
        value_noises=[0.3], revenue_floors=[0.5, 1.0],
    )  # fmt: skip
    low, high = (row for row in rows if row["method"] == "uniform_tuned")
    assert [(row["revenue_floor"], row["value_noise"]) for row in (low, high)] == [
        (0.5, 0.3),
        (1, 0.3),
    ]
    assert [high[key] for key in FIGURES] == single_run(study, high)
    for name in ("qboost", "uniform_tuned"):
        low, high = (row for row in rows if row["method"] == name)
        assert low["welfare"] > high["welfare"] and low["revenue"] < high["revenue"]


def test_cells_share_their_optima_and_the_methods_that_ignore_eta(monkeypatch):
    plays, optima = [], []

    def counting(name, calls):
        real = getattr(scores, name)
        monkeypatch.setattr(scores, name, lambda *given: calls.append(1) or real(*given))

    counting("settle_day", plays)
    counting("hindsight", optima)
    study = qb.Study(helpers.market(quality_dynamics="static"), helpers.days([0]))
    namesakes = [helpers.day(), dataclasses.replace(helpers.day(502), name="501")]
    qb.sweep(study, "qboost", namesakes, [0.2, 0.4, 0.6, 0.8], [1], [0], baselines=["no_boost"])
    assert (len(plays), len(optima)) == (2 * (4 + 1), 2)


def test_only_the_methods_said_to_read_eta_depend_on_it():
    study = qb.Study(helpers.market(value_units="money"), helpers.days([0]))
    chosen = {name: study.method(name) for name in ("uniform", "uniform_c", "myerson", "dual")}
    low, high = (
        qb.summarise(
            qb.evaluate(chosen, helpers.market(value_units="money", eta=eta), [helpers.day()])
        )
        for eta in (0.1, 0.95)
    )
    for name in chosen:
        assert (low[name]["revenue"] != high[name]["revenue"]) == study.recipe(name).reads_eta


def test_intervals_over_seeds_pair_each_seed_with_its_own_reference():
    def row(method, seed, welfare, revenue):
        figures = {
            "welfare": welfare,
            "revenue": revenue,
            "optimum": 100,
            "efficiency": welfare / 100,
        }
        return {"eta": 0.5, "xi": 1, "seed": seed, "method": method} | figures

    rows = [row("no_boost", seed, 50 + 10 * seed, 10 * (1 + seed)) for seed in range(3)]
    rows += [row("qboost", seed, 55 + 11 * seed, 5 * (1 + seed)) for seed in range(3)]
    _, ours = over_seeds(rows)
    assert (ours["seeds"], ours["gain"], ours["revenue_share"]) == (3, pytest.approx(0.06), 0.5)
    halves = [ours[f"{name}_ci95"] for name in ("gain", "efficiency", "revenue_share")]
    assert halves == pytest.approx(np.array([0.01, 0.11, 0]) * 4.3027 / 3**0.5, rel=1e-4)
    assert over_seeds(rows[:1])[0]["efficiency_ci95"] is None


GRID = (*helpers.SMALL, "--train_days=8", "--xis=1,2", "--seeds=0,1", "--checkpoint_seconds=0")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_killed_sweep_resumes_to_the_same_table(job, read_page, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    expected = job("sweep", *GRID, "--batch=4", f"--out_dir={whole}").out
    assert expected.splitlines()[1].count("±") == 6
    parts, first = SweepParts(broken / "parts", broken, 0), (0.75, 1.0, 0, 0.0, 0.0)

    process = start("sweep", *GRID, "--batch=4", f"--out_dir={broken}")
    stop_when(process, lambda: parts.days_done(first) >= 3, signal.SIGKILL)
    finish(process, -signal.SIGKILL)
    assert parts.figures(first) is None

    damaged = next((broken / "parts").glob("cell-*"))
    content = damaged.read_bytes()
    damaged.write_bytes(content[:1000])
    refused = job("sweep", *GRID, f"--out_dir={broken}")
    assert refused.code == 2 and f"{damaged} is damaged" in refused.err
    damaged.write_bytes(content)

    done = job("sweep", *GRID, "--batch=4", f"--out_dir={broken}")
    assert "resuming" in done.err
    assert (done.out, results(broken)) == (expected, results(whole))
    assert (broken / "sweep.csv").read_bytes() == (whole / "sweep.csv").read_bytes()
    assert not (broken / "parts").exists()

    seen = read_page(broken / "report.html")
    gains = [100 * x["gain"] for x in results(broken)["over_seeds"] if x["method"] == "qboost"]
    ends = " to ".join(dict.fromkeys(f"{gain:+.1f}" for gain in sorted(gains)))
    assert f"2 settings, qboost changes welfare by {ends} points" in seen.headline
    assert "over 2 seeds" in seen.findings


def test_an_interrupted_sweep_repeats_no_finished_work(tmp_path):
    study, days = qb.Study(helpers.market(), helpers.days(range(3))), [helpers.day()]
    parts, told = SweepParts(tmp_path, tmp_path, 1000), []

    def run(**options):
        return qb.sweep(study, "qboost", days, [0.75], [1, 2], [0], batch=1, **options)

    def interrupt(cell_days):
        told.append(cell_days)
        if sum(told) == 6:  # One cell is scored, and the other has trained for two days.
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(keeper=parts, on_day=interrupt)
    told.clear()
    assert run(keeper=parts, on_day=told.append) == run()
    assert told == [6, 1, 1]
