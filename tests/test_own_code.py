"""`FILE.py:NAME` in `--methods` and `--bidders`."""

import json
import shutil
import sys

import helpers
import pytest
from helpers import ROOT, SMALL, results

import qboost_jax as qb
from examples import own_bidder, own_method

METHOD, BIDDER = "own_method.py:boost", "own_bidder.py:bidder"
START = "import qboost_jax as qb\n\n"


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("own_method.py", "own_bidder.py"):
        shutil.copy(ROOT / "examples" / name, tmp_path)


def test_they_play_in_a_command_as_they_do_from_python(job, few_scenarios):
    flags = (*SMALL, f"--methods={METHOD}", f"--bidders={BIDDER}")
    done = job("evaluate", *flags, "--out_dir=a")
    assert done.code == 0, done.err
    methods = {METHOD: own_method.boost, "no_boost": qb.baseline("no_boost")}
    scores = qb.evaluate(methods, helpers.market(own_bidder.bidder), helpers.days([501, 502]))
    for name, row in qb.summarise(scores).items():
        assert results("a")["methods"][name]["welfare"] == pytest.approx(row["welfare"], rel=1e-6)

    done = job("stress", *flags, "--declaring=0", "--out_dir=b")
    assert list(results("b")["scenarios"]) == [BIDDER, "paced"]
    assert f"{BIDDER}: {METHOD}" in done.out


def test_a_method_is_the_same_in_train_and_in_a_sweep(job):
    for name in ("train", "sweep"):
        done = job(name, *SMALL, f"--methods={METHOD}", f"--out_dir={name}")
        assert done.code == 0, done.err
    (cell,) = (row for row in results("sweep")["cells"] if row["method"] == METHOD)
    assert cell["revenue"] == pytest.approx(results("train")["methods"][METHOD]["revenue"], 1e-5)


def test_an_edit_to_the_file_or_to_what_it_imports_makes_another_run(job, tmp_path):
    (tmp_path / "mine.py").write_text(
        f"{START}import my_settings\nprint('loaded')\n"
        "def boost():\n    return qb.baseline(my_settings.NAME)\n"
    )
    arguments = ("evaluate", *SMALL, "--methods=mine.py:boost", "--out_dir=a")

    def run(settings):
        (tmp_path / "my_settings.py").write_text(settings)
        done = job(*arguments)
        del sys.modules["my_settings"]
        return done

    first = run("NAME = 'uniform'")
    assert (first.code, "loaded" in first.out) == (0, False)
    assert "already finished" in run("NAME = 'uniform'").err
    assert "code_digest" in run("NAME = 'uniform_c'").err


def test_nothing_stored_runs_code(job, tmp_path):
    (tmp_path / "trap.py").write_text("open('ran', 'w').close()")
    stored = shutil.copytree(ROOT / "tests/stored/format-1/qboost", tmp_path / "stored")
    named = {"bidders": "pid,trap.py:x", "methods": ["trap.py:x"], "flagfile": "trap.flags"}
    for file, field in (("policy/policy.json", "settings"), ("run.json", "config")):
        content = json.loads((stored / file).read_text())
        content[field] |= named | {"log_digest": None}
        (stored / file).write_text(json.dumps(content))

    done = job("evaluate", "--policy=stored", *SMALL, "--methods=", "--out_dir=a")
    assert done.code == 0 and "A stored name never runs code" in done.err
    assert results("a")["config"]["bidders"] == "cpa"
    assert job("train", *SMALL, "--out_dir=stored").code == 2
    assert not (tmp_path / "ran").exists()
    assert job("evaluate", "--methods=trap.py:x").code == 2 and (tmp_path / "ran").exists()


def method(step="qb.Offer(0.0)", more=""):
    return f"x = qb.BoostMethod(lambda *_: 0, lambda params, state, context, lots: {step}{more})"


@pytest.mark.parametrize(
    ("flag", "code", "message"),
    [
        ("--methods=nowhere.py:x", "", "there is no file nowhere.py"),
        ("--method=mine.py:x", method(), "give --methods=mine.py:x"),
        ("--methods=mine.py", "", "nor of the form FILE.py:NAME"),
        ("--methods=mine.py:y", method(), "defines no y; it has x"),
        ("--methods=mine.py:x", "x = (", "line 3: '(' was never closed"),
        ("--methods=mine.py:x", "import nothing_such", "line 3 raised ModuleNotFoundError"),
        ("--methods=mine.py:x", "raise SystemExit(0)", "line 3 raised SystemExit"),
        ("--methods=mine.py:x", "x = 3", "must be a qb.BoostMethod"),
        ("--methods=mine.py:x", method("lots.bids"), "line 3 raised AttributeError"),
        ("--methods=mine.py:x", method("lots.values"), "must return a qb.Offer"),
        ("--methods=mine.py:x", method("qb.Offer(context.cpas)"), "must broadcast to [48, 32]"),
        ("--methods=mine.py:x", method(more=", end_tick=lambda *_: 0.5"), "must keep its shapes"),
        ("--methods=mine.py:x", method(more=", params='text'"), "only numbers and arrays"),
        ("--baseline=mine.py:x", method("lots.bids"), "line 3 raised AttributeError"),
        ("--methods=mine.py:x", "x = qb.Tunable(lambda a: a, {'a': (0, 1)})", "must return a qb.B"),
        ("--methods=mine.py:x", "x = qb.Tunable(lambda: 0, {'a': (0, 1)})", "argument 'a'"),
        ("--methods=mine.py:x", "x = qb.Tunable(len, {'a': (2, 1)})", "a needs a range"),
        ("--method=mine.py:x", "x = qb.Algorithm1(loss=lambda *_: no)", "line 3 raised NameError"),
        ("--method=mine.py:x", "x = qb.Algorithm1(network=len)", "must be a Flax module"),
        ("--bidders=mine.py:x", method(), "must be a qb.Bidder"),
        ("--bidders=mine.py:x", "x = qb.Bidder(lambda *_: 0, lambda *_: 1.0)", "return a pair"),
    ],
)
def test_a_mistake_gets_a_message_before_any_training(flag, code, message, job, tmp_path):
    (tmp_path / "mine.py").write_text(START + code)
    done = job("train", *SMALL, flag, "--out_dir=a")
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert not (tmp_path / "a").exists()
