"""The further settings of each fitted method that trace its trade-offs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.parties import TRADED, unbeaten
from qboost_jax.evaluation.scores import DayScore
from qboost_jax.evaluation.summary import Row, summarise
from qboost_jax.experiment.study import Study
from qboost_jax.learning.quality_weight import KNOB

_KEPT = ("welfare", "efficiency", "revenue", "revenue_share", "floor_held", "parties")
_TRIALS_SHOWN, _WEIGHTS = 14, (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)


class Mark(NamedTuple):
    """A setting of a method.

    Attributes:
      curve: `floors`, fitted to another floor; `no_reserves`, at a strength without reserves; or
        `parties`, with another balance between the three.
      setting: the floor, the strength, or a number in that last curve.
      how: what `results.json` says of the setting.
    """

    curve: str
    name: str
    setting: float
    method: BoostMethod
    how: Row

    @property
    def label(self) -> str:
        return f"{self.name} ({self.curve} {self.setting})"


def marks(study: Study, name: str, floors: Sequence[float]) -> Iterator[Mark]:
    """Of welfare against revenue. Nothing for the baseline, or for a method that has no knobs."""
    if floors and study.fits_knobs(name, floors[0]) and name != study.baseline_name:
        for floor in dict.fromkeys(floors):
            how = {"fit": study.fit(name, floor).report()}
            yield Mark("floors", name, floor, study.method(name, floor), how)
        tunable = study.tunable(name)
        for knobs in tunable.curve:
            strength, method = knobs["strength"], tunable.method(knobs)
            yield Mark("no_reserves", name, strength, method, {"strength": strength})


def party_marks(study: Study, names: Sequence[str], floor: float | None) -> Iterator[Mark]:
    """Of the first fitted method, if its goal trades quality.

    They are trials that no other beat on training days, and the choice at other weights of quality.
    """
    fitted = (x for x in names if x != study.baseline_name and study.fits_knobs(x, floor))
    if not (name := next(fitted, None)) or not (fit := study.fit(name, floor)).goal.trades_quality:
        return
    shares = np.array([[getattr(x.results[0], stake) for stake in TRADED] for x in fit.tried])
    by_quality = np.argsort(shares[:, -1])
    best = by_quality[unbeaten(shares)[by_quality]]
    spread = np.linspace(0, len(best) - 1, _TRIALS_SHOWN).round().astype(int)
    settings, tunable = [fit.tried[k].knobs for k in best[spread]], study.tunable(name)
    if weights := tunable.ranges.get(KNOB):
        allowed = (x for x in _WEIGHTS if weights.low <= x <= weights.high)
        settings += [fit.knobs._replace(**{KNOB: x}) for x in allowed]
    for number, knobs in enumerate(x._asdict() for x in dict.fromkeys(settings) if x != fit.knobs):
        yield Mark("parties", name, number, tunable.method(knobs), {"knobs": knobs})


def curves(
    study: Study, played: Sequence[Mark], scores: Mapping[str, Sequence[DayScore]]
) -> dict[str, dict[str, list[Row]]]:
    """The marks' results by curve and method. `scores` holds their labels and the baseline."""
    found: dict[str, dict[str, list[Row]]] = {"floors": {}, "no_reserves": {}}
    for mark in played:
        floor, baseline = mark.setting if mark.curve == "floors" else None, study.baseline_name
        both = {key: scores[key] for key in (mark.label, baseline)}
        row = summarise(both, floor, baseline=baseline)[mark.label]
        kept = {key: row[key] for key in _KEPT if key in row}
        found.setdefault(mark.curve, {}).setdefault(mark.name, []).append(kept | mark.how)
    return found
