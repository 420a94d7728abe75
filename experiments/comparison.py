"""The second half of `train` and all of `evaluate`: fit, play, and write what came of it."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
from absl.flags import FlagValues

from experiments import runtime
from experiments.from_flags import Experiment, parsed, say
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.io import files, plots, tables
from qboost_jax.learning import frontier, methods
from qboost_jax.learning.evaluation import evaluate
from qboost_jax.learning.study import Study
from qboost_jax.learning.summary import REFERENCE, Row, summarise
from qboost_jax.market.blocks import Packed
from qboost_jax.market.day import Run

RESULTS = "results.json"


def show(rows: Mapping[str, Row]) -> None:
    if not jax.process_index():
        print(tables.results_table(rows).plain())


def shown_again(folder: Path) -> bool:
    """Prints the table of a run that has already finished, if `folder` holds one."""
    if finished := (folder / RESULTS).exists():
        say("this run is already finished")
        show(files.read_json(folder / RESULTS, "methods")["methods"])
    return finished


def prepared(study: Study, name: str, floor: float | None) -> BoostMethod:
    """`study.method`, with progress shown."""
    if methods.parse(name).base in methods.TRAINED and name not in study.policies:
        with runtime.progress(f"training {name}", len(study.days)) as advance:
            study.train_fully(name, advance)
    if study.is_fitted(name, floor) and (name, floor) not in study.fits:
        say(f"fitting {name}" + ("" if floor is None else f" for a revenue floor of {floor:g}"))
    return study.method(name, floor)


def _warn(rows: Mapping[str, Row], config: Mapping) -> None:
    if caveats := sorted({caveat for row in rows.values() for caveat in row["eta_caveats"]}):
        say(f"note: eta={config['eta']:g} is not a guarantee here: {'; '.join(caveats)}")
    if short := [
        name for name, row in rows.items() if not row.get("fit", {}).get("floor_met", True)
    ]:
        say(f"warning: no setting of {', '.join(short)} met the floor; the nearest is shown")
    if restless := [name for name, row in rows.items() if not row["settled"]]:
        say(f"warning: on some day the bidders had not settled under {', '.join(restless)}")


def _write_views(folder: Path, rows: Mapping[str, Row], names: Sequence[str]) -> None:
    tidy = [
        {"method": method, "advertiser": name, "value": value, "spend": spend}
        for method, row in rows.items()
        for name, value, spend in zip(names, *row["advertisers"].values(), strict=True)
    ]
    files.write_text(folder / "advertisers.csv", tables.csv_text(tidy))
    plots.save(plots.welfare_ratio(rows), folder / "welfare_ratio.png")
    if REFERENCE in rows and len(rows) > 1:
        featured = next(name for name in rows if name != REFERENCE)
        plots.save(plots.advertisers(rows, featured, names), folder / "advertisers.png")


def compare(
    flags: FlagValues,
    experiment: Experiment,
    folder: Path,
    names: Sequence[str],
    ready: Mapping[str, BoostMethod] | None = None,
    write_log: bool = False,
) -> None:
    """Evaluates the `ready` methods as they are, and `names` as the study trains and fits them."""
    study, floor = experiment.study, flags.revenue_floor
    floors = parsed(flags, "frontier_floors", float)
    if floor is not None or floors:
        names = list(dict.fromkeys((*names, REFERENCE)))
    chosen = {**(ready or {}), **{name: prepared(study, name, floor) for name in names}}
    if floors:
        say("fitting the frontier")
    points = [point for name in names for point in frontier.points(study, name, floors)]
    played = chosen | {point.label: point.method for point in points}

    with contextlib.ExitStack() as stack:
        writers = {}
        if write_log:
            from qboost_jax.io.logs.writer import log_writer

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
            played, study.market, experiment.eval_days, study.layout, on_run, write_log
        )

    rows = summarise({name: scores[name] for name in chosen}, floor)
    for name in names:
        if study.is_fitted(name, floor):
            rows[name]["fit"] = study.fit(name, floor).report(floor)
    curves = frontier.curves(study, points, scores)

    advertisers = experiment.eval_days[0].advertisers.names
    _write_views(folder, rows, advertisers)
    if REFERENCE in rows:
        plots.save(
            plots.frontier(rows, curves["floors"], curves["no_reserves"], floor),
            folder / "frontier.png",
        )
    sources = {name: flags[name].value for name in ("log", "policy") if name in flags}
    results = {
        "config": experiment.config | sources,
        "methods": rows,
        "frontier": curves,
        "advertisers": advertisers,
    }
    files.write_json(folder / RESULTS, results)  # Last, because it marks the run as finished.
    _warn(rows, experiment.config)
    show(rows)
