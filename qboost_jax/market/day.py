"""The one day loop, which serves both layouts, and training, evaluation, sweeps and logs."""

import functools
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.errors import InputError
from qboost_jax.market import cells, drawn, layers, quick, tick, traffic
from qboost_jax.market.blocks import Block, Chunk, Packed, Terms
from qboost_jax.market.chunk import Live, Sales, blank_sales, clear_chunk
from qboost_jax.market.rounds import MAX_ROUNDS, SETTLED, Revised, overnight, replay, revise_bidders
from qboost_jax.market.rules import Market
from qboost_jax.market.tick import DayState
from qboost_jax.support import pytrees
from qboost_jax.support.threads import stop_if_asked, workers
from qboost_jax.support.tuning import ONE_THREAD, SMALL_STEPS, Tuning

_log = logging.getLogger(__name__)

_QUEUED_BLOCKS = 8  # Of candidate lists, whose blocks are small and quick.
_YESTERDAYS = 8  # Plays of the day before. All but the last stand for the week that led to it.


class Run(NamedTuple):
    """A finished day."""

    state: DayState
    sales: list[list[Sales]]  # by block and panel, if they were kept
    rounds: int = 1  # times the day was played
    movement: float = 0.0  # of the bidders' multipliers after the last of them


def advance(
    market: Market,
    method: BoostMethod,
    state: DayState,
    sales: list[Sales] | None,
    terms: Terms,
    block: Block,
) -> tuple[DayState, list[Sales] | None]:
    """Runs one block, opening and closing ticks where they fall, and fills in `sales`.

    The loop over chunks is nested in one over ticks, so that it carries only what a chunk changes.
    """
    terms = tick.in_force(market, terms)
    used = (block.chunks.chunks > 0).sum(dtype=jnp.int32)
    is_quick = sales is None and quick.suits(method, block.chunks)
    player = quick.Player(market, method, terms, block.chunks) if is_quick else None

    def one_tick(carry: tuple[jax.Array, DayState, list[Sales] | None]) -> tuple:
        start, state, sales = carry
        first = pytrees.take(block.chunks._replace(panels=[]), start)
        end = start + first.chunks - first.part
        stop = jnp.minimum(end, used)

        def opened(state: DayState) -> DayState:
            summary = pytrees.take(block.summaries, first.summary)
            return tick.open_tick(market, method, terms, state, first.tick, summary)

        def closed(state: DayState) -> DayState:
            return tick.close_tick(market, method, state, block.chunks.panels[0])

        state = _when(first.part == 0, opened, state)

        def one_chunk(k: jax.Array, carry: tuple[Live, list[Sales] | None]) -> tuple:
            live, sales = carry
            chunk = pytrees.take(block.chunks, k)
            live, sold = clear_chunk(market, method, terms, state.context, live, chunk)
            return live, sales and pytrees.put(sales, k, sold)

        if player:
            live = player.play(state.context, state.live, start, stop)
        else:
            live, sales = jax.lax.fori_loop(start, stop, one_chunk, (state.live, sales))
        state = _when(end <= used, closed, state.replace(live=live))
        # A tick that goes on in the next block is filed again there, before anyone reads it.
        history = pytrees.put(state.history, first.tick, state.live.tally)
        return stop, state.replace(history=history), sales

    start = (jnp.int32(0), state, sales)
    return jax.lax.while_loop(lambda carry: carry[0] < used, one_tick, start)[1:]


def _when(due: jax.Array, event: Callable[[DayState], DayState], state: DayState) -> DayState:
    """The history is not passed through the branches, which would copy it."""
    changed = jax.lax.cond(
        due, lambda: event(state).replace(history=None), lambda: state.replace(history=None)
    )
    return changed.replace(history=state.history)


def plays_at_once(day: Packed) -> int:
    """How many threads may each hold a run of `day`."""
    return workers() if day.day.is_small else 2


def as_read_by(method: BoostMethod, day: Packed) -> Packed:
    """`day`, laid out densely if `method` was written for that."""
    if method.takes_candidates or not day.lists_candidates:
        return day
    if not day.day.fits_dense:
        raise InputError(
            "this method is written for dense [advertisers, impressions] arrays, and "
            f"{traffic.too_wide(day.day.counts.sum(), len(day.terms.budgets))}. In its `step` and "
            "`observe`, write `lots.of(x)` for each per-advertiser `x[:, None]`, and decorate both "
            "with `@qb.takes_candidates`"
        )
    return day.dense if day.day.most_ads == 1 else day


