"""The rule of `tariff.py`, with the μ of dual descent."""

from typing import NamedTuple

import jax

from qboost_jax.boosts.base import BoostMethod, Context
from qboost_jax.boosts.dual import Descent, Pacing, descend, start_pacing
from qboost_jax.boosts.tariff import TariffKnobs, under_tariff
from qboost_jax.boosts.track import Track


class DescentParams(NamedTuple):
    descent: Descent
    knobs: TariffKnobs

    @property
    def profile(self) -> jax.Array:
        return self.descent.profile


def _start(params: DescentParams, context: Context) -> Pacing:
    return start_pacing(params.descent, context)


def _plan(
    params: DescentParams, last: Pacing, track: Track, context: Context
) -> tuple[Pacing, jax.Array]:
    pacing = descend(params.descent, last, context)
    return pacing, pacing.multipliers


def dual_robust(descent: Descent, knobs: TariffKnobs) -> BoostMethod:
    return under_tariff(_start, _plan, DescentParams(descent, knobs))
