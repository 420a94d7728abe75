"""`qb.Algorithm1`: each part is the one that was given. And the loop of the paper's theorems."""

import flax.linen as nn
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, SMALL, results

import qboost_jax as qb
from qboost_jax.boosts.context import before_the_day
from qboost_jax.learning import algorithm1
from qboost_jax.market.traffic import Tick
from qboost_jax.theory.check import is_competitive

MINE = f"{ROOT}/examples/own_parts.py:network"


class Linear(nn.Module):
    @nn.compact
    def __call__(self, features):
        return nn.Dense(1)(features)


def trained(algorithm, days=None, **settings):
    study = qb.Study(
        helpers.market(quality_dynamics="static"), days or helpers.days([0]), **settings
    )
    return study.begin(algorithm).state.params.weights, study.policy(algorithm).params.weights


def test_without_arguments_it_is_qboost():
    jax.tree.map(np.testing.assert_array_equal, trained(qb.Algorithm1()), trained("qboost"))


def test_it_trains_on_the_public_surrogate(monkeypatch):
    assert algorithm1.soft_welfare is qb.soft_welfare
    monkeypatch.setattr(algorithm1, "soft_welfare", lambda *played: 0 * played[3].sum())
    jax.tree.map(np.testing.assert_array_equal, *trained(qb.Algorithm1(Linear(name="unmoved"))))


@pytest.mark.core
def test_one_tick_is_one_step_of_the_given_parts_worked_by_hand():
    rng, day = np.random.default_rng(0), helpers.day(0)
    v, q = day.p_values[:20], rng.uniform(0, 1e-3, (20, 48))
    day = helpers.with_ticks(day, [Tick(v, quality=q)])
    day.advertisers.budgets[:] = 1e6
    bids = v * day.advertisers.cpas

    def loss(values, bids, quality, boosts, tau, auction, headroom):
        paid = 0.01 * (boosts**2 * (headroom == 1e6) * (values > 0)).sum()
        return paid - qb.soft_welfare(values, bids, 2 * quality, boosts, tau, auction)

    def projection(raw, values, quality, c):
        return raw - c * (values + quality) + values

    optimiser = optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.01))
    first, last = trained(qb.Algorithm1(Linear(), loss, optimiser, projection), [day])

    def by_hand(weights):
        unit, worth = bids.mean() + q.mean(), v.mean() + q.mean()
        columns = ((v - v.mean()) / worth, (q - q.mean()) / worth, 1 + 0 * v, 0 * v)
        boosts = unit * Linear().apply(weights, np.stack(columns, -1))[..., 0] + v
        return loss(v, bids, q, boosts, 0.5 * unit, qb.Auction(), 1e6) / (v + q).max(axis=1).sum()

    gradient = jax.grad(by_hand)(first)
    assert np.abs(gradient["params"]["Dense_0"]["kernel"]).max() > 0.5
    expected = jax.tree.map(lambda w, g: w - 0.01 * (g + 0.1 * w), first, gradient)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-3), last, expected)


def test_an_nnx_network_and_an_optimiser_that_reads_the_loss():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It can lag behind JAX.
    network = nnx.Linear(4, 1, rngs=nnx.Rngs(0))
    optimiser = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=100))
    mine = qb.Algorithm1(network, optimiser=optimiser)
    found = qb.compare(mine, impressions=helpers.SIZE, train_days=3, eval_days=501)
    assert found.to_frame().gain.mine > 0.05


def test_your_own_network_is_stored_without_code_and_played_again_with_it(job, tmp_path):
    done = job("train", *SMALL, f"--method={MINE}", f"--out_dir={tmp_path}/a")
    assert done.code == 0, done.err
    again = (f"--policy={tmp_path}/a", "--eval_days=501,502", f"--out_dir={tmp_path}/b")
    refused = job("evaluate", *again)
    assert refused.code == 2 and "has a network of your own" in refused.err
    assert job("evaluate", *again, f"--method={MINE}").out == done.out
    served = (f"--policy={tmp_path}/a", f"--method={MINE}", f"--out_dir={tmp_path}/c")
    assert job("export", *served).code == 0
    with pytest.raises(qb.InputError, match="of another kind"):
        qb.load_policy(tmp_path / "a", qb.Algorithm1(Linear()))


