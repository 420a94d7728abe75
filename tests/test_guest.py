"""In a user's own project: their float64, their `experiments` folder, and their loggers."""

import logging
import os
import shutil
import subprocess
import sys

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder
from helpers import ROOT, SMALL, results

import qboost_jax as qb
from qboost_jax import theory
from qboost_jax.theory import counterexamples


def test_the_pure_functions_keep_float64():
    tiny = 2.0**-40
    with jax.enable_x64():
        bids, zeros = jnp.array([[1, 1 + tiny, 0.5]]), jnp.zeros((1, 3))
        winner, price = qb.run_auction(bids, zeros, zeros)
        assert (winner[0], price[0]) == (1, 1)  # In float32 the first two tie.
        found = [
            price,
            qb.run_slots(bids, zeros, zeros, qb.Auction("vcg", (1, 0.6))).price,
            qb.run_offer(bids, zeros, qb.RampOffer(zeros, bonuses=bids, knees=bids)).price,
            qb.soft_welfare(bids, bids, zeros, zeros, 0.1),
            qb.competitive_c(0.75, 1.0),
            qb.efficiency_bound(2.0, 1.0),
            theory.efficiency_theorem(counterexamples.spent_budget(), c=2.0).measured,
        ]
        assert {x.dtype for x in found} == {np.dtype(float)}
        assert qb.liquid_welfare(winner, bids, zeros, jnp.full(3, 9.0)) == 1 + tiny
        for project in (qb.project_c_competitive, qb.project_euclidean):
            boosts = project(zeros, bids, zeros, 2.0)
            assert boosts[0, 1] - boosts[0, 0] == pytest.approx(2 * tiny, rel=1e-3, abs=0)


@pytest.mark.parametrize("name", ["qboost", "qboost_budget"])
def test_training_and_serving_are_the_same_with_float64_on(name, tmp_path):
    def run(folder):
        market = helpers.market(value_units="money", quality_dynamics="static")
        study = qb.Study(market, helpers.days(range(2)), fit_days=1)
        qb.save_policy(study.adopt(name, study.train_fully(name).state.params), folder)
        policy, ones = qb.load_policy(folder), jnp.ones(48)
        row = qb.summarise(qb.evaluate({name: policy.method}, market, [helpers.day()]))[name]
        values = jnp.arange(48) / 64
        state = policy.start_day(120 * ones, 95 * ones, 400, values, ones)
        state = policy.next_tick(state, qb.News(99 * ones, ones, 0.5, 450, values, ones))
        return row, np.array(jax.jit(policy.offer)(state, values, ones))

    usual = run(tmp_path / "usual")
    with jax.enable_x64():
        np.testing.assert_equal(run(tmp_path / "wide"), usual)


def test_a_run_leaves_loggers_as_they_were(job, tmp_path, caplog):
    names = ("", "absl", "jax", "qboost_jax", "matplotlib")
    for name in names:
        caplog.set_level(logging.INFO, name)

    def settings():
        loggers = map(logging.getLogger, names)
        return [(x.level, x.disabled, x.propagate, [*x.handlers, *x.filters]) for x in loggers]

    before = settings()
    assert job("train", *SMALL, f"--out_dir={tmp_path}").code == 0
    assert settings() == before


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps"]
    subprocess.run([*pip, "--no-compile", f"--target={folder}/site", wheel], check=True)
    return folder / "site"


def in_project(folder, installed, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(installed), "JAX_ENABLE_X64": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("is_package", [False, True])
def test_a_users_experiments_folder_stays_theirs(is_package, installed, tmp_path):
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments/theirs.py").write_text("print('theirs')")
    if is_package:
        (tmp_path / "experiments/__init__.py").touch()
    assert in_project(tmp_path, installed, "-m", "experiments.theirs") == "theirs\n"
    ours = [installed / "bin/qboost"] if is_package else ["-m", "experiments.cli"]
    assert "train_bidders" in in_project(tmp_path, installed, *ours, "--help")


def test_the_wheel_compares_and_reports_a_users_method_with_float64_on(installed, job, tmp_path):
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments/__init__.py").touch()
    mine = shutil.copy(ROOT / "examples/own_method.py", tmp_path / "experiments")
    with open(mine, "a") as file:
        file.write(f"\nassert qb.__file__.startswith({str(installed)!r})\n")
    flags, name = ("--flagfile=quick", *SMALL), "experiments/own_method.py:boost"
    command = (installed / "bin/qboost", "train", *flags, f"--methods={name}", "--out_dir=run")
    assert name in in_project(tmp_path, installed, *command)
    assert name in (tmp_path / "run/report.html").read_text()

    job("train", *flags, f"--out_dir={tmp_path}/usual")
    wide, usual = (results(tmp_path / x)["methods"]["qboost"]["days"] for x in ("run", "usual"))
    assert wide == usual


def test_a_short_script_changes_the_network_the_loss_the_method_and_the_baseline(
    installed, tmp_path
):
    script = shutil.copy(ROOT / "examples/own_parts.py", tmp_path)
    assert len((tmp_path / "own_parts.py").read_text().splitlines()) < 40
    headline, table = in_project(tmp_path, installed, script).split("\n\n")
    assert headline.startswith("Against first_price, network raises welfare")
    rows = {line.split()[0]: line.split() for line in table.splitlines()[1:]}
    assert list(rows) == ["network", "tuned", "first_price"]
    assert min(float(rows[name][6]) for name in ("network", "tuned")) > 3  # Points.
