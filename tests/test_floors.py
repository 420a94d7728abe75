"""Packages import only from the floors below them."""

import re

import pytest
from helpers import ROOT

pytestmark = pytest.mark.core

FLOORS = [
    {"support"},
    {"auction"},
    {"boosts", "bidders"},
    {"market"},
    {"logs", "theory"},
    {"learning"},
    {"serving"},
    {"evaluation", "storage", "io"},
    {"reports"},
    {"experiment"},
    {"paper"},
    {"cli"},
]


def test_the_floors_point_one_way():
    level = {name: k for k, names in enumerate(FLOORS) for name in names}
    upwards = [
        f"{path.relative_to(ROOT)} imports {used}"
        for package in level
        for path in (ROOT / "qboost_jax" / package).rglob("*.py")
        for used in re.findall(r"from qboost_jax\.(\w+)", path.read_text())
        if used != package and level.get(used, -1) >= level[package]
    ]
    assert upwards == []
    assert {path.parent.name for path in ROOT.glob("qboost_jax/*/__init__.py")} == set(level)
