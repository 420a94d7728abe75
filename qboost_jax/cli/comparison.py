"""The second half of `train` and all of `evaluate`: fit, play, and write what came of it."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from absl.flags import FlagValues

from qboost_jax import files
from qboost_jax.boosts import methods
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.cli import runtime, stressing
from qboost_jax.cli.flag_groups import READING
from qboost_jax.cli.from_flags import Experiment, parsed
from qboost_jax.cli.runtime import say
from qboost_jax.evaluation import frontier
from qboost_jax.evaluation.advertisers import figures_of
from qboost_jax.evaluation.scores import DayScore, evaluate
from qboost_jax.evaluation.summary import REFERENCE, Row, summarise
from qboost_jax.learning.study import Study
from qboost_jax.market.blocks import Packed, pack
from qboost_jax.market.day import Run, run_day
from qboost_jax.market.populations import by_rule
from qboost_jax.pytrees import on_device
from qboost_jax.reports import advertisers, plots, tables
from qboost_jax.threads import side_by_side, workers

RESULTS = "results.json"
REACTING = "paced"  # The bidders whose results stand beside those of logged bids.
_RISKY_RESERVE = 0.75  # As a share of value.


def show(results: Mapping[str, Any]) -> None:
    if not jax.process_index():
        print(tables.results_table(results["methods"]).plain())
        if REACTING in results:
            print(f"\n{tables.results_table(results[REACTING], REACTING).plain()}")
        if "scenarios" in results:
            print()
            stressing.show(results)


def shown_again(folder: Path) -> bool:
    """Prints the table of a run that has already finished, if `folder` holds one."""
    if finished := (folder / RESULTS).exists():
        say("this run is already finished")
        show(files.read_json(folder / RESULTS, "methods"))
    return finished


def prepared(study: Study, name: str, floor: float | None) -> BoostMethod:
    """`study.method`, with progress shown."""
    if study.needs_training(name):
        with runtime.progress(f"training {name}", len(study.days)) as advance:
            study.train_fully(name, advance)
    if study.fits_knobs(name, floor) and (name, floor) not in study.fits:
        say(f"fitting {name}" + ("" if floor is None else f" for a revenue floor of {floor:g}"))
    return study.method(name, floor)


def prepare_all(flags: FlagValues, study: Study, names: Sequence[str]) -> None:
    """Trains and fits `names` side by side, for the floor and then for the frontier's."""
    floors = parsed(flags, "frontier_floors", float)
    twins: dict[str, list[str]] = {}
    for name in names:
        twins.setdefault(min(name, methods.twin(name)), []).append(name)

    def prepare(sharing: Sequence[str]) -> None:
        for name in sharing:
            prepared(study, name, flags.revenue_floor)
            for floor in floors:
                if study.fits_knobs(name, floor):
                    prepared(study, name, floor)

    # Training cannot be split, so it starts first.
    side_by_side(prepare, sorted(twins.values(), key=lambda x: not study.needs_training(x[0])))


def prepare_rivals(flags: FlagValues, experiment: Experiment, names: Sequence[str]) -> None:
    """`prepare_all`, and then the compilations that their evaluation would wait for."""
    study, first = experiment.study, experiment.eval_days[0]
    prepare_all(flags, study, names)
    if first.is_small and workers() > 1:
        day = pack(first, study.layout)
        for name in names:
            run_day(study.market, on_device(study.method(name, flags.revenue_floor)), day)


def any_fitted(flags: FlagValues, names: Sequence[str]) -> bool:
    """Whether any of `names` needs training days under these flags."""
    return any(Study.is_fitted(name, flags.revenue_floor, flags.max_cost_rise) for name in names)


def fits_of(study: Study, names: Sequence[str], floor: float | None) -> dict[str, Row]:
    """The knobs of those that have been fitted, and their results on training days."""
    return {n: study.fit(n, floor).report() for n in names if study.fits_knobs(n, floor)}


def provenance(flags: FlagValues, experiment: Experiment) -> dict[str, Any]:
    """The start of `results.json`: the flags with their sources, and what was assumed of a log."""
    sources = ("log", "policy", *(READING if flags.log else ()))
    config = experiment.config | {key: flags[key].value for key in sources if key in flags}
    return {"config": config, **({"assumptions": experiment.assumptions} if flags.log else {})}


def warn_of_fits(fits: Mapping[str, Row]) -> None:
    for key, limit in {"floor_met": "floor", "cost_limit_met": "limit on costs"}.items():
        if short := [name for name, fit in fits.items() if not fit[key]]:
            say(f"warning: no setting of {', '.join(short)} met the {limit}; the nearest is shown")
    for name, fit in fits.items():
        if fit["strength"] == fit.get("soft_floor") == 0:
            say(f"warning: {name} gives no boost, as none that was tried helped within the limits")
        if fit.get("reserve", 0) >= _RISKY_RESERVE:
            say(
                f"warning: {name} has a hard reserve at up to {fit['reserve']:.1%} of value. "
                "A small error in the values, or bidders who bid less, will leave impressions "
                "unsold. Run `stress` before trusting it, or use --max_reserve or qboost_robust"
            )


