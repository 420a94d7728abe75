import re
import subprocess
import sys

import helpers
import pytest
from helpers import ROOT, SMALL, results, snapshot

import qboost_jax as qb
from qboost_jax.reports.tables import Table

FIGURES = {"welfare", "commercial_welfare", "optimum", "efficiency", "revenue", "overspend"}


@pytest.mark.core
def test_train_then_evaluate(job, tmp_path):
    done = job("train", "--flagfile=quick", *SMALL, "--xi=2", f"--out_dir={tmp_path}/a")
    assert done.code == 0, done.err
    assert [line.split()[0] for line in done.out.splitlines()] == [
        "method",
        "qboost",
        "no_boost",
        "uniform",
        "uniform_c",
    ]
    assert "not a guarantee" in done.err
    trained = results(tmp_path / "a")
    assert trained["format"] == 1
    assert all(set(row) >= FIGURES for row in trained["methods"].values())
    for plot in ("loss", "welfare_ratio", "frontier", "advertisers"):
        assert (tmp_path / f"a/{plot}.png").read_bytes().startswith(b"\x89PNG")

    assert (
        job(
            "evaluate", f"--policy={tmp_path}/a", "--eval_days=501-502", f"--out_dir={tmp_path}/b"
        ).out
        == done.out
    )
    assert results(tmp_path / "b")["methods"] == trained["methods"]
    for seed, same in ((0, True), (1, False)):
        job("train", *SMALL, "--xi=2", f"--seed={seed}", f"--out_dir={tmp_path}/{seed}")
        assert (results(tmp_path / str(seed))["methods"] == trained["methods"]) == same
    assert job("export", f"--policy={tmp_path}/a", f"--out_dir={tmp_path}/export").code == 0
    assert (tmp_path / "export/offer.jax").exists()


def test_a_floor_is_fitted_reported_and_drawn(job, tmp_path):
    flags = (
        "--value_units=money",
        "--methods=uniform_tuned",
        "--revenue_floor=0.95",
        "--frontier_floors=0.5",
    )
    done = job("train", *SMALL, *flags, f"--out_dir={tmp_path}/a")
    stored = results(tmp_path / "a")
    assert re.search(r"uniform_c .* missed", done.out)
    assert stored["methods"]["qboost"]["fit"]["training_revenue_share"] >= 0.95
    assert set(stored["frontier"]["floors"]) == {"qboost", "uniform_tuned"}
    weakest, *_, strongest = stored["frontier"]["no_reserves"]["uniform_tuned"]
    assert weakest["revenue"] > 2 * strongest["revenue"]
    job(
        "evaluate",
        f"--policy={tmp_path}/a",
        "--methods=",
        "--eval_days=501,502",
        f"--out_dir={tmp_path}/b",
    )
    assert (
        results(tmp_path / "b")["methods"]["qboost"]["welfare"]
        == stored["methods"]["qboost"]["welfare"]
    )


@pytest.mark.slow
def test_training_on_auctionnets_logs(job, shared, tmp_path):
    logs = f"--log={shared}/period-7.csv.gz,{shared}/period-8.csv.gz"
    done = job(
        "train",
        logs,
        "--budget_scale=0.002",
        "--eval_days=8",
        "--train_days=10",
        f"--out_dir={tmp_path}",
    )
    assert done.code == 0, done.err
    rows = results(tmp_path)["methods"]
    assert rows["qboost"]["days"]["name"] == ["8"]
    assert rows["qboost"]["efficiency"] > rows["uniform_c"]["efficiency"] + 0.1
    assert "no period is left" in job("train", logs, "--eval_days=7,8").err
    assert "no period 9" in job("evaluate", logs, "--eval_days=9").err


