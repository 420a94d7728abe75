"""Says how a log is understood, finds its platform's auction, and writes the flags for both."""

from qboost_jax.cli.job import Job
from qboost_jax.evaluation.platform.replay import ADDED, FOUND
from qboost_jax.experiment import flags
from qboost_jax.experiment.inspecting import inspect
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import EXPERIMENT
from qboost_jax.reports import inspection, rule_views
from qboost_jax.reports.inspection import Inspection
from qboost_jax.support import files
from qboost_jax.support.settings import Settings

_FLAGS = "platform.flags"


def _replay(seen: Inspection) -> dict | None:
    if (found := seen.found) is None:
        return None
    fits = [
        rule._asdict()
        | {"auction": rule.auction.pricing, "slots": rule.auction.slots}
        | {"flags": rule_views.flags_of(rule), "adds_quality": rule.quality == ADDED}
        | dict(zip(("winners", "price_error", "revenue"), figures, strict=True))
        for rule, *figures in found.fits
    ]
    return {
        "requests": found.requests,
        "sales": found.sales,
        "found": found.fits[0].is_within(FOUND),
        "fits": fits,
        "alike": list(map(rule_views.flags_of, found.alike)),
        "ranges": found.ranges,
        "exposure": found.logged_exposure,
        "slot_weights": seen.exposure and seen.exposure._asdict(),
    }


def _flagfile(seen: Inspection) -> bytes:
    assert seen.flags is not None
    lines = [f"# {rule_views.standing(seen.found)}", *flags.written(seen.flags, EXPERIMENT)]
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")


def run(settings: Settings) -> None:
    seen, written = inspect(settings), None
    if settings.out_dir is not None:
        config = settings.config(log_digest=seen.log.digest)
        with output("inspect", settings, config, reuses=False) as (folder, _):
            if seen.flags is not None:
                files.write_bytes(written := folder / _FLAGS, _flagfile(seen))
            results = {
                "config": config | {"log": settings.log},
                "columns": seen.log.columns,
                "periods": [period._asdict() for period in seen.periods],
                "assumptions": seen.log.assumptions,
                "doubts": inspection.doubts(seen.log, seen.periods),
                "replay": _replay(seen),
            }
            files.write_json(folder / "results.json", results)
    print(inspection.text(seen, written))


JOB = Job(__doc__, EXPERIMENT, run)
