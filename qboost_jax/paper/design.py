"""The runs behind the paper's tables. Each is made once for every population of bidders."""

from typing import NamedTuple

#: The baselines of the paper's tables, with quality.
PAPER_BASELINES = ("uniform", "myerson", "bsp_am", "no_boost")
VALUE_ONLY_BASELINES = ("uniform_v", "myerson_v", "bsp_am_v")
ABLATIONS = ("qboost_v", "qboost_no_c", "qboost_no_c_v", "qboost_literal", "qboost_literal_no_c")
_COMMON = ("qboost", *PAPER_BASELINES, "uniform_c")


class Part(NamedTuple):
    methods: tuple[str, ...]
    settings: dict[str, object]  # for `make_market`


PARTS = {
    "main": Part((*_COMMON, *VALUE_ONLY_BASELINES, *ABLATIONS), {"xi": 1.0}),
    "xi_0.1": Part(_COMMON, {"xi": 0.1}),
    "xi_10": Part(_COMMON, {"xi": 10.0}),
    "money": Part(
        ("qboost_budget", "dual", "uniform_tuned", *_COMMON),
        {"xi": 1.0, "value_units": "money", "quality_dynamics": "static"},
    ),
}
