"""What we assume of NumPy, orbax, JAX and the system, where it could cost a user their work."""

import codecs
import json
import os
import signal
import zipfile

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, ROOT, finish, results, start, stop_when

import qboost_jax as qb
from qboost_jax.storage import checkpoints
from qboost_jax.support import files

POLICY = ROOT / "tests/stored/format-2/qboost/policy"
LOG = CASES / "exact_budget.csv"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locales")


def test_a_policy_holds_only_its_weights_and_one_that_numpy_2_0_wrote_loads(tmp_path):
    policy = qb.load_policy(POLICY)
    qb.save_policy(policy, tmp_path)
    with np.load(tmp_path / "params.npz") as stored:
        assert set(stored) == {"format", *files.named_leaves(policy.params)}
    archive = zipfile.ZipFile(tmp_path / "params.npz", "a")
    with archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    assert files.digest(qb.load_policy(tmp_path).params) == files.digest(policy.params)


@pytest.mark.parametrize("name", ["ads [2030]", "what? * ü"])
def test_a_checkpoint_resumes_whatever_its_folder_is_called(name, tmp_path):
    study = qb.Study(helpers.market(), helpers.days([0]))
    saved = study.train_fully("qboost")
    checkpoints.save(tmp_path / name, saved)
    before = helpers.snapshot(tmp_path)
    restored = checkpoints.restore(tmp_path / name, study.begin("qboost"))
    assert restored.days_done == 1
    assert files.digest(restored.state) == files.digest(saved.state)
    assert helpers.snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "flags", "index"),
    [
        ("convert", [f"--log={LOG}"], "log.json"),
        ("export", [f"--policy={POLICY}", "--advertisers=3"], "export.json"),
    ],
)
def test_an_empty_folder_is_written_in_place(name, flags, index, job, tmp_path, monkeypatch):
    """A mount point cannot be replaced, and a shell would be left in the folder that was."""
    (tmp_path / "lost+found").mkdir()
    monkeypatch.chdir(tmp_path)
    same = tmp_path.stat().st_ino
    done = job(name, *flags, "--out_dir=.")
    assert done.code == 0, done.err
    assert tmp_path.stat().st_ino == same
    assert {index, "lost+found"} < set(os.listdir("."))
    assert not list(tmp_path.glob(".*"))
    before = helpers.snapshot(tmp_path)
    assert "already exists" in job(name, *flags, "--out_dir=.").err
    assert helpers.snapshot(tmp_path) == before


def test_a_conversion_that_fails_leaves_the_folder_empty(job, tmp_path):
    assert job("convert", f"--log={CASES}/null_ids.csv", f"--out_dir={tmp_path}").code == 2
    assert os.listdir(tmp_path) == []


@posix
def test_sigterm_removes_the_log_that_was_in_use(tmp_path):
    (scratch := tmp_path / "tmp").mkdir()
    flags = (f"--log={ROOT}/tests/cases/folder_days", f"--out_dir={tmp_path}/run")
    process = start("evaluate", *flags, env={"TMPDIR": str(scratch)})
    stop_when(process, lambda: any(scratch.glob("qboost-log-*/log/log.json")), signal.SIGTERM)
    finish(process, 130)
    assert not list(scratch.glob("qboost-log-*"))


def test_an_export_names_the_jax_that_made_it(job, tmp_path):
    done = job("export", f"--policy={POLICY}", "--advertisers=3", f"--out_dir={tmp_path}")
    assert json.loads((tmp_path / "export.json").read_text())["jax"] == jax.__version__
    assert f"JAX {jax.__version__}" in done.err


@pytest.mark.parametrize(
    ("mark", "encoding"), [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (b"", "utf-16")]
)
@posix
def test_a_flagfile_in_unicode_is_read_under_any_locale(mark, encoding, tmp_path):
    log = tmp_path / "café.csv"
    log.write_text(LOG.read_text().replace("pValue", "größe"), encoding="utf-8")
    flags = f"--log={log}\r\n# Größe\r\n--columns=pValue=größe\r\n"
    (tmp_path / "my.flags").write_bytes(mark + flags.encode(encoding))
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    arguments = (f"--flagfile={tmp_path}/my.flags", f"--out_dir={tmp_path}/log")
    finish(start("convert", *arguments, env=ascii_only))
    converted, direct = qb.read_log(tmp_path / "log"), qb.read_log(log, columns={"pValue": "größe"})
    assert (converted.digest, converted.assumptions) == (direct.digest, direct.assumptions)
    assert "café.csv" in converted.assumptions[0]


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_a_command_runs_where_broadcasting_is_forbidden(job, strict, tmp_path):
    done = job("train", *helpers.SMALL, f"--out_dir={tmp_path}")
    assert done.code == 0, done.err
    assert 0.5 < results(tmp_path)["methods"]["qboost"]["efficiency"] <= 1
    assert jax.config.jax_numpy_rank_promotion == "raise"


def test_the_library_runs_where_broadcasting_is_forbidden(strict):
    small = {"impressions": helpers.SIZE, "train_days": 2, "eval_days": 501, "fit_days": 1}
    found = qb.compare(["qboost", "myerson"], **small)
    assert 0.5 < found.results["methods"]["qboost"]["efficiency"] <= 1
    policy, ones = qb.load_policy(POLICY), np.ones(3, np.float32)
    offer = policy.offer(policy.start_day(ones, ones, 10, ones, ones), ones, ones)
    bids, zeros = jnp.array([[1.0, 3, 2]]), jnp.zeros((1, 3))
    assert qb.run_offer(bids, zeros, offer).price[0] <= 3
    winner, price = qb.run_auction(bids, zeros, zeros)
    assert (winner[0], price[0]) == (1, 2)
    assert qb.run_slots(bids, zeros, zeros, qb.Auction("gsp", (1, 0.5))).price.tolist() == [[2, 1]]
    assert qb.liquid_welfare(winner, bids, zeros, jnp.full(3, 9.0)) == 3
    assert qb.soft_welfare(bids, bids, zeros, zeros, 0.01) == pytest.approx(3)
    assert qb.optimal_welfare(bids, zeros, jnp.full(3, 9.0)).upper == pytest.approx(3, rel=1e-2)
    for project in (qb.project_c_competitive, qb.project_euclidean):
        boosts = project(zeros, bids, zeros, 2.0)
        assert boosts[0, 1] - boosts[0, 0] == pytest.approx(4)
