"""The archives here are made up, in TorchScript's layout. AUCTIONNET_DIR adds the real ones."""

import csv
import io
import os
import pickle
import sys
import types
import zipfile

import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.storage.official_agents import missing_agents
from qboost_jax.storage.populations import make_populations

RNG = np.random.default_rng(0)
FEATURES = RNG.random((6, 16)) * np.r_[np.ones(13), 100, 100, 100]
SCALED = np.c_[FEATURES[:, :13], (FEATURES[:, 13:] - 10) / 40]


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes nested dictionaries of arrays as an agent's archive."""

    def named(module, name, thing):
        thing.__module__, thing.__qualname__ = module, name
        for part in (module.split(".")[0], module):
            monkeypatch.setitem(sys.modules, part, types.ModuleType(part))
        setattr(sys.modules[module], name, thing)
        return thing

    rebuild = named("torch._utils", "_rebuild_tensor_v2", lambda: None)
    storage = named("torch", "FloatStorage", type("_", (), {}))
    module_class = named("__torch__.made_up", "Module", type("_", (), {}))

    def write_agent(folder, name, content):
        storages = []

        class Pickler(pickle.Pickler):
            def persistent_id(self, thing):
                if isinstance(thing, bytearray):
                    storages.append(thing)
                    return ("storage", storage, str(len(storages) - 1), "cpu", len(thing) // 4)
                return None

            def reducer_override(self, thing):
                if not isinstance(thing, np.ndarray):
                    return NotImplemented
                strides = tuple(s // 4 for s in thing.strides)
                return rebuild, (bytearray(thing.tobytes()), 0, thing.shape, strides, False, {})

        def as_module(tree):
            if not isinstance(tree, dict):
                return tree
            made = module_class()
            vars(made).update({key: as_module(value) for key, value in tree.items()})
            return made

        buffer, base = io.BytesIO(), tmp_path / "simul_bidding_env/strategy/official_agent" / folder
        Pickler(buffer, 2).dump(as_module(content))
        (base / name).parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(base / name, "w") as archive:
            archive.writestr("model/data.pkl", buffer.getvalue())
            for key, raw in enumerate(storages):
                archive.writestr(f"model/data/{key}", bytes(raw))
        ranges = {i: {"min": np.float64(10), "max": np.float64(50)} for i in (13, 14, 15)}
        (base / "normalize_dict.pkl").write_bytes(pickle.dumps(ranges))
        return base

    return write_agent


def network(names, *widths):
    shapes = zip(names, widths, widths[1:], strict=False)
    draw = RNG.standard_normal
    return {
        n: {"weight": draw((o, i), np.float32) / 3, "bias": draw(o, np.float32) / 3}
        for n, i, o in shapes
    }


def forward(layers, x, activation=lambda x: np.maximum(x, 0)):
    for depth, layer in enumerate(layers.values()):
        x = (activation(x) if depth else x) @ layer["weight"].T + layer["bias"]
    return x


def test_the_fallback_td3_bc_file_is_used_with_a_warning(write, tmp_path, caplog):
    actor = network(["l1", "l2", "l3"], 16, 8, 8, 1)
    write("TD3_bctest", "td3_bc_model_30000.pth", {"actor": actor})
    agent = qb.load_official_agent(tmp_path, "td3_bc")
    np.testing.assert_allclose(agent(FEATURES), forward(actor, SCALED)[:, 0], atol=1e-5)
    assert "using td3_bc_model_30000.pth" in caplog.text


def test_only_the_agents_that_a_checkout_lacks_get_stand_ins(write, tmp_path):
    with pytest.raises(qb.InputError, match="holds none of AuctionNet's official agents"):
        missing_agents(tmp_path)
    actor = network(["l1", "l2", "l3"], 16, 8, 8, 1)
    write("TD3_bctest", "td3_bc_model_30000.pth", {"actor": actor})
    missing, day = missing_agents(tmp_path), qb.auctionnet_day(0, 100)
    assert sorted(missing) == ["bc", "bcq", "combo", "cql", "iql", "mopo"]
    dealt = make_populations(["bcq", "td3_bc"], day, None, tmp_path, stand_ins=missing)
    ours, theirs = (member.params for member in dealt["bcq"].params.bidders)
    assert ours.converts
    np.testing.assert_allclose(theirs(FEATURES), forward(actor, SCALED)[:, 0], atol=1e-5)
    with pytest.raises(qb.InputError, match=r"bcq_model\.pth is missing"):
        make_populations(["bcq"], day, None, tmp_path)


def test_a_squashed_actor(write, tmp_path):
    backbone, head = network(["0", "2", "4"], 16, 8, 8, 8), network(["mu"], 8, 1)
    actor = {"backbone": {"networks": backbone}, "dist_net": head}
    write("mbrl_mopo", "model/policy_model/best_policy.pt", {"actor": actor, "action_scale": 300})
    expected = 300 * np.tanh(forward(head, forward(backbone, SCALED)))[:, 0]
    np.testing.assert_allclose(
        qb.load_official_agent(tmp_path, "mopo")(FEATURES), expected, atol=1e-3
    )


def test_bcq_returns_its_best_nudged_proposal(write, tmp_path):
    layers = ["l1", "l2", "l3"]
    vae, actor, critic = (
        network(["d1", "d2", "d3"], 18, 8, 8, 1),
        network(layers, 17, 8, 8, 1),
        network(layers, 17, 8, 8, 5),
    )
    content = {
        "vae": vae,
        "actor": {**actor, "max_action": 2, "phi": 0.05},
        "critic": {**critic, "vmin": 0, "vmax": 5},
    }
    write("BCQtest", "bcq_model.pth", content)

    def mish(x):
        return x * np.tanh(np.logaddexp(0, x))

    latents = np.random.default_rng(0).normal(size=(100, 2)).clip(-0.5, 0.5)
    for got, state in zip(qb.load_official_agent(tmp_path, "bcq")(FEATURES), SCALED, strict=True):
        states = np.tile(state, (100, 1))
        actions = 2 * np.tanh(forward(vae, np.c_[states, latents], mish))
        actions = (actions + 0.1 * np.tanh(forward(actor, np.c_[states, actions], mish))).clip(
            -2, 2
        )
        odds = np.exp(forward(critic, np.c_[states, actions], mish))
        assert got == pytest.approx(
            actions[(odds @ np.linspace(0, 5, 5) / odds.sum(axis=1)).argmax(), 0], abs=1e-4
        )


def test_code_in_a_file_is_refused_not_run(write, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    base = write(
        "CQLtest", "cql_model.pth", {"policy": network(["fc1", "fc2", "fc3"], 16, 8, 8, 1)}
    )
    (base / "normalize_dict.pkl").write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(qb.InputError, match=r"normalize_dict\.pkl.*mkdir, which is refused"):
        qb.load_official_agent(tmp_path, "cql")
    assert not (tmp_path / "ran").exists()


def test_missing_foreign_and_damaged_files_are_named(write, tmp_path):
    with pytest.raises(qb.InputError, match=r"bcq_model\.pth is missing"):
        qb.load_official_agent(tmp_path, "bcq")
    path = write("CQLtest", "cql_model.pth", {"other": 1}) / "cql_model.pth"
    for content, message in (
        (path.read_bytes(), "not laid out as"),
        (path.read_bytes()[:50], "cannot read"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS pointer"),
    ):
        path.write_bytes(content)
        with pytest.raises(qb.InputError, match=message):
            qb.load_official_agent(tmp_path, "cql")


@pytest.mark.skipif("AUCTIONNET_DIR" not in os.environ, reason="AUCTIONNET_DIR names no checkout")
def test_the_real_agents_return_the_recorded_multipliers(shared):
    _, *rows = csv.reader((shared / "official_agents.csv").read_text().splitlines())
    for name in {row[0] for row in rows}:
        table = np.array([row[1:] for row in rows if row[0] == name], float)
        agent = qb.load_official_agent(os.environ["AUCTIONNET_DIR"], name)
        np.testing.assert_allclose(agent(table[:, :16]), table[:, 16], rtol=1e-3)
