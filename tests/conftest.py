import functools
import gc
import importlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import hypothesis
import jax
import pytest

from qboost_jax.cli.job import execute
from qboost_jax.experiment import stressing
from qboost_jax.learning import retuning, scenarios
from qboost_jax.market import cells
from qboost_jax.reports import plots
from qboost_jax.support.programs import make_room

ROOT = Path(__file__).parents[1]

pytest.register_assert_rewrite("pages")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
hypothesis.settings.load_profile("seeded")

# Most of the suite's time is compilation, which XLA's older emitters and less optimisation cut
# to a third. An unknown flag aborts the process, so only the release known to have them gets them.
_OLD_EMITTERS = jax.__version__.startswith("0.10.")
if _OLD_EMITTERS:
    flag = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_cpu_parallel_codegen_split_count=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_backend_extra_options="
        "xla_cpu_disable_slp_vectorizer=1,xla_cpu_disable_loop_unrolling=1,"
        "xla_cpu_optimize_for_size=1"
    )
    os.environ["XLA_FLAGS"] = f"{flag} {os.environ.get('XLA_FLAGS', '').replace(flag, '')}".strip()

gc.set_threshold(200_000, 20, 20)  # Tracing makes millions of objects, and few are garbage.

# Workers and the commands that they start share one compilation cache.
_CACHE = ROOT / ".pytest_cache" / "compiled"
for name, value in {
    "jax_compilation_cache_dir": str(_CACHE),
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_traceback_in_locations_limit": 0,  # Source lines in programs, which only profilers read.
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


#: These go first, so that neither worker is left with one at the end.
_LONGEST = (
    "study", "commands", "marketplace", "robust", "long_runs", "layouts", "sweeps", "tutorial",
    "budget_boosts", "fast_paths", "guest", "doors", "algorithm1", "own_baseline",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONGEST)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    make_room()


@pytest.fixture(scope="session")
def shared():
    path = ROOT.parent / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the reference data in ../shared/data is not here")
    return path


@pytest.fixture
def default_emitters(monkeypatch):
    """Compiles days as users' runs do, for a test that rests on their rounding."""
    if _OLD_EMITTERS:
        usual, options = cells._compile, (("xla_cpu_use_fusion_emitters", True),)

        monkeypatch.setattr(cells, "_compile", lambda *key: usual(*key[:-1], key[-1] + options))


@pytest.fixture(scope="session")
def read_page():
    """Gives `pages.read`. Without a browser, calling it skips the rest of the test."""
    import pages

    if (browser := pages.start()) is None:
        yield lambda *page: pytest.skip("reports are tested with chromium and chromedriver")
        return
    with browser:
        yield functools.partial(pages.read, browser)


@pytest.fixture
def few_scenarios(monkeypatch):
    monkeypatch.setattr(scenarios, "STRESS", {"paced": scenarios.STRESS["paced"]})
    monkeypatch.setattr(stressing, "RETUNED", {})


@pytest.fixture(autouse=True, scope="session")
def fits_without_retuning():
    """Re-tuning would double the time of every robust fit. `retuned_fits` brings it back."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenarios, "FITTED_AIMS", ())
        yield


@pytest.fixture(autouse=True, scope="session")
def plots_without_layout():
    """Laying one out takes as long as drawing it. Commands in their own process still do both."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plots._Plot, "get_layout_engine", lambda self: None)
        yield


@pytest.fixture
def retuned_fits(monkeypatch):
    monkeypatch.setattr(scenarios, "FITTED_AIMS", retuning.AIMS)


@pytest.fixture
def brief_retuning(monkeypatch):
    monkeypatch.setattr(retuning, "_WIDTHS", (0.16, 0.04))
    monkeypatch.setattr(retuning, "_ROUND_DAYS", 4)


class Done(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def job(capsys):
    """Runs an entry point in this process."""

    def run(name, *arguments):
        module = importlib.import_module(f"qboost_jax.cli.jobs.{name}")
        code = execute(module.JOB, [str(argument) for argument in arguments])
        return Done(code, *capsys.readouterr())

    return run


@pytest.fixture
def replayed(job, tmp_path_factory):
    """Plays a log in `cases/` with its own bids. Gives the command's end, and its row, if any."""

    def run(log, *flags):
        folder, log = tmp_path_factory.mktemp("out"), ROOT / "tests" / "cases" / log
        usual = ("--methods=no_boost", "--value_units=money", "--xi=0", f"--out_dir={folder}")
        if (done := job("evaluate", f"--log={log}", *usual, *flags)).code:
            return done, None
        return done, json.loads((folder / "results.json").read_text())["methods"]["no_boost"]

    return run