def _warn(rows: Mapping[str, Row], config: Mapping) -> None:
    if caveats := sorted({caveat for row in rows.values() for caveat in row["eta_caveats"]}):
        say(f"note: eta={config['eta']:g} is not a guarantee here: {'; '.join(caveats)}")
    if any(row["efficiency"] is None for row in rows.values()):
        say(
            "warning: the optimum is 0, so there is no efficiency; are the values or budgets all 0?"
        )
    if restless := [name for name, row in rows.items() if not row["settled"]]:
        say(f"warning: on some day the bidders had not settled under {', '.join(restless)}")


def _write_advertisers(
    folder: Path, scores: Mapping[str, Sequence[DayScore]], names: Sequence[str]
) -> None:
    figures = {method: figures_of(days) for method, days in scores.items()}
    advertisers.write_table(folder / "advertisers.csv", figures, names)
    if REFERENCE in figures and len(figures) > 1:
        featured = next(name for name in figures if name != REFERENCE)
        plot = advertisers.plot(featured, figures[featured], figures[REFERENCE], names)
        plots.save(plot, folder / "advertisers.png")


def compare(
    flags: FlagValues,
    experiment: Experiment,
    folder: Path,
    names: Sequence[str],
    ready: Mapping[str, BoostMethod] | None = None,
    write_log: bool = False,
    stressed: Sequence[str] = (),
) -> None:
    """Evaluates the `ready` methods as they are, and `names` as the study trains and fits them.

    Those in `stressed` also take the stress test.
    """
    study, floor = experiment.study, flags.revenue_floor
    floors = parsed(flags, "frontier_floors", float)
    if floor is not None or floors or study.max_cost_rise is not None:
        names = list(dict.fromkeys((*names, REFERENCE)))
    prepare_all(flags, study, names)
    chosen = {**(ready or {}), **{name: study.method(name, floor) for name in names}}
    points = [point for name in names for point in frontier.points(study, name, floors)]
    again = {
        name: f"{name} with {REACTING} bidders" for name in chosen if flags.bidders == "logged"
    }
    reacting = study.market.replace(bidder=by_rule(REACTING, experiment.earlier_day))
    played = chosen | {point.label: point.method for point in points}
    played |= {label: chosen[name] for name, label in again.items()}

    with contextlib.ExitStack() as stack:
        writers = {}
        if write_log:
            from qboost_jax.logs.writer import log_writer

            writers = {
                n: stack.enter_context(log_writer(folder / "logs" / f"{n}.csv")) for n in chosen
            }
        advance = stack.enter_context(
            runtime.progress("evaluating", len(played) * len(experiment.eval_days))
        )

        def on_run(name: str, day: Packed, run: Run) -> None:
            if name in writers:
                writers[name](study.market, day, run)
            advance()

        scores = evaluate(
            played, study.market, experiment.eval_days, study.layout, on_run, write_log,
            dict.fromkeys(again.values(), reacting),
        )  # fmt: skip

    compared, who = (
        {name: scores[name] for name in chosen},
        experiment.eval_days[0].advertisers.names,
    )
    # Format 1 lists every advertiser, so the markets that it knew still do.
    listed = flags.market == "auctionnet" and all(day.fits_dense for day in experiment.eval_days)
    limits = (floor, study.max_cost_rise, len(who) if listed else 0)
    rows = summarise(compared, *limits)
    fits = fits_of(study, names, floor)
    for name, fit in fits.items():
        rows[name]["fit"] = fit
    curves = frontier.curves(study, points, scores)

    _write_advertisers(folder, compared, who)
    plots.save(plots.welfare_ratio(rows), folder / "welfare_ratio.png")
    if REFERENCE in rows:
        plots.save(
            plots.frontier(rows, curves["floors"], curves["no_reserves"], floor),
            folder / "frontier.png",
        )
    results = {
        **provenance(flags, experiment),
        "methods": rows,
        "frontier": curves,
        **({"advertisers": who} if listed else {}),
    }
    if again:
        results[REACTING] = summarise({n: scores[label] for n, label in again.items()}, *limits)
        say(
            f"note: logged bids do not react to a boost. The `{REACTING}` rows start from them and "
            "do, so they are nearer to what a platform would see"
        )
    if stressed:
        markets = stressing.markets_of(flags, experiment)
        frozen = {name: chosen[name] for name in stressed}
        results |= stressing.play(flags, experiment, markets, frozen, folder)
    files.write_json(folder / RESULTS, results)  # Last, because it marks the run as finished.
    _warn(rows, experiment.config)
    warn_of_fits(fits)
    show(results)