@pytest.mark.parametrize(
    ("name", "flag", "message"),
    [
        ("train", "--eta=1", "eta must be"),
        ("train", "--eta=0.999999999999", "eta must be"),
        ("train", "--xi=nan", "--xi must be a finite"),
        ("train", "--xi=-1", "xi must be between"),
        ("train", "--bidders=nobody", "unknown bidder 'nobody'; choose from cpa"),
        ("train", "--bidders=logged", "needs a --log"),
        ("train", "--bidders=mix,pid", "cannot be listed"),
        ("train", "--log=missing.csv", "no such log: 'missing.csv'"),
        ("train", "--flagfile=missing.flags", "missing.flags"),
        ("train", "--method=uniform", "no network to train"),
        ("train", "--methods=best", "unknown method 'best'"),
        ("train", "--eval_days=2", "also a training day"),
        ("train", "--eval_days=9-3", "--eval_days takes"),
        ("train", "--impressions=0", "impressions"),
        ("train", "--learning_rate=0", "learning_rate must be"),
        ("train", "--revenue_floor=95", "between 0 and 2"),
        ("train", "--slots=3", "several slots need"),
        ("train", "--chunk=100", "power of two"),
        ("train", "--budget_scale=0.5", "applies to a --log"),
        ("train", "--processes=2", "go together"),
        ("train", "--no_such_flag", "no_such_flag"),
        ("train", "stray", "unexpected argument"),
        ("train", "--value_noise=-0.1", "value_noise must be between"),
        ("train", "--budget_factor=0", "budget_factor must be between"),
        ("train", "--forecast=tomorrow", "choose from exact, last_tick"),
        ("train", "--max_cost_rise=5", "max_cost_rise must be a share"),
        ("stress", "--methods=no_boost", "nothing to stress"),
        ("stress", "--methods=qboost_robust", "has to be trained"),
        ("evaluate", "--policy=nowhere", "no policy in nowhere"),
        ("evaluate", "--methods=qboost", "has to be trained"),
        ("sweep", "--etas=0.5,1", "eta must be"),
        ("sweep", "--seeds=a", "--seeds must list numbers"),
        ("sweep", "--revenue_floors=0.9,95", "revenue_floor must be a share"),
        ("sweep", "--value_noises=0,-1", "value_noise must be"),
        ("reproduce", "--bidders=cpa", "unknown population"),
    ],
)
def test_bad_flags_get_a_message_and_write_nothing(name, flag, message, job, tmp_path):
    done = job(name, *SMALL, flag, f"--out_dir={tmp_path}/out")
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_a_nan_loss_is_an_error_and_leaves_no_policy(job, tmp_path):
    done = job("train", *SMALL, "--learning_rate=1e30", f"--out_dir={tmp_path}")
    assert done.code == 2
    assert "loss became NaN on training day 0" in done.err
    assert not (tmp_path / "policy").exists()


def test_a_folder_with_another_run_is_left_alone(job, tmp_path):
    arguments = ("evaluate", *SMALL, f"--out_dir={tmp_path}")
    first, before = job(*arguments), snapshot(tmp_path)
    assert job(*arguments).out == first.out
    assert "xi was 1.0, now 2.0" in job(*arguments, "--xi=2").err
    assert "holds another run" in job("train", *arguments[1:]).err
    assert snapshot(tmp_path) == before
    (tmp_path / "run.json").unlink()
    assert "already holds results.json" in job(*arguments).err
    assert (
        "as the output folder" in job("evaluate", *SMALL, f"--out_dir={tmp_path}/results.json").err
    )


def test_table_cells_stay_text():
    table = Table(["a_b", "50%"], [["<b>|", "1 ± 2"]])
    assert "<td>&lt;b&gt;|</td>" in table.html()
    assert r"| \<b>\| | 1 ± 2 |" in table.markdown()
    assert r"a\_b & 50\% \\" in table.latex()


def test_importing_the_package_is_quiet():
    code = """
import logging, sys, jax
before = dict(jax.config.values)
import qboost_jax, qboost_jax.theory
assert logging.root.level == logging.WARNING and not logging.root.handlers
assert not any(logging.getLogger(name).level for name in ("absl", "qboost_jax"))
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pyarrow", "duckdb", "polars", "pandas", "torch"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


@pytest.mark.slow
def test_the_benchmark_runs(job, tmp_path):
    done = job("benchmark", "--parts=step,replay", "--scale=0.01", f"--out_dir={tmp_path}")
    assert float(re.search(r"plain JAX, relative difference +(\S+)", done.out)[1]) < 1e-3


def test_the_qboost_command_lists_its_jobs_and_gives_its_version():
    assert helpers.finish(helpers.start("cli", "--version"))[0] == f"qboost-jax {qb.__version__}\n"
    out, _ = helpers.finish(helpers.start("cli", "--help"))
    assert "train_bidders" in out
    assert "unknown job 'fly'" in helpers.finish(helpers.start("cli", "fly"), code=2)[1]
