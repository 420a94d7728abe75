"""How the regret claims' quantities grow with T, and the fitted exponents."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.support import pytrees
from qboost_jax.theory import counterexamples, regret
from qboost_jax.theory.check import Check
from qboost_jax.theory.counterexamples import PAPER_ETA
from qboost_jax.theory.game import Game, Played, play
from qboost_jax.theory.generators import DIMENSIONS, draw_game

HORIZONS = (256, 1024, 4096, 16384)
_TAU = 0.5  # Of the random games that hold it constant.


def _beyond_drift(played: Played) -> Check:
    """Theorem 5 allows `V_T` on top of `T^(2/3)`, so it is their sum that regret must outgrow."""
    check = regret.dynamic_regret(played)
    allowed = len(played.losses) ** (2 / 3) + regret.path_variation(played)
    measured, bound = check.measured / allowed, check.bound / allowed
    return check._replace(measured=measured, bound=bound, slack=bound - measured)


def _drift(played: Played) -> Check:
    return regret.dynamic_regret(played)._replace(measured=regret.path_variation(played))


#: Each quantity's checker, and the exponent of T that the paper claims for it, if any.
QUANTITIES: dict[str, tuple[Callable[[Played], Check], float | None]] = {
    "static regret": (regret.static_regret, 2 / 3),
    "mean squared gradient norm": (regret.gradient_norm, -1 / 3),
    "the same, projected": (regret.projected_gradient_norm, -1 / 3),
    "mean welfare gap": (regret.welfare_gap, -1 / 3),
    "dynamic regret": (regret.dynamic_regret, None),
    "V_T": (_drift, None),
    "dynamic regret / (T^(2/3) + V_T)": (_beyond_drift, 0),
}
#: All at the paper's own `c`.
TRAPS: dict[str, Callable[[int], Game]] = {
    "plateau": functools.partial(counterexamples.plateau, eta=PAPER_ETA),
    "local_minimum": functools.partial(counterexamples.local_minimum, eta=PAPER_ETA),
    "tie_at_the_cap": functools.partial(counterexamples.tie_at_the_cap, eta=PAPER_ETA, tau=0.1),
    "seesaw": counterexamples.seesaw,
    "spent_all_day": counterexamples.spent_all_day,
    "drifting_trap": counterexamples.drifting_trap,
}
#: Whether bids are truthful, whether they are steady, and τ.
_RANDOM = {
    "random, truthful bids": (True, False, None),
    "random, other bids": (False, False, None),
    f"random, other bids, τ = {_TAU}": (False, False, _TAU),
    f"random, steady bids, τ = {_TAU}": (False, True, _TAU),
}
_RESAMPLES = 2000
_ROUNDING = 1e-6  # Smaller means are float32 noise.


class Rate(NamedTuple):
    """A mean over games against T. The interval is a bootstrap over games, if there are several."""

    horizons: list[int]
    means: list[float]
    exponent: float | None  # None if the quantity vanishes
    interval: tuple[float, float] | None


def fit_rate(horizons: Sequence[int], measured: np.ndarray, seed: int = 0) -> Rate:
    """Fits `log mean = a + exponent × log T` to `[horizons, games]` measurements."""
    means, games = measured.mean(axis=1), measured.shape[1]
    if means.min() < _ROUNDING:
        return Rate(list(horizons), means.tolist(), None, None)
    picks = np.random.default_rng(seed).integers(games, size=(_RESAMPLES, games))
    curves = np.column_stack([means, measured[:, picks].mean(axis=2)])
    exponent, *resampled = np.polyfit(np.log(horizons), np.log(np.maximum(curves, _ROUNDING)), 1)[0]
    low, high = np.quantile(resampled, [0.025, 0.975])
    return Rate(list(horizons), means.tolist(), float(exponent), (low, high) if games > 1 else None)


@jax.jit
@jax.vmap
def _measure(game: Game) -> tuple[jax.Array, jax.Array]:
    played = play(game)
    checks = [checker(played) for checker, _ in QUANTITIES.values()]
    return jnp.stack([x.measured for x in checks]), jnp.stack([x.assumptions_held for x in checks])


def rates_of(
    games: Callable[[int], Game], horizons: Sequence[int] = HORIZONS, seed: int = 0
) -> dict[str, Rate]:
    """Each quantity's rate, over those of a stack of games that meet its claim's assumptions."""
    measured, assumed = map(np.array, zip(*(_measure(games(t)) for t in horizons), strict=True))
    return {
        quantity: fit_rate(horizons, measured[:, counts, index].astype(np.float64), seed)
        for index, quantity in enumerate(QUANTITIES)
        if (counts := assumed[..., index].all(axis=0)).any()
    }


@functools.cache
def trap_rates(name: str, horizons: tuple[int, ...] = HORIZONS) -> dict[str, Rate]:
    return rates_of(lambda horizon: pytrees.stack([TRAPS[name](horizon)]), horizons)


def measure_rates(
    horizons: Sequence[int] = HORIZONS, games: int = 200, seed: int = 0
) -> dict[str, dict[str, Rate]]:
    """By quantity, then by kind of random game or by counterexample."""
    points = jnp.asarray(np.random.default_rng(seed).random((games, DIMENSIONS)), jnp.float32)

    def random_games(truthful: bool, steady: bool, tau: float | None, horizon: int) -> Game:
        def draw(point: jax.Array) -> Game:
            return draw_game(point, truthful, horizon, steady)._replace(tau=tau)

        return jax.jit(jax.vmap(draw))(points)

    families = {
        name: rates_of(functools.partial(random_games, *kind), horizons, seed)
        for name, kind in _RANDOM.items()
    } | {name: trap_rates(name, tuple(horizons)) for name in TRAPS}
    return {
        quantity: {name: found[quantity] for name, found in families.items() if quantity in found}
        for quantity in QUANTITIES
    }