@functools.cache  # So that it is said once.
def _check_slots(slots: int, wanted: int | None) -> None:
    if wanted is not None and wanted > slots:
        _log.warning(
            "the log's requests have up to %d slots, and the auction sells at most %d of them; "
            "to sell all, give --slots or --slot_weights for that many", wanted, slots,
        )  # fmt: skip


def whole_day(
    market: Market, method: BoostMethod, terms: Terms, block: Block, most: jax.Array
) -> tuple[DayState, Revised | None]:
    """Plays a day of one block, for up to `most` rounds."""

    def play(market: Market) -> DayState:
        return advance(market, method, tick.start_day(market, method, terms), None, terms, block)[0]

    return replay(play, market, jax.eval_shape(tick.start_day, market, method, terms), terms, most)


def _blocks(market: Market, day: Packed) -> Iterator[Block]:
    _check_slots(market.auction.slots, day.day.outline.most_slots)
    for block in drawn.blocks_for(market, day):
        stop_if_asked()
        if market.bidder.logged and block.chunks.panels[0].bids is None:
            raise InputError("`logged` bidders need a log with a bid column")
        yield block


def _tuning(method: BoostMethod, day: Packed) -> Tuning:
    return SMALL_STEPS if day.lists_candidates else getattr(method.step, "tuning", ONE_THREAD)


def _in_one_call(
    market: Market, method: BoostMethod, day: Packed, most: int
) -> tuple[DayState, Revised | None]:
    (block,) = _blocks(market, day)
    shared = (day.terms_on_device, block, np.int32(most))
    tuning = _tuning(method, day)
    return cells.call(whole_day, market, method, shared=shared, tuning=tuning)


def run_day(market: Market, method: BoostMethod, day: Packed, keep_sales: bool = False) -> Run:
    """Plays a day once.

    If `market` and `method` are stacks (see `cells.spread`), all their cells play it together
    under `vmap`, on the same traffic.
    """
    day = as_read_by(method, day)
    if day.is_whole and not keep_sales:
        return Run(_in_one_call(market, method, day, 1)[0], [])
    method = layers.for_lists(method, day.day.most_ads)
    terms, tuning, kept = day.terms_on_device, _tuning(method, day), []
    state = cells.call(tick.start_day, market, method, shared=(terms,))
    for number, block in enumerate(_blocks(market, day)):
        # Waiting for earlier blocks bounds how many are in memory at once.
        if not (day.lists_candidates and number % _QUEUED_BLOCKS):
            jax.block_until_ready(state.scores)
        sales = blank_sales(market, block) if keep_sales else None
        state, sales = cells.call(
            advance, market, method, state, sales, shared=(terms, block), consumed=2, tuning=tuning
        )
        if sales:
            kept.append(sales)
    return Run(state, kept)


def _after_yesterday(market: Market, method: BoostMethod, day: Packed) -> Market:
    if market.bidder.overnight is not None and (before := day.yesterday) is not None:
        for _ in range(_YESTERDAYS):
            state = run_day(market, method, before).state
            market = cells.call(overnight, market, state, shared=(before.terms,))
    return market


def settle(
    market: Market, method: BoostMethod, day: Packed, keep_sales: bool = False
) -> tuple[Market, Run]:
    """Replays a day until bidders that respond have settled; others play it once.

    Returns the market with the settled bidders, and the last run.
    """
    market, day = _after_yesterday(market, method, day), as_read_by(method, day)
    if day.is_whole and market.bidder.revise and not keep_sales:
        state, revised = _in_one_call(market, method, day, MAX_ROUNDS)
        if revised:
            rounds, movement = (x.max().item() for x in cells.to_host(revised[1:]))
            return market.with_bidders(revised.params), Run(state, [], rounds, movement)
    for rounds in range(1, MAX_ROUNDS + 1):
        run = run_day(market, method, day, keep_sales)
        if market.bidder.revise is None:
            break
        market, movement = cells.call(revise_bidders, market, run.state, shared=(day.terms,))
        run = run._replace(rounds=rounds, movement=float(cells.to_host(movement).max()))
        if run.movement < SETTLED:
            break
    return market, run


def settle_day(market: Market, method: BoostMethod, day: Packed, keep_sales: bool = False) -> Run:
    """The last run of `settle`."""
    return settle(market, method, day, keep_sales)[1]


def chunks_sold(day: Packed, run: Run) -> Iterator[tuple[Chunk, list[Sales]]]:
    """Each chunk of a replayable day with its panels' sales, on the host."""
    for block, sales in zip(day.blocks, run.sales, strict=True):
        chunks, sales = cells.to_host((block.chunks, sales))
        for k in range(np.count_nonzero(chunks.chunks)):
            yield pytrees.take(chunks, k), pytrees.take(sales, k)
