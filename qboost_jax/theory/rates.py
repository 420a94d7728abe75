"""How the regret claims' quantities grow with T, and the fitted exponents."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax import pytrees
from qboost_jax.theory import counterexamples, regret
from qboost_jax.theory.generators import DIMENSIONS, draw_game

HORIZONS = (256, 1024, 4096, 16384)
#: Each quantity's checker, and the exponent of T that the paper claims for it.
QUANTITIES = {
    "static regret": (regret.static_regret, 2 / 3),
    "mean squared gradient norm": (regret.gradient_norm, -1 / 3),
    "mean welfare gap": (regret.welfare_gap, -1 / 3),
    "dynamic regret": (regret.dynamic_regret, 2 / 3),
}
TRAPS: dict[str, Callable[[int], regret.Game]] = {
    "plateau": counterexamples.plateau,
    "local_minimum": counterexamples.local_minimum,
    "tie_at_the_cap": counterexamples.tie_at_the_cap,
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
def _measure(game: regret.Game) -> jax.Array:
    played = regret.play(game)
    return jnp.stack([checker(played).measured for checker, _ in QUANTITIES.values()])


def measure_rates(
    horizons: Sequence[int] = HORIZONS, games: int = 200, seed: int = 0
) -> dict[str, dict[str, Rate]]:
    """Each quantity's rate on random games and on the counterexamples."""
    points = jnp.asarray(np.random.default_rng(seed).random((games, DIMENSIONS)), jnp.float32)

    def random_games(truthful: bool, horizon: int) -> regret.Game:
        return jax.jit(jax.vmap(lambda point: draw_game(point, truthful, horizon)))(points)

    def alone(trap: Callable[[int], regret.Game], horizon: int) -> regret.Game:
        return pytrees.stack([trap(horizon)])

    families = {
        "random, truthful bids": functools.partial(random_games, True),
        "random, other bids": functools.partial(random_games, False),
        **{name: functools.partial(alone, trap) for name, trap in TRAPS.items()},
    }
    rates: dict[str, dict[str, Rate]] = {quantity: {} for quantity in QUANTITIES}
    for family, make in families.items():
        measured = np.array([_measure(make(horizon)) for horizon in horizons], np.float64)
        for index, quantity in enumerate(QUANTITIES):
            rates[quantity][family] = fit_rate(horizons, measured[..., index], seed)
    return rates
