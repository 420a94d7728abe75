"""Carries a served policy from one tick's statistics to the next, as campaigns come and go."""

import logging
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from qboost_jax.boosts.context import News, before_the_day
from qboost_jax.errors import InputError
from qboost_jax.serving.policy import Policy, ServingState
from qboost_jax.serving.statistics import Statistics, day_number
from qboost_jax.support.precision import in_float32

_log = logging.getLogger(__name__)

_REFUNDS = 0.02  # The share by which the day's totals may fall, as a platform corrects them.
_KEPT = "nothing was changed"


class Live(NamedTuple):
    """A policy in an open tick. The arrays have an entry for each campaign seen today."""

    day: str
    campaigns: pd.Index
    spend: np.ndarray  # today
    state: ServingState
    opened_by: str  # the digest of the statistics

    @property
    def tick(self) -> int:
        return int(self.state.context.tick)


def _traffic(told: Statistics) -> tuple[float, np.ndarray, np.ndarray]:
    requests = max(told.requests, 1)
    return told.requests, told.value_offered / requests, told.quality_offered / requests


def _first_tick(policy: Policy, told: Statistics) -> Live:
    state = policy.start_day(told.budget, told.cpa, *_traffic(told))
    return Live(told.day, told.campaigns, np.zeros(len(told.campaigns)), state, told.digest)


def _of_all(live: Live, told: Statistics) -> Statistics:
    """In the order of the day's campaigns, with new ones last. The absent had no traffic."""
    context, known = live.state.context, len(live.campaigns)
    is_new = (places := live.campaigns.get_indexer(told.campaigns)) < 0
    places[is_new] = known + np.arange(is_new.sum())
    campaigns = live.campaigns.append(told.campaigns[is_new])
    amounts = np.zeros((len(listed := told.amounts), len(campaigns)))
    amounts[:4, :known] = context.budgets, context.cpas, live.spend, context.value_won
    amounts[:, places] = listed
    if absent := len(campaigns) - len(told.campaigns):
        _log.info("note: %d of today's campaigns are not listed, and keep their totals", absent)
    return Statistics(told.day, told.tick, told.requests, campaigns, *amounts)


def _carried(old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """`fresh`, with `old` in place of as much as that has."""
    whole = np.array(fresh)
    whole[tuple(map(slice, np.shape(old)))] = old
    return whole


@in_float32
def _on_terms(policy: Policy, live: Live, told: Statistics) -> Live:
    """With budgets and CPAs as they now are. New campaigns start as at the day's opening."""
    if len(told.campaigns) > len(live.campaigns):
        fresh = _first_tick(policy, told)
        spend, state = jax.tree.map(_carried, (live.spend, live.state), (fresh.spend, fresh.state))
        live = live._replace(campaigns=told.campaigns, spend=spend, state=state)
    budgets, cpas = (x.astype(np.float32) for x in (told.budget, told.cpa))
    terms = before_the_day(budgets, cpas, 1, policy.settings["value_units"] == "money")  # type: ignore[arg-type]
    names = ("budgets", "cpas", "money_per_value", "mean_money_per_value")
    context = live.state.context.replace(**{name: getattr(terms, name) for name in names})
    return live._replace(state=live.state._replace(context=context))


def _risen(name: str, before: np.ndarray, now: np.ndarray) -> np.ndarray:
    """A campaign's total that was corrected downwards stays as it was until it catches up."""
    if now.sum() < (1 - _REFUNDS) * before.sum():
        raise InputError(
            f"{name} adds up to {now.sum():.6g}, and was {before.sum():.6g} before. It must be "
            f"the total of the day so far, and not the last tick's alone; {_KEPT}"
        )
    return np.maximum(before, now)


def _caught_up(policy: Policy, live: Live, told: Statistics) -> Live:
    """What was spent and won since the open tick began is spread evenly over the ticks between."""
    whole = _of_all(live, told)
    live = _on_terms(policy, live, whole)
    state, steps = live.state, told.tick - live.tick
    before = np.stack([live.spend, state.context.value_won])
    now = np.stack([*map(_risen, ("spend", "value_won"), before, (whole.spend, whole.value_won))])
    for step in range(1, steps + 1):
        spend, won = now - (now - before) * (1 - step / steps)
        news = News._make((whole.budget - spend, won, 0.0, *_traffic(whole)))
        state = policy.next_tick(state, news)
    return live._replace(spend=now[0], state=state, opened_by=told.digest)


def _place(day: str, tick: int) -> tuple:
    return day_number(day), tick


def advance(policy: Policy, live: Live | None, told: Statistics) -> Live:
    """Opens the tick that the statistics name. If it is open already, that is `live` itself."""
    this, ticks = f"tick {told.tick} of {told.day}", policy.settings["ticks"]
    if told.tick >= ticks:
        raise InputError(f"{this} is past the day's end: the policy has ticks 0 to {ticks - 1}")
    if told.tick == 0 and (told.spend.any() or told.value_won.any()):
        raise InputError(f"{this} opens the day, so its spend and value_won must be 0; {_KEPT}")
    now, last = _place(told.day, told.tick), live and _place(live.day, live.tick)
    if live and last and now < last:
        raise InputError(f"{this} is late: tick {live.tick} of {live.day} is open; {_KEPT}")
    if live and now == last:
        if told.digest != live.opened_by:
            raise InputError(
                f"{this} was opened with other figures; {_KEPT}. Totals are of the whole day, so "
                "the next tick's will bring any correction"
            )
        _log.info("note: %s is open already", this)
        return live
    goes_on = live if last and last[0] == now[0] else None
    if missed := told.tick - (goes_on.tick + 1 if goes_on else 0):
        _log.warning("%d earlier ticks were not reported, and are filled in from %s", missed, this)
    opened = goes_on or _first_tick(policy, told)
    return _caught_up(policy, opened, told) if told.tick else opened
