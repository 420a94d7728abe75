"""Value-maximising bidders who move their multiplier until a budget or ROI limit is tight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.bidders.base import REACH, Bidder, View, no_state, reads
from qboost_jax.support.pytrees import Tree

_LOG_RANGE = 4.6  # Multipliers stay between 1/100 and 100 times the CPA.
_FIRST_STEP, _LARGEST_STEP, _SMALLEST_STEP = 0.15, 0.7, 0.002
_SLACK = 0.01  # A limit within this share counts as tight.


class Response(NamedTuple):
    """Each advertiser's search, in `log(multiplier / CPA)`; all `[n]`."""

    level: jax.Array
    step: jax.Array
    direction: jax.Array  # of the last move: -1, 0 or 1


@reads()
def _step(params: Response, state: Tree, view: View) -> tuple[Tree, jax.Array]:
    return state, view.cpas * jnp.exp(params.level)


@reads(REACH)
def _revise(params: Response, view: View) -> tuple[Response, jax.Array]:
    """Steps up while both limits are slack and down when one is broken.

    The step halves on a reversal and grows otherwise, so it also closes in on the jumps that
    reserves and ties cause, where no multiplier makes a limit exactly tight.
    """
    day = jax.tree.map(lambda ticks: ticks.sum(axis=0), view.history)
    # An advertiser that ran out early would have spent more in a whole day.
    whole_day_spend = day.spend * day.p_values / jnp.maximum(day.reach, 1e-20)
    budget_use = whole_day_spend / jnp.maximum(view.budgets, 1e-20)
    roi_use = day.spend / jnp.maximum(view.cpas * day.expected_conversions, 1e-20)
    ran_out = day.reach < 0.999 * day.p_values
    use = jnp.maximum(budget_use, roi_use)
    broken = ran_out | (use > 1 + 1e-5)
    direction = jnp.where(broken, -1.0, jnp.where(use < 1 - _SLACK, 1.0, 0.0))
    agreement = direction * params.direction
    step = params.step * jnp.where(agreement < 0, 0.5, jnp.where(agreement > 0, 1.2, 1.0))
    step = jnp.clip(step, _SMALLEST_STEP, _LARGEST_STEP)
    level = jnp.clip(params.level + direction * step, -_LOG_RANGE, _LOG_RANGE)
    remembered = jnp.where(direction == 0, params.direction, direction)
    return Response(level, step, remembered), jnp.abs(level - params.level)


def best_response(advertisers: int, start: float = 0.0) -> Bidder:
    """Keeps one multiplier for a whole day, from `CPA × e^start`, revising it between replays."""
    zeros = jnp.zeros(advertisers, jnp.float32)
    return Bidder(no_state, _step, Response(zeros + start, zeros + _FIRST_STEP, zeros), _revise)
