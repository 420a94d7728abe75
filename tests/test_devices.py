"""Sharded runs, on CPU devices and on processes that meet over loopback."""

import socket

import helpers
import jax
import pytest
from helpers import finish, results, start
from jax import export

import qboost_jax as qb
from qboost_jax.learning.training import _steps
from qboost_jax.market import tick
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import advance

# Processes meet several times in every chunk, so the day is short.
RUN = (
    "--impressions=1000", "--chunk=32", "--train_days=2", "--eval_days=501",
    "--quality_dynamics=static",
)  # fmt: skip
FLAGS = {"train": RUN, "sweep": (*RUN, "--etas=0.5,0.75,0.9")}


def figures(folder):
    stored = results(folder)
    rows = stored.get("cells") or [{"method": k, **row} for k, row in stored["methods"].items()]
    return [(row["method"], [row["welfare"], row["optimum"], row["revenue"]]) for row in rows]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout"), [("train", "processes"), ("sweep", "devices")])
def test_sharded_runs_agree_with_one_device(name, layout, job, tmp_path):
    assert job(name, *FLAGS[name], f"--out_dir={tmp_path}/one").code == 0
    meeting = (f"--coordinator=127.0.0.1:{free_port()}", "--processes=2")
    launches = (
        [("--devices=2",)]
        if layout == "devices"
        else [(*meeting, f"--process_id={i}") for i in (0, 1)]
    )
    processes = [
        start(name, *FLAGS[name], *flags, f"--out_dir={tmp_path}/many") for flags in launches
    ]
    try:
        outputs = [finish(process)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert ["qboost" in out for out in outputs] == [True, False][: len(outputs)]
    for (method, many), (_, one) in zip(
        figures(tmp_path / "many"), figures(tmp_path / "one"), strict=True
    ):
        # A sharded program rounds differently, and training amplifies that last bit.
        assert many == pytest.approx(one, rel=1e-2 if method == "qboost" else 1e-5)


@pytest.mark.parametrize("name", ["qboost", "qboost_budget", "qboost_robust"])
def test_the_training_loop_lowers_for_cuda_and_tpu(name):
    market = helpers.market(qb.make_bidders("mix", helpers.day(0)))
    study, day = qb.Study(helpers.market(), helpers.days([0]), fit_days=1), pack(helpers.day(0))
    train, (_, explorer, finish_day) = study.begin(name).state, _steps(study.learner(name))

    def training_block(market, train, terms, block):
        method = explorer(market, train, terms)
        state, _ = advance(
            market, method, tick.start_day(market, method, terms), None, terms, block
        )
        return jax.tree.leaves(finish_day(market, train, state))

    lowered = export.export(jax.jit(training_block), platforms=("cuda", "tpu"))(
        market, train, day.terms, day.blocks[0]
    )
    assert lowered.platforms == ("cuda", "tpu")
    assert "custom_call" not in lowered.mlir_module().replace(
        "custom_call @cu_threefry", ""
    ).replace("custom_call @mhlo.", "")


def test_candidate_lists_are_sharded_too(job, tmp_path):
    flags = (
        "--market=marketplace", "--impressions=2000", "--advertisers=200", "--candidates=5",
        "--value_units=money", "--methods=uniform", "--eval_days=501",
    )  # fmt: skip
    process = start("evaluate", *flags, "--devices=2", f"--out_dir={tmp_path}/many")
    assert job("evaluate", *flags, f"--out_dir={tmp_path}/one").code == 0
    finish(process)
    ((_, many),), ((_, one),) = figures(tmp_path / "many"), figures(tmp_path / "one")
    assert many == pytest.approx(one, rel=1e-4)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, [2, 3]),
        ({"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [2, 3]),
        ({"CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "1,3"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2"}, "needs GPUs 2 to 3 for this task"),
    ],
)
def test_a_slurm_task_asks_for_all_its_gpus(environment, expected, job, monkeypatch):
    asked = []

    def initialize(*where, local_device_ids, **options):
        asked.append(local_device_ids)
        raise RuntimeError("there is no cluster")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.config, "update", lambda *setting: None)
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"SLURM_LOCALID": "1", **environment}.items():
        monkeypatch.setenv(name, value)
    done = job("train", "--slurm", "--devices=2")
    assert done.code == 2
    assert expected in done.err if isinstance(expected, str) else asked == [expected]
