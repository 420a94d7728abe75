"""Results that would look better than they are say so."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SMALL, results, snapshot

import qboost_jax as qb
from qboost_jax.storage import run_folder


def log_of(periods, seed=0):
    row = np.arange(120 * periods)
    return pd.DataFrame(
        {
            "deliveryPeriodIndex": 1 + row // 120, "timeStepIndex": row // 30 % 4,
            "pvIndex": row // 3, "advertiserNumber": row % 3, "budget": 9, "CPAConstraint": 5,
            "pValue": np.random.default_rng(seed).uniform(0, 0.1, len(row)),
        }
    )  # fmt: skip


def test_a_policy_is_evaluated_on_the_periods_that_it_did_not_see(job, tmp_path):
    log_of(4).to_csv(log := tmp_path / "log.csv", index=False)
    job("train", f"--log={log}", "--eval_days=2,4", "--train_days=2", f"--out_dir={tmp_path}/a")
    policy = (f"--log={log}", f"--policy={tmp_path}/a")
    done = job("evaluate", *policy, f"--out_dir={tmp_path}/b")
    assert results(tmp_path / "b")["config"]["eval_days"] == ["2", "4"]
    assert "flatters" not in done.err
    done = job("evaluate", *policy, "--eval_days=1-3", f"--out_dir={tmp_path}/c")
    said = "the policy was trained on 2 evaluation days (1, 3), which flatters it"
    assert f"warning: {said}" in done.err and said in (tmp_path / "c/report.html").read_text()

    def days(log):
        found = qb.compare(qb.load_policy(tmp_path / "a"), log=log).results
        return found["config"]["eval_days"], found.get("seen_days")

    assert days(qb.read_log(log_of(5), layout="candidates")) == (["2", "4", "5"], None)
    assert days(log_of(3, seed=1)) == (["1", "2", "3"], None)
    assert days(log_of(1)) == (["1"], ["1"])


@pytest.mark.parametrize("version", ["format-1", "format-2"])
def test_so_is_a_policy_from_an_earlier_release(version, job, tmp_path):
    stored = ROOT / "tests/stored" / version
    job("evaluate", f"--log={stored}/log", f"--policy={stored}/qboost", f"--out_dir={tmp_path}")
    assert results(tmp_path)["config"]["eval_days"] == ["2"]


def test_generated_days_that_it_saw_get_a_warning(caplog):
    policy = ROOT / "tests/stored/format-1/qboost_robust"
    found = qb.compare([], policy=policy, impressions=3000, eval_days=[199, 200])
    assert found.results["seen_days"] == ["199"]
    assert "trained on 1 evaluation day (199)" in caplog.text


def test_a_finished_run_says_if_the_package_has_changed(job, tmp_path, monkeypatch):
    package = shutil.copytree(ROOT / "qboost_jax", tmp_path / "package")
    monkeypatch.setattr(run_folder, "_PACKAGE", package)
    monkeypatch.setattr(run_folder, "package_digest", run_folder.package_digest.__wrapped__)
    arguments = ("evaluate", *SMALL, f"--out_dir={tmp_path}/a")
    first, before = job(*arguments), snapshot(tmp_path / "a")
    assert "has changed" not in first.err + job(*arguments).err
    with (package / "boosts/uniform.py").open("a") as file:
        file.write("# An edit.\n")
    again = job(*arguments)
    assert "the package's code has changed" in again.err and "a new --out_dir" in again.err
    assert (again.out, snapshot(tmp_path / "a")) == (first.out, before)
    assert "has changed" not in job(*arguments, f"--out_dir={tmp_path}/b").err

    manifest = json.loads((tmp_path / "b/run.json").read_text())
    del manifest["package"]  # As earlier releases wrote it.
    (tmp_path / "b/run.json").write_text(json.dumps(manifest))
    assert "has changed" in job(*arguments, f"--out_dir={tmp_path}/b").err
