"""What a run's results should not be read without. Commands say these, and reports repeat them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qboost_jax.boosts.knobs import Knobs
from qboost_jax.boosts.signal import Signal
from qboost_jax.evaluation.summary import REACTING, Row
from qboost_jax.learning.goal import LIMITS, Goal
from qboost_jax.learning.quality_weight import KNOB
from qboost_jax.reports import realism_views, retuning_views
from qboost_jax.reports.prose import counted, listed

_log = logging.getLogger(__name__)

_RISKY_RESERVE = 0.75  # As a share of value.
_SHORTFALL = 0.01  # A smaller one is within the fit's own margin.
_LIMITS = {
    "revenue_floor": "floor", "max_cost_rise": "limit on costs", "value_floor": "floor on value",
    "quality_floor": "floor on quality",
}  # fmt: skip


class Caution(NamedTuple):
    kind: str  # `note` or `warning`
    text: str


def fits_in(results: Mapping[str, Any]) -> dict[str, Row]:
    """The knobs of the methods that were fitted for this run."""
    rows = results.get("methods", {})
    return results.get("fits", {}) | {n: row["fit"] for n, row in rows.items() if "fit" in row}


def _as_flags(limits: Mapping[str, float]) -> str:
    return " ".join(f"--{name}={bound:g}" for name, bound in limits.items())


def _missed(name: str, fit: Row) -> Iterator[str]:
    """The limits that a fit could not keep. Earlier releases stored no nearest ones."""
    asked = Goal.of(fit).limits
    if missed := [_LIMITS[key] for key in asked if not fit.get(LIMITS[key].met, True)]:
        together = f" under {_as_flags(asked)}" * (len(asked) > 1)
        said = f"no setting of {name} met the {listed(missed)}{together}; the nearest is shown"
        nearest = fit.get("nearest_limits")
        yield said + (f", which on training days keeps {_as_flags(nearest)}" if nearest else "")


def _of_fits(fits: Mapping[str, Row]) -> Iterator[str]:
    for name, fit in fits.items():
        yield from _missed(name, fit)
        if days := fit.get("days_needed"):
            yield (
                f"better settings of {name} kept the limits on average, but not with the margin "
                f"for noise. About {days:,} days would settle it: give --fit_days={days}, and at "
                "least as many training days"
            )
        if (shortfall := fit.get("retuned_shortfall", 0)) > _SHORTFALL:
            yield (
                f"once advertisers re-tune, {name} may miss a limit by {100 * shortfall:.1f} "
                "points: keeping it would cost too much of the gain. `stress` shows what happens"
            )
        if fit.get("strength") == fit.get("soft_floor") == 0 and fit.get(KNOB, 1) == 1:
            yield f"{name} gives no boost, as none that was tried helped within the limits"
        if (
            any(fit.keys() >= set(x._fields) for x in (Knobs, Signal))
            and fit["reserve"] >= _RISKY_RESERVE
        ):
            yield (
                f"{name} has a hard reserve at up to {fit['reserve']:.1%} of value. "
                "A small error in the values, or bidders who bid less, will leave impressions "
                "unsold. Run `stress` before trusting it, or use --max_reserve or qboost_robust"
            )


def of_seen(days: Sequence[str]) -> str:
    return (
        f"the policy was trained on {counted(len(days), 'evaluation day')} "
        f"({', '.join(days[:10])}), which flatters it; choose others with --eval_days"
    )


def _restless(rows: Mapping[str, Row]) -> str:
    return ", ".join(name for name, row in rows.items() if not row["settled"])


def _ranks_by_simulated_quality(results: Mapping[str, Any]) -> bool:
    config = results["config"]
    if not results.get("has_bids") or results["quality_is_logged"]:
        return False
    has_weight = any(map(float, config.get("xis") or [config["xi"]]))
    return has_weight and not config["baseline"].endswith("_v")


def _warnings(results: Mapping[str, Any]) -> Iterator[str]:
    rows = results.get("methods", {})
    if far := realism_views.warning(results):
        yield far
    if _ranks_by_simulated_quality(results):
        yield (
            "the log has no quality column, so simulated quality enters the baseline's ranking, "
            "which makes it another auction than the log's. For the log's own, give --xi=0, or the "
            "platform.flags that `inspect` writes"
        )
    if seen := results.get("seen_days"):
        yield of_seen(seen)
    if any(row["efficiency"] is None for row in rows.values()):
        yield "the optimum is 0, so there is no efficiency; are the values or budgets all 0?"
    if names := _restless(rows):
        yield f"on some day the bidders had not settled under {names}"
    for scenario, played in results.get("scenarios", {}).items():
        if names := _restless(played):
            yield f"{scenario} bidders had not always settled under {names}"
    yield from retuning_views.unsettled(results)
    yield from _of_fits(fits_in(results))


def _notes(results: Mapping[str, Any]) -> Iterator[str]:
    if REACTING in results:
        said = f"logged bids do not react to a boost. The `{REACTING}` rows start from them and do"
        is_near = not realism_views.warning(results)
        yield said + ", so they are nearer to what a platform would see" * is_near
    rows = results.get("methods", {}).values()
    if caveats := sorted({caveat for row in rows for caveat in row["eta_caveats"]}):
        yield f"eta={results['config']['eta']:g} is not a guarantee here: {'; '.join(caveats)}"


def of(results: Mapping[str, Any]) -> list[Caution]:
    """Of any job's `results.json`."""
    kinds = {"note": _notes(results), "warning": _warnings(results)}
    return [Caution(kind, text) for kind, texts in kinds.items() for text in texts]


def say(results: Mapping[str, Any]) -> None:
    """As a command ends. Days that the policy has seen were said as it began."""
    for kind, text in of({**results, "seen_days": ()}):
        _log.info("%s: %s", kind, text)
