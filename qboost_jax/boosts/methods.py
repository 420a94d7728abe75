"""Every built-in method by name. A name ending in `_v` is the value-only variant."""

from collections.abc import Callable
from typing import NamedTuple

from qboost_jax.boosts import uniform
from qboost_jax.boosts.base import BoostMethod
from qboost_jax.boosts.bsp_am import bsp_am
from qboost_jax.boosts.myerson import myerson
from qboost_jax.boosts.qboost import QBoost
from qboost_jax.boosts.qboost_budget import qboost_budget
from qboost_jax.boosts.qboost_robust import qboost_robust
from qboost_jax.boosts.ramp import first_price
from qboost_jax.errors import InputError
from qboost_jax.support.pytrees import Tree

#: Stand beside every trained method.
BASELINES = ("no_boost", "uniform", "uniform_c")
#: Need nothing from training days.
FIXED: dict[str, Callable[[], BoostMethod]] = {
    "no_boost": uniform.no_boost,
    "uniform": uniform.uniform,
    "uniform_c": uniform.uniform_c,
    "myerson": myerson,
    "bsp_am": bsp_am,
    "first_price": first_price,
}
#: A few settings are searched for on training days.
FITTED = ("uniform_tuned", "dual", "dual_robust", "msvv", "resolve")
#: The paper's network, in its variants.
QBOOSTS = {
    "qboost": QBoost(),
    "qboost_no_c": QBoost(project=False),
    "qboost_literal": QBoost(literal=True),
    "qboost_literal_no_c": QBoost(literal=True, project=False),
}
#: Have a network; each makes the method from its params.
TRAINED: dict[str, Callable[[Tree], BoostMethod]] = {
    **{name: variant.method for name, variant in QBOOSTS.items()},
    "qboost_budget": qboost_budget,
    "qboost_robust": qboost_robust,
    "qboost_truthful": qboost_robust,
}
#: Use the robust rule, and are fitted across bidders and errors.
ROBUST = ("qboost_robust", "qboost_truthful", "dual_robust", "msvv", "resolve")


class Name(NamedTuple):
    base: str
    uses_quality: bool


def parse(name: str) -> Name:
    """Splits off the `_v`, and refuses unknown methods."""
    base = name.removesuffix("_v")
    if base not in (*FIXED, *FITTED, *TRAINED):
        raise InputError(
            f"unknown method {name!r}; choose from {', '.join((*FIXED, *FITTED, *TRAINED))}, "
            "each with or without _v"
        )
    return Name(base, base == name)


def reads_eta(name: str) -> bool:
    """Whether η, through `c`, can change what `name` does."""
    return parse(name).base in ("uniform_c", *TRAINED)


def twin(name: str) -> str:
    """The method whose trained network `name` can use as it is; otherwise `name` itself."""
    base = parse(name).base
    twins = {"qboost_robust": "qboost_truthful", "qboost_truthful": "qboost_robust"}
    return name.replace(base, twins.get(base, base))


def trained(name: str) -> Callable[[Tree], BoostMethod]:
    """What makes `name` from its params; refuses a method without a network."""
    base = parse(name).base
    if base not in TRAINED:
        raise InputError(f"{name} has no network to train; choose from {', '.join(TRAINED)}")
    return TRAINED[base]


def baseline(name: str) -> BoostMethod:
    """A method that needs no training days."""
    base, uses_quality = parse(name)
    if base not in FIXED:
        raise InputError(f"{name} needs training days; get it from a `Study`")
    return FIXED[base]().replace(uses_quality=uses_quality)
