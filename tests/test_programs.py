"""Many comparisons in one process, as in a loop over markets."""

import sys
from pathlib import Path

import helpers
import jax
import numpy as np
import pytest

import qboost_jax as qb
from qboost_jax.support import programs


def maps():
    return len(Path("/proc/self/maps").read_bytes().splitlines())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such limit")
def test_a_comparison_frees_programs_only_when_their_room_runs_short(monkeypatch, tmp_path):
    traced = []
    program = jax.jit(lambda x: traced.append(x) or np.float32(2) * x)
    monkeypatch.setattr(programs, "_MOST_MAPS", limit := tmp_path / "limit")
    for most, traces in ((10**9, 1), (maps(), 2)):
        program(1.0)
        limit.write_text(f"{most}\n")
        qb.compare(["no_boost"], impressions=helpers.SIZE, eval_days=501)
        program(1.0)
        assert len(traced) == traces


def test_a_system_that_states_no_limit_keeps_its_programs(monkeypatch, tmp_path):
    cleared = []
    monkeypatch.setattr(programs, "_MOST_MAPS", tmp_path / "missing")
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(1))
    programs.make_room()
    assert not cleared