def test_a_policy_with_only_a_loss_of_your_own_needs_no_code(tmp_path):
    mine = qb.Algorithm1(loss=lambda *played: -qb.soft_welfare(*played), projection="none")
    settings = {"impressions": helpers.SIZE, "train_days": 1, "eval_days": 501}
    first = qb.compare({"qboost_v": mine}, **settings, out_dir=tmp_path / "a")
    again = qb.compare(qb.load_policy(tmp_path / "a"), **settings)
    assert again.results["methods"] == first.results["methods"]


@pytest.mark.slow
def test_ogd_takes_the_theorems_steps_beats_uniform_c_and_sweeps(job, tmp_path):
    flags = ("--flagfile=ogd", *SMALL, "--train_days=30", "--quality_dynamics=static")
    done = job("train", *flags, f"--out_dir={tmp_path}/a")
    assert done.code == 0, done.err
    stored, policy = results(tmp_path / "a"), qb.load_policy(tmp_path / "a")
    assert stored["methods"]["qboost"]["gain_over"]["uniform_c"]["mean"] > 0.05
    regret = np.array(stored["regret"]["surrogate"])
    assert stored["regret"]["ticks"][-1] == 1440 and 0 < regret[-1] - regret[-6] < regret[4] / 2
    assert (tmp_path / "a/regret.png").read_bytes().startswith(b"\x89PNG")

    settings = {"schedule": "theorem", "boost_cap": 512}
    schedule, *_ = qb.Study(helpers.market(), helpers.days(range(30)), **settings).settings(
        "qboost"
    )
    tau = 1440 ** (-1 / 3)
    step = 1440 ** (-2 / 3) * (512 * 47**0.5 / tau) ** (2 / 3)
    assert schedule == pytest.approx((1440, step, tau, tau), rel=1e-5)

    values, ones = np.random.default_rng(0).uniform(0, 0.01, (30, 48)), np.ones(48)
    state = policy.start_day(20 * ones, 90 * ones, 60, 5e-4 * ones, 4e-4 * ones)
    boosts = policy.offer(state, values, 0 * values).boosts
    assert is_competitive(boosts, values, state.context.c)
    assert boosts.max() == pytest.approx(512 * float(state.context.score_scale), rel=1e-5)

    done = job("sweep", *flags, "--etas=0.5,0.75", "--xis=1,2", f"--out_dir={tmp_path}/b")
    cells = [x for x in results(tmp_path / "b")["cells"] if x["method"] == "qboost"]
    assert len({cell["welfare"] for cell in cells}) == 4
    assert cells[2]["efficiency"] == pytest.approx(stored["methods"]["qboost"]["efficiency"], 0.01)


@pytest.mark.core
def test_the_euclidean_projection_of_a_network_is_the_public_one():
    rng, ones, zero = np.random.default_rng(0), jnp.ones(6), jnp.int32(0)
    v, q, raw = rng.uniform(0, 1, (3, 6, 9)).astype(np.float32)
    context = before_the_day(ones, ones, 1, True).replace(c=0.5, bid_scale=2.0)
    lots = qb.Lots(v, q, v > -1, zero, zero, zero)
    got = qb.Algorithm1().scales.project("euclidean", raw, context, lots)
    expected = qb.project_euclidean((2 * raw + 0.5 * (v + q)).T, v.T, q.T, 0.5)
    np.testing.assert_allclose(got.T, expected, atol=1e-5)


@pytest.mark.core
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"network": Linear}, "must be a Flax module"),
        ({"loss": 3}, "loss must be a function"),
        ({"optimiser": optax.adam}, "unknown optimiser"),
        ({"projection": "nearest"}, "unknown projection"),
        ({"network": nn.Dense(2)}, r"to \[\.\.\., 1\]"),
        ({"loss": lambda *played: played[3]}, "one number"),
    ],
)
def test_a_bad_part_is_refused(parts, message):
    with pytest.raises(qb.InputError, match=message):
        trained(qb.Algorithm1(**parts))
