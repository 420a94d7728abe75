"""The loop over training days, for one market or a vmapped stack of them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.errors import Diverged
from qboost_jax.learning.learner import Learner, TrainState
from qboost_jax.market import cells
from qboost_jax.market.blocks import DEFAULT_LAYOUT, Layout, Packed, Terms, pack, stream, terms_of
from qboost_jax.market.day import run_day, settle
from qboost_jax.market.rounds import overnight, revise_bidders
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.market.traffic import Day
from qboost_jax.support import pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree
from qboost_jax.support.threads import ahead
from qboost_jax.support.tuning import ONE_THREAD

_SETTLE_EVERY = 25  # Days, for bidders who experiment.
#: `(day, layout, its place among the training days)`, like `pack`.
Packer: TypeAlias = Callable[[Day, Layout, int], Packed]


class Progress(NamedTuple):
    """All that is needed to carry on a run. In a stack, arrays have a leading cell axis."""

    state: TrainState
    bidders: Tree  # their params, which `best_response` bidders revise from day to day
    losses: np.ndarray  # [all days, 2] loss and gap; NaN for days to come

    @property
    def days_done(self) -> int:
        return int((~np.isnan(self.losses)).reshape(-1, *self.losses.shape[-2:])[0, :, 0].sum())


@functools.cache
def _steps(learner: Learner) -> tuple[Callable, Callable, Callable]:
    """Its start, explorer and finish. Cached, so that equal learners share compiled programs."""

    def start(market: Market, settings: Tree, terms: Terms) -> TrainState:
        schedule, prior, uses_quality = settings
        state = learner.start(market, schedule, prior, terms)
        return pytrees.as_arrays(state.replace(uses_quality=uses_quality))

    def finish(market: Market, state: TrainState, day: DayState) -> Tree:
        state, (loss, gap) = learner.absorb(market, state, day)
        weights = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(state.params)])
        healthy = jnp.isfinite(weights).all() & ~day.history.faults.any()
        return state, jnp.stack([jnp.where(healthy, loss, jnp.nan), gap])

    return start, learner.explorer, finish


def begin(learner: Learner, market: Market, days: Sequence[Day], settings: Tree) -> Progress:
    """The start. `settings` is `(Schedule, prior, uses_quality)`, stacked like `market`."""
    state = cells.call(_steps(learner)[0], market, settings, shared=(terms_of(days[0]),))
    return Progress(state, market.bidder.params, np.full((*market.eta.shape, len(days), 2), np.nan))


@in_float32
def state_bytes(learner: Learner, market: Market, days: Sequence[Day], settings: Tree) -> int:
    """The size of the state that `begin` would make, without compiling anything."""
    shapes = jax.eval_shape(_steps(learner)[0], market, settings, terms_of(days[0]))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def train_days(
    learner: Learner,
    market: Market,
    days: Sequence[Day],
    progress: Progress,
    layout: Layout = DEFAULT_LAYOUT,
    others: Sequence[Market] = (),
    packer: Packer | None = None,
) -> Iterator[Progress]:
    """Plays the days that `progress` has not, and yields the new progress after each.

    `market` and the `others` take the days in turn. Only the bidders of `market` are revised.
    """
    _, explorer, finish = _steps(learner)
    first = progress.days_done
    rules = market.replace(bidder=None)  # One compilation then serves all bidders.
    # Small days are made whole, one day ahead; larger ones stream.
    packer = packer or (pack if days[0].is_small else stream)
    tuning = None if days[0].candidates else ONE_THREAD
    upcoming = (packer(days[i], layout, i) for i in range(first, len(days)))
    for index, day in enumerate(ahead(upcoming), first):
        method = cells.call(explorer, rules, progress.state, shared=(day.terms,))
        bidders, (lap, turn) = progress.bidders, divmod(index, 1 + len(others))
        if turn:
            played = run_day(others[turn - 1], method, day).state
        else:
            if market.bidder.experiments and not lap % _SETTLE_EVERY:
                bidders = settle(market, method, pack(day.day, layout))[0].bidder.params
            today = market.with_bidders(bidders)
            played = run_day(today, method, day).state
            if market.bidder.revise is not None:
                today, _ = cells.call(revise_bidders, today, played, shared=(day.terms,))
            if market.bidder.overnight is not None:
                today = cells.call(overnight, today, played, shared=(day.terms,))
            bidders = today.bidder.params
        state, loss = cells.call(
            finish, rules, progress.state, played.replace(bidder=()), tuning=tuning
        )
        losses = progress.losses.copy()
        losses[..., index, :] = cells.to_host(loss)
        if not np.isfinite(losses[..., index, :]).all():
            raise Diverged(
                f"the loss became NaN on training day {day.day.name}; "
                "try a lower learning_rate or a higher temperature. In a loss of your own, mind "
                "that `bids` is NaN where there is no bid"
            )
        progress = Progress(state, bidders, losses)
        yield progress
