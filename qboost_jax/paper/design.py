"""The runs behind the paper's tables. Each is made once for every population of bidders."""

from collections.abc import Iterable
from typing import NamedTuple

#: The baselines of the paper's tables, with quality.
PAPER_BASELINES = ("uniform", "myerson", "bsp_am", "no_boost")
VALUE_ONLY_BASELINES = ("uniform_v", "myerson_v", "bsp_am_v")
#: The network as published, with and without the C-layer.
LITERALS = ("qboost_literal", "qboost_literal_no_c")
ABLATIONS = ("qboost_v", "qboost_no_c", "qboost_no_c_v", *LITERALS)
#: `uniform_c` is the C-layer on a network that has learned nothing.
UNTRAINED = (*PAPER_BASELINES, "uniform_c")
_COMMON = ("qboost", *UNTRAINED)
#: Every choice between settings or weights is made on these. Full-size days take the first alone.
VALIDATION_DAYS = (820, 821, 822)


class Part(NamedTuple):
    methods: tuple[str, ...]
    settings: dict[str, object]  # for `make_market`
    bid_factor: float = 1.0


PARTS = {
    "main": Part((*_COMMON, *VALUE_ONLY_BASELINES, *ABLATIONS), {"xi": 1.0}),
    "xi_0.1": Part(_COMMON, {"xi": 0.1}),
    "xi_10": Part(_COMMON, {"xi": 10.0}),
    "money": Part(
        ("qboost_budget", "dual", "uniform_tuned", *_COMMON),
        {"xi": 1.0, "value_units": "money", "quality_dynamics": "static"},
    ),
    # AuctionNet's CPAs are about 100, so these bids are of the size of values, as in the theory.
    "low_bids": Part(UNTRAINED, {"xi": 1.0}, bid_factor=0.01),
}
USUAL_PARTS = ("main", "xi_0.1", "xi_10", "money")


def with_seed(method: str, seed: int) -> str:
    """The row of a method that was trained again from another seed."""
    return f"{method}, seed {seed}"


def seeds_of(method: str, rows: Iterable[str]) -> list[str]:
    """Its own row, and those of its other seeds."""
    return [row for row in rows if row.partition(", seed ")[0] == method]
