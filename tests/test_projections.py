import jax
import jax.numpy as jnp
import numpy as np
import pytest
import references
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import optimize

import qboost_jax as qb
from qboost_jax.boosts import projections

pytestmark = pytest.mark.core

SEEDS, STRENGTHS = st.integers(0, 2**31), st.sampled_from([0.0, 0.5, 3.0])
algorithm_2, euclidean = jax.jit(qb.project_c_competitive), jax.jit(qb.project_euclidean)


def draw(seed, advertisers, ties, rows=4):
    rng = np.random.default_rng(seed)
    raw, (values, quality) = (
        rng.normal(1, 2, (rows, advertisers)),
        rng.random((2, rows, advertisers)),
    )
    grid = 4 if ties else 2**18  # Sums are then exact in float32 too.
    return raw, (values * grid).round() / grid, (quality * grid).round() / grid


def test_hand_worked_algorithm_2():
    boosts = qb.project_c_competitive([[5, 9, 1, 4]], [[2, 0, 3, 1]], [[0, 1, 1, 1]], 2)
    assert boosts.tolist() == [[5, 0, 9, 5]]


@pytest.mark.parametrize("advertisers", [1, 2, 48, 500, projections.PAIRWISE_LIMIT + 1])
@settings(max_examples=15)
@given(SEEDS, STRENGTHS, st.booleans())
def test_algorithm_2_matches_the_papers_loop(advertisers, seed, c, ties):
    raw, values, quality = draw(seed, advertisers, ties)
    expected = references.algorithm_2(raw, values + quality, c)
    np.testing.assert_allclose(algorithm_2(raw, values, quality, c), expected, atol=1e-5)


@pytest.mark.parametrize("limit", [0, 100], ids=["sorted", "pairwise"])
@pytest.mark.parametrize("ties", [False, True])
def test_algorithm_2_has_the_jacobian_of_finite_differences(limit, ties, monkeypatch):
    monkeypatch.setattr(projections, "PAIRWISE_LIMIT", limit)
    raw, values, quality = draw(3, 7, ties)

    def fast(point):
        return qb.project_c_competitive(point[:-1].reshape(raw.shape), values, quality, point[-1])

    def slow(point):
        return references.algorithm_2(point[:-1].reshape(raw.shape), values + quality, point[-1])

    point = np.append(raw, 0.7)
    expected = np.stack([(slow(point + h) - slow(point - h)) / 2e-6 for h in 1e-6 * np.eye(29)], -1)
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(fast))(point), expected, atol=1e-5)


def test_absent_advertisers_change_nobodys_boost():
    raw, values, quality = draw(0, 9, True, rows=30)
    present = np.random.default_rng(0).random(raw.shape) < 0.6
    present[:, 4] = True
    worth = (values + quality) * present
    boosts = np.array(
        projections.c_layer(*map(jnp.asarray, ((raw - 2 * worth).T, worth.T)), 2.0, present.T)
    ).T
    for got, z, r, mask in zip(boosts, raw, worth, present, strict=True):
        np.testing.assert_allclose(
            got[mask], references.algorithm_2([z[mask]], [r[mask]], 2)[0], atol=1e-5
        )


@pytest.mark.parametrize("advertisers", [1, 2, 7, 60])
@settings(max_examples=15)
@given(SEEDS, STRENGTHS, st.booleans())
def test_euclidean_projection_matches_a_bounded_least_squares_solver(advertisers, seed, c, ties):
    raw, values, quality = draw(seed, advertisers, ties)
    for got, z, r in zip(
        np.array(euclidean(raw, values, quality, c)), raw, values + quality, strict=True
    ):
        order, expected = np.argsort(r, kind="stable"), np.zeros(advertisers)
        if advertisers > 1:
            # The unknowns are the steps between neighbours, each at least c times the step in r.
            sums = np.tril(np.ones((advertisers - 1,) * 2))
            steps = optimize.lsq_linear(
                sums, z[order[1:]], (c * np.diff(r[order]), np.inf), "bvls"
            ).x
            expected[order[1:]] = sums @ steps
        np.testing.assert_allclose(got, expected, atol=1e-4)


def test_capped_euclidean_projection_matches_a_qp_solver():
    raw, values, quality = draw(5, 5, False, rows=10)
    for got, z, r in zip(
        np.array(euclidean(raw, values, quality, 0.5, 1.5)), raw, values + quality, strict=True
    ):
        order = np.argsort(r)
        steps = optimize.LinearConstraint(np.diff(np.eye(5), axis=0), 0.5 * np.diff(r[order]))
        solved = optimize.minimize(
            lambda x, target=z[order]: ((x - target) ** 2).sum(),
            0.5 * (r[order] - r.min()),
            method="SLSQP",
            bounds=[(0, 0)] + [(0, 1.5)] * 4,
            constraints=steps,
            tol=1e-12,
        )
        np.testing.assert_allclose(got[order], solved.x, atol=1e-4)


@pytest.mark.parametrize("project", [algorithm_2, euclidean], ids=["algorithm_2", "euclidean"])
def test_projections_work_under_vmap_and_keep_feasible_boosts(project):
    raw, values, quality = draw(1, 7, True)
    strengths = np.array([0, 0.5, 3])
    batched = jax.vmap(project, (None, None, None, 0))(raw, values, quality, strengths)
    for boosts, c in zip(batched, strengths, strict=True):
        np.testing.assert_allclose(boosts, project(raw, values, quality, c), atol=1e-5)
        np.testing.assert_allclose(boosts, project(boosts, values, quality, c), atol=1e-5)


def test_the_euclidean_layer_ignores_absent_advertisers_and_has_the_right_gradient():
    rng = np.random.default_rng(0)
    raw, worth, weights = rng.uniform(0, 3, (3, 9, 40))
    present = rng.random(raw.shape) < 0.7

    def layer(residual):
        return projections.euclidean_layer(residual, jnp.asarray(worth), 0.5, present, 2.5)

    with jax.enable_x64():
        residual = jnp.asarray(raw - 0.5 * worth)
        for column, boosts in enumerate(np.array(layer(residual)).T):
            rows = present[:, column]
            r, z = worth[None, rows, column], raw[None, rows, column]
            np.testing.assert_allclose(boosts[rows], qb.project_euclidean(z, r, 0 * r, 0.5, 2.5)[0])
            assert not boosts[~rows].any()
        check_grads(lambda x: (weights * layer(x)).sum(), (residual,), 1, eps=1e-7)


def test_places_are_those_of_a_stable_sort():
    worth = np.random.default_rng(0).integers(-3, 4, (30, 50)).astype(np.float32)
    expected = worth.argsort(axis=0, kind="stable").argsort(axis=0)
    np.testing.assert_array_equal(projections.places(jnp.asarray(worth)), expected)
