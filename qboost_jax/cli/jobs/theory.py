"""Prints a verdict on each statement of the paper, and plots regret against T."""

from qboost_jax.cli.job import Job
from qboost_jax.errors import InputError
from qboost_jax.experiment.outputs import output
from qboost_jax.experiment.settings import OUT_DIR
from qboost_jax.market.auctionnet import auctionnet_day
from qboost_jax.market.rules import RULES
from qboost_jax.reports import plots, theory_plots
from qboost_jax.reports.tables import Table
from qboost_jax.support import files
from qboost_jax.support.progress import progress
from qboost_jax.support.settings import Setting, Settings, between
from qboost_jax.theory import rates
from qboost_jax.theory.check import Check
from qboost_jax.theory.hindsight_boosts import hindsight_checks
from qboost_jax.theory.search import Finding
from qboost_jax.theory.verdicts import STATEMENTS, Verdict, judge

_STRENGTHS = (3.0, 10.0, 30.0, 100.0)

SETTINGS = (
    OUT_DIR,
    RULES["seed"],
    Setting("instances", 100_000, "Random instances for each inequality.", between(100)),
    Setting(
        "horizons", list(map(str, rates.HORIZONS)), "The values of T for the exponents.",
        between(2, 100_000), int, many=True,
    ),
    Setting("games", 200, "Random games at each T.", between(2, 2000)),
)  # fmt: skip


def _check(check: Check | None) -> dict | None:
    return check and {name: value.item() for name, value in check._asdict().items()}


def _finding(finding: Finding | None) -> dict | None:
    return finding and {
        **finding._asdict(),
        "worst": _check(finding.worst),
        "point": finding.point.tolist(),
    }


def _counts(finding: Finding | None) -> str:
    return "-" if finding is None else f"{finding.violations:,} of {finding.instances:,}"


def _guarantee(c: float, check: Check) -> list[str]:
    shares = (f"{100 * x:.1f}" for x in (check.bound, check.measured))
    return [f"c = {c:g}", *shares, "yes" if check.assumptions_held else "no"]


def _report(verdicts: list[Verdict], fitted: dict, hindsight: dict[float, Check]) -> str:
    width = max(len(verdict.statement.name) for verdict in verdicts)
    searches = [[v.statement.name, _counts(v.as_stated), _counts(v.repaired)] for v in verdicts]
    exponents = [
        [f"{quantity}: {family}", "-" if x is None else f"{x:.2f}", theory_plots.describe(rate)]
        for quantity, (_, x) in rates.QUANTITIES.items()
        for family, rate in fitted[quantity].items()
    ]
    guarantees = [_guarantee(c, check) for c, check in hindsight.items()]
    sections = (
        Table(["violations", "as stated", "under the condition"], searches),
        Table(["exponent of T", "claimed", "fitted"], exponents),
        Table(["hindsight μ, day 501", "bound %", "efficiency %", "assumptions held"], guarantees),
    )
    lines = "\n".join(f"{v.statement.name:{width}}  {v.text}" for v in verdicts)
    return "\n\n".join([lines, *(table.plain() for table in sections)])


def run(settings: Settings) -> None:
    if len(horizons := sorted(set(settings.horizons))) < 2:
        raise InputError("--horizons needs at least two values")
    config = settings.config()
    with output("theory", settings, config, reuses=False) as (folder, _):
        verdicts = []
        with progress("checking", len(STATEMENTS) + 1) as advance:
            for statement in STATEMENTS:
                verdicts.append(judge(statement, settings.instances, settings.seed, horizons))
                advance(note=statement.name)
            fitted = rates.measure_rates(horizons, settings.games, settings.seed)
            hindsight = hindsight_checks(auctionnet_day(501, 20_000), _STRENGTHS, settings.seed)
            advance(note="exponents")
        plots.save(theory_plots.regret_rates(fitted), folder / "regret.png")
        statements = [
            {
                "statement": verdict.statement.name,
                "verdict": verdict.text,
                "as_stated": _finding(verdict.as_stated),
                "under_condition": _finding(verdict.repaired),
                "counterexample": _check(verdict.counterexample),
            }
            for verdict in verdicts
        ]
        exponents = {
            q: {name: r._asdict() for name, r in families.items()} for q, families in fitted.items()
        }
        on_a_day = {f"{c:g}": _check(check) for c, check in hindsight.items()}
        stored = {
            "config": config,
            "statements": statements,
            "exponents": exponents,
            "hindsight": on_a_day,
        }
        files.write_json(folder / "verdicts.json", stored)
        print(_report(verdicts, fitted, hindsight))


JOB = Job(__doc__, SETTINGS, run)
