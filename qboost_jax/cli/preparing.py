"""Trains and fits the methods that a command names, side by side and with progress shown."""

from collections.abc import Sequence

from absl.flags import FlagValues

from qboost_jax.boosts import methods
from qboost_jax.cli import own_code, runtime
from qboost_jax.cli.from_flags import Experiment, parsed
from qboost_jax.cli.runtime import say
from qboost_jax.learning.study import Study
from qboost_jax.market.blocks import pack
from qboost_jax.market.day import run_day
from qboost_jax.support.pytrees import on_device
from qboost_jax.support.threads import side_by_side, workers


def any_fitted(flags: FlagValues, names: Sequence[str]) -> bool:
    """Whether any of `names` needs training days under these flags."""
    limits = flags.revenue_floor, flags.max_cost_rise
    return any(Study.is_fitted(name, *limits) for name in own_code.built_in(names))


def prepare(study: Study, name: str, floor: float | None) -> None:
    if study.needs_training(name):
        with runtime.progress(f"training {name}", len(study.days)) as advance:
            study.train_fully(name, advance)
    if study.fits_knobs(name, floor) and (name, floor) not in study.fits:
        say(f"fitting {name}" + ("" if floor is None else f" for a revenue floor of {floor:g}"))
    study.method(name, floor)


def prepare_all(flags: FlagValues, study: Study, names: Sequence[str]) -> None:
    """For the floor, and then for the frontier's."""
    floors = parsed(flags, "frontier_floors", float)
    twins: dict[str, list[str]] = {}
    for name in own_code.built_in(names):
        twins.setdefault(min(name, methods.twin(name)), []).append(name)

    def in_turn(sharing: Sequence[str]) -> None:
        for name in sharing:
            prepare(study, name, flags.revenue_floor)
            for floor in floors:
                if study.fits_knobs(name, floor):
                    prepare(study, name, floor)

    # Training cannot be split, so it starts first.
    side_by_side(in_turn, sorted(twins.values(), key=lambda x: not study.needs_training(x[0])))


def prepare_rivals(flags: FlagValues, experiment: Experiment, names: Sequence[str]) -> None:
    """`prepare_all`, and then the compilations that their evaluation would wait for."""
    study, first = experiment.study, experiment.days.evaluation[0]
    prepare_all(flags, study, names)
    if first.is_small and workers() > 1:
        day = pack(first, study.layout)
        for name in names:
            run_day(study.market, on_device(experiment.method(name, flags.revenue_floor)), day)
