"""The rule that `inspect` found, in words and as flags."""

from collections.abc import Iterator

from qboost_jax.auction.formats import Auction, usual_weights
from qboost_jax.evaluation.platform.exposure import Exposure
from qboost_jax.evaluation.platform.replay import ADDED, FOUND, IGNORED, NEAR, Rule
from qboost_jax.evaluation.platform.rule_search import Finding
from qboost_jax.logs import schema
from qboost_jax.logs.log import Log
from qboost_jax.logs.notes import few
from qboost_jax.reports.prose import counted, listed
from qboost_jax.reports.tables import Table, percent

_FITS_SHOWN, _ALIKE_SHOWN = 6, 3
_PRICINGS = {"gsp": "GSP", "vcg": "VCG", "first_price": "first price"}
_NUMBERS = {
    "floor": "floor", "price_increment": "increment", "squash": "squash",
    "xi": "weight of added quality",
}  # fmt: skip
_EXPOSURES = {
    "given": "The slots keep the weights that you gave, {}.",
    "logged": "The slots' weights, {}, are the rates at which the log says that they were seen.",
    "prices": "The slots' weights, {}, are those that the prices imply.",
    "budgets": "The slots' weights are taken as {}: the highest at which the logged costs keep "
    "within the budgets. If you know them, give --slot_weights.",
    "unknown": "Prices say nothing about the slots' weights. They are taken as {}, so that every "
    "logged cost is charged; if lower slots are charged less often, give --slot_weights.",
}


def _numbers(rule: Rule) -> dict[str, float]:
    """Those that make a difference."""
    return {k: x for k in _NUMBERS if (x := getattr(rule, k)) != Rule._field_defaults[k]}


def name_of(rule: Rule) -> str:
    pricing, slots, numbers = rule.auction.pricing, rule.auction.slots, _numbers(rule)
    parts = ["second price" if slots == 1 and pricing != "first_price" else _PRICINGS[pricing]]
    parts += [
        counted(slots, "slot"),
        *(f"{_NUMBERS[k]} {x:g}" for k, x in numbers.items() if k != "xi"),
    ]
    if rule.quality != IGNORED:
        weight = f" × {rule.xi:g}" if rule.quality == ADDED and rule.xi != 1 else ""
        parts.append(f"quality{weight} {rule.quality}")
    return ", ".join(parts)


def _weights(weights: tuple[float, ...]) -> list[str]:
    return [f"{weight:g}" for weight in weights]


def _format(auction: Auction) -> str:
    if auction.slots == 1:
        return f"--auction={'first' if auction.pricing == 'first_price' else 'second'}_price"
    if auction.weights == usual_weights(auction.slots):
        return f"--auction={auction.pricing} --slots={auction.slots}"
    return f"--auction={auction.pricing} --slot_weights={','.join(_weights(auction.weights))}"


def flags_of(rule: Rule) -> str:
    """That choose this rule."""
    return " ".join([_format(rule.auction), *(f"--{k}={x:g}" for k, x in _numbers(rule).items())])


def standing(found: Finding | None) -> str:
    """Whether a rule was found, in a sentence."""
    if found is None:
        return "The log has no winners to check a rule against, so this auction is only assumed."
    best = found.fits[0]
    rule = f"{name_of(best.rule)} ({flags_of(best.rule)})"
    if best.is_within(FOUND):
        return f"Best fit: {rule}."
    return f"Found no rule that reproduces the log. The nearest is {rule}."


def table(found: Finding) -> Table:
    rows = [[name_of(fit.rule), *map(percent, fit[1:])] for fit in found.fits[:_FITS_SHOWN]]
    return Table(["rule", "same winners %", "price error %", "revenue, % of logged"], rows)


def _left_open(found: Finding) -> Iterator[str]:
    if found.alike:
        others = [name_of(rule) for rule in found.alike[:_ALIKE_SHOWN]]
        more = "; or others" * (len(found.alike) > _ALIKE_SHOWN)
        yield f"The log cannot tell it apart from {'; or '.join(others)}{more}."
    ranges = [f"the {_NUMBERS[k]} (from {a:.3g} to {b:.3g})" for k, (a, b) in found.ranges.items()]
    if ranges:
        yield f"The log cannot tell {listed(ranges, 'or')}: any value there fits as well."


def sentences(log: Log, found: Finding, exposure: Exposure | None) -> Iterator[str]:
    best = found.fits[0]
    yield standing(found)
    gives = f"It gives {percent(best.winners)}% of the logged winners"
    if best.price_error is None:
        yield f"{gives}. Without a {schema.COST} column, pricing rules cannot be told apart."
    else:
        yield f"{gives}, with a price error of {percent(best.price_error)}% of the logged cost."
    if not best.is_within(NEAR):
        yield (
            "That is too far off to trust a counterfactual. The platform may rank by something "
            "that was not read, have filters or other prices, or log costs in other units."
        )
        return
    if not best.is_within(FOUND):
        yield "That will do only for a rough answer."
    if used := [x for x in (schema.FLOOR, schema.WEIGHT, schema.SLOTS) if x in log.columns]:
        yield f"It takes each request's {listed(used)} from the log."
    yield from _left_open(found)
    if exposure and exposure.weights != (1,):
        yield _EXPOSURES[exposure.source].format(few(_weights(exposure.weights)))
    if log.has_quality and best.rule.quality == IGNORED:
        yield (
            "The platform does not rank by the log's quality, so its flags set --xi=0. To count "
            "quality all the same, add --xi=1 --baseline=no_boost_v."
        )
