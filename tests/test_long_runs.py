import errno
import json
import os
import shutil
import signal

import filelock
import helpers
import jax
import numpy as np
import pytest
from helpers import ROOT, finish, results, snapshot, start, stop_when

import qboost_jax as qb
from examples import own_parts
from qboost_jax import compat
from qboost_jax.experiment.settings import EXPERIMENT
from qboost_jax.logs.reader import read_log
from qboost_jax.market.blocks import pack
from qboost_jax.storage import checkpoints
from qboost_jax.storage.run_folder import default_folder
from qboost_jax.support.settings import Settings

RUN = (*helpers.SMALL, "--train_days=24", "--checkpoint_seconds=0")
FIGURES = ("welfare", "revenue", "optimum")
STORED = ROOT / "tests" / "stored"


def days_saved(folder):
    return sorted(int(path.name[4:]) for path in (folder / "checkpoints").glob("day-*"))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_killed_and_interrupted_runs_end_as_an_uninterrupted_one(job, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    expected = job("train", *RUN, f"--out_dir={whole}").out
    moments = (
        (lambda: days_saved(broken), signal.SIGKILL),
        (
            lambda: (
                days_saved(broken)[-1:] >= [5] and any(broken.glob("checkpoints/.partial-day*"))
            ),
            signal.SIGKILL,
        ),
        (lambda: days_saved(broken)[-1:] >= [12], signal.SIGINT),
        (lambda: (broken / "policy").exists(), signal.SIGKILL),
    )
    for condition, number in moments:
        process = start("train", *RUN, f"--out_dir={broken}")
        stop_when(process, condition, number)
        _, err = finish(process, 130 if number == signal.SIGINT else -number)
        assert ("run the same command again" in err) == (number == signal.SIGINT)
        assert not (broken / "results.json").exists()
    done = job("train", *RUN, f"--out_dir={broken}")
    assert "resuming after day 24" in done.err
    assert (done.out, results(broken)) == (expected, results(whole))
    assert (broken / "policy/params.npz").read_bytes() == (whole / "policy/params.npz").read_bytes()


@pytest.fixture
def unfinished(job, tmp_path, monkeypatch):
    """A run that a full disk stopped while it saved its third day."""
    real = os.fsync

    def fills_up(descriptor):
        if days_saved(tmp_path) == [1, 2]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    arguments = ("train", *helpers.SMALL, "--checkpoint_seconds=0", f"--out_dir={tmp_path}")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        done = job(*arguments)
    assert done.code == 2
    assert "No space left on device" in done.err
    return arguments


def test_a_full_disk_keeps_the_last_checkpoint(job, unfinished, tmp_path):
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == ["day-1", "day-2"]
    assert "resuming after day 2" in job(*unfinished).err


def test_a_checkpoint_that_the_system_refuses_is_a_plain_error(tmp_path, caplog):
    resource = pytest.importorskip("resource")
    progress = qb.Study(helpers.market(), helpers.days([0])).train_fully("qboost")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(qb.InputError, match=r"cannot write .*day-1: File too large"):
            checkpoints.save(tmp_path, progress)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not caplog.records
    assert not list(tmp_path.glob("day-*"))


@pytest.mark.parametrize("damage", ["cut", "flipped", "no manifest"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_it_stays(
    damage, job, unfinished, tmp_path
):
    newest = tmp_path / "checkpoints/day-2"
    if damage == "no manifest":
        (newest / "checkpoint.json").unlink()
    for path in (p for p in newest.glob("arrays/**/d/*") if damage != "no manifest"):
        content = path.read_bytes()
        half = len(content) // 2
        path.write_bytes(
            content[:half] + (b"" if damage == "cut" else bytes(x ^ 1 for x in content[half:]))
        )
    before = snapshot(tmp_path)
    done = job(*unfinished)
    assert done.code == 2
    assert "day-2 is damaged; delete that folder to resume from day-1" in done.err
    assert snapshot(tmp_path) == before
    shutil.rmtree(newest)
    assert "resuming after day 1" in job(*unfinished).err


def test_changed_flags_and_a_second_process_are_refused(job, unfinished, tmp_path):
    before = snapshot(tmp_path)
    assert "seed was 0, now 1" in job(*unfinished, "--seed=1").err
    with filelock.FileLock(tmp_path / ".lock"):
        assert "another process is using" in job(*unfinished).err
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_the_budget_learner_and_responding_bidders_resume_exactly(tmp_path):
    market = helpers.market(qb.make_bidders("best_response", helpers.day(0)), value_units="money")
    study = qb.Study(market, helpers.days(range(3)), fit_days=1)
    first, *_, last = study.train("qboost_budget")
    checkpoints.save(tmp_path, first)
    *_, resumed = study.train(
        "qboost_budget", checkpoints.restore(tmp_path, study.begin("qboost_budget"))
    )
    assert (resumed.losses == last.losses).all()
    assert (resumed.bidders.level == last.bidders.level).all() and last.bidders.level.any()


@pytest.mark.parametrize("version", ["format-1", "format-2"])
def test_what_each_format_stored_still_opens(version, job, tmp_path):
    stored = shutil.copytree(STORED / version, tmp_path / version)
    flags = (f"--log={stored}/log", "--budget_scale=1", "--eval_days=2")
    assert read_log(stored / "log").period("2").counts.sum() > 0
    for name in ("qboost", "qboost_budget"):
        done = job("evaluate", *flags, f"--policy={stored / name}", f"--out_dir={tmp_path / name}")
        assert done.code == 0, done.err
        now, then = (results(folder / name)["methods"][name] for folder in (tmp_path, stored))
        assert (now["welfare"], now["revenue"]) == pytest.approx(
            (then["welfare"], then["revenue"]), rel=1e-3
        )

    again = ("train", *flags, "--train_days=2", f"--out_dir={stored}/qboost")
    finished = job(*again)
    assert "already finished" in finished.err
    assert "Against no boost, qboost" in (stored / "qboost/report.html").read_text()
    (stored / "qboost/results.json").unlink()
    resumed = job(*again)
    assert "resuming after day 2" in resumed.err
    now, then = (done.out.splitlines()[1].split()[:6] for done in (resumed, finished))
    assert now == then


def test_format_2_resumes_the_published_network_and_forecasts_as_it_did(job, tmp_path):
    """That release kept a τ in the checkpoint which it did not use."""
    stored = shutil.copytree(STORED / "format-2/literal", tmp_path / "literal")
    then, old = results(stored)["methods"], qb.load_policy(stored).params.weights
    (stored / "results.json").unlink()
    small = ("--impressions=3000", "--eval_days=501")
    flags = ("--method=qboost_literal", "--learning_rate=0.1", "--quality_dynamics=static")
    done = job("train", *small, *flags, "--train_days=2", f"--out_dir={stored}")
    assert "resuming after day 1" in done.err, done.err
    new = qb.load_policy(stored).params.weights
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=2e-5), new, old)

    robust = f"--policy={STORED}/format-1/qboost_robust"
    job("evaluate", robust, *small, "--methods=", f"--out_dir={tmp_path}/robust")
    now = results(stored)["methods"] | results(tmp_path / "robust")["methods"]
    for name, row in (then | results(STORED / "format-2/robust")["methods"]).items():
        assert [now[name][x] for x in FIGURES] == pytest.approx([row[x] for x in FIGURES], rel=1e-4)


@pytest.mark.parametrize("run", ["ogd", "own"])
def test_what_format_3_stored_still_plays(run):
    stored = STORED / "format-3" / run
    policy = qb.load_policy(stored, own_parts.network)
    now = qb.compare([], policy=policy, eval_days=501).results["methods"][policy.name]
    then = results(stored)["methods"][policy.name]
    assert [now[x] for x in FIGURES] == pytest.approx([then[x] for x in FIGURES], rel=1e-4)


def test_what_format_4_stored_still_plays_under_its_rules():
    stored = STORED / "format-4"
    now = qb.compare([], policy=stored / "run", log=stored / "log", bidders="throttled").results
    then = results(stored / "run")
    for name, row in now["methods"].items():
        expected = [then["methods"][name][x] for x in FIGURES]
        assert [row[x] for x in FIGURES] == pytest.approx(expected, rel=1e-4)
    assert now["simulator_check"]["revenue"] == pytest.approx(then["simulator_check"]["revenue"])


def test_a_resumed_run_keeps_the_policy_that_it_had_stored(job, tmp_path):
    stored = shutil.copytree(STORED / "format-1", tmp_path / "stored") / "qboost"
    (stored / "results.json").unlink()
    policy = qb.load_policy(stored)
    other = policy.params._replace(knobs=policy.params.knobs._replace(reserve=0.5))
    shutil.rmtree(stored / "policy")
    qb.save_policy(qb.Policy(policy.name, other, policy.settings), stored / "policy")
    job("train", f"--log={stored}/../log", "--eval_days=2", "--train_days=2", f"--out_dir={stored}")
    kept = [qb.load_policy(x).params.knobs.reserve for x in sorted(stored.glob("policy*"))]
    assert kept == [0, 0.5]


def test_a_run_from_before_a_flag_existed_keeps_its_folder_and_its_meaning(job, tmp_path):
    stored = shutil.copytree(STORED / "format-1", tmp_path / "stored")
    config = json.loads((stored / "qboost/run.json").read_text())["config"]
    later = compat.later_defaults("train", Settings(EXPERIMENT, {}))
    assert later.keys() >= {"value_noise", "baseline"} and not later.keys() & config.keys()
    first = default_folder("train", config, {})
    assert default_folder("train", config | later, later) == first
    assert default_folder("train", config | later | {"value_noise": 0.1}, later) != first
    flags = (f"--log={stored}/log", "--eval_days=2", "--train_days=2", "--value_noise=0.1")
    assert "value_noise was 0.0, now 0.1" in job("train", *flags, f"--out_dir={stored}/qboost").err


def test_newer_and_damaged_policies_are_refused(tmp_path):
    folder = shutil.copytree(STORED / "format-1/qboost/policy", tmp_path / "policy")
    (folder / "params.npz").write_bytes((folder / "params.npz").read_bytes()[:900])
    with pytest.raises(qb.InputError, match=r"params\.npz is damaged"):
        qb.load_policy(folder)
    (folder / "policy.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(qb.InputError, match=r"format 99.*upgrade"):
        qb.load_policy(folder)


def test_a_stopped_stress_test_keeps_its_fit_and_its_days(
    job, tmp_path, few_scenarios, monkeypatch
):
    flags = ("stress", *helpers.SMALL, "--methods=uniform_tuned", "--trials=4", "--declaring=1")
    whole, days = job(*flags, f"--out_dir={tmp_path}/whole"), []

    def pack_or_stop(day, layout):
        days.append(day.name)
        if days == ["501", "502"]:
            raise KeyboardInterrupt
        return pack(day, layout)

    monkeypatch.setattr("qboost_jax.evaluation.stress.pack", pack_or_stop)
    assert job(*flags, f"--out_dir={tmp_path}/run").code == 130
    monkeypatch.setattr("qboost_jax.experiment.study.search", None)
    (part,) = (tmp_path / "run/parts").glob("stress-*")
    kept = part.read_bytes()
    part.write_bytes(kept[:100])
    assert "delete it, and it is made again" in job(*flags, f"--out_dir={tmp_path}/run").err
    part.write_bytes(kept)
    assert job(*flags, f"--out_dir={tmp_path}/run").out == whole.out
    assert days == ["501", "502", "502"]
    assert results(tmp_path / "run") == results(tmp_path / "whole")
    assert not (tmp_path / "run/parts").exists()
