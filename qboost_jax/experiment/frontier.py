"""The extra points that trace each fitted method's trade-off between welfare and revenue."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qboost_jax.boosts.base import BoostMethod
from qboost_jax.evaluation.scores import DayScore
from qboost_jax.evaluation.summary import Row, summarise
from qboost_jax.experiment.study import Study

_KEPT = ("welfare", "efficiency", "revenue", "revenue_share", "floor_held")


class Mark(NamedTuple):
    """A method fitted to one floor, or run at one strength without reserves."""

    curve: str  # `floors` or `no_reserves`
    name: str
    setting: float  # the floor, or the strength
    method: BoostMethod

    @property
    def label(self) -> str:
        return f"{self.name} ({self.curve} {self.setting})"


def marks(study: Study, name: str, floors: Sequence[float]) -> Iterator[Mark]:
    """Nothing for the baseline, or for a method that has no knobs."""
    if floors and study.fits_knobs(name, floors[0]) and name != study.baseline_name:
        for floor in dict.fromkeys(floors):
            yield Mark("floors", name, floor, study.method(name, floor))
        tunable = study.tunable(name)
        for knobs in tunable.curve:
            yield Mark("no_reserves", name, knobs["strength"], tunable.method(knobs))


def curves(
    study: Study, played: Sequence[Mark], scores: Mapping[str, Sequence[DayScore]]
) -> dict[str, dict[str, list[Row]]]:
    """The marks' results by curve and method. `scores` holds their labels and the baseline."""
    found: dict[str, dict[str, list[Row]]] = {"floors": {}, "no_reserves": {}}
    for mark in played:
        floor, baseline = mark.setting if mark.curve == "floors" else None, study.baseline_name
        both = {key: scores[key] for key in (mark.label, baseline)}
        row = summarise(both, floor, baseline=baseline)[mark.label]
        how: Row = {"strength": mark.setting}
        if floor is not None:
            how = {"fit": study.fit(mark.name, floor).report()}
        kept = {key: row[key] for key in _KEPT if key in row}
        found[mark.curve].setdefault(mark.name, []).append(kept | how)
    return found
