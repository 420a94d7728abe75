"""Every statement with its search and its counterexample. Verdicts come from running them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.guarantees import efficiency_bound
from qboost_jax.theory import counterexamples as examples
from qboost_jax.theory import efficiency, regret, surrogate
from qboost_jax.theory.check import Check, Instance
from qboost_jax.theory.generators import draw_game, draw_instance
from qboost_jax.theory.search import Finding, search

_LONG_GAME = 4096
_NO_BUDGET = "nobody wins more value than their budget"
_TRUTHFUL = "bids are truthful and τ ≤ T^(-1/3)"


class Statement(NamedTuple):
    """`checker(point, repaired)` draws any instance, or one likely to meet `condition`."""

    name: str
    checker: Callable[[jax.Array, bool], Check]
    condition: str | None = None
    counterexample: tuple[str, Callable[[], Check]] | None = None


def _theorem_1(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=True)
    return efficiency.efficiency_theorem(drawn.instance, drawn.c)


def _eta(instance: Instance, c: jax.Array) -> jax.Array:
    """The largest target that boosts of competitiveness `c` are said to meet."""
    return efficiency_bound(c, efficiency.play_auctions(instance).gamma)


def _proposition_1(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=True)
    return efficiency.boost_bound(drawn.instance, _eta(drawn.instance, drawn.c))


def _necessity(point: jax.Array, repaired: bool) -> Check:
    return efficiency.boost_necessity(
        draw_instance(point, truthful=False, budgeted=False).instance, 0.75
    )


def _budget_aware(point: jax.Array, repaired: bool, with_imbalance: bool = True) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=True, priced=True)
    return efficiency.budget_aware_bound(drawn.instance, drawn.multipliers, drawn.c, with_imbalance)


def _theorem_2(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=repaired, budgeted=False)
    return surrogate.surrogate_gap(drawn.instance, drawn.tau, drawn.c)


def _smoothness(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=False)
    return surrogate.smoothness(drawn.instance, drawn.tau)


def _on_games(
    name: str, checker: Callable[[regret.Played], Check], trap: Callable[[int], regret.Game]
) -> Statement:
    return Statement(
        name,
        lambda point, repaired: checker(regret.play(draw_game(point, truthful=repaired))),
        _TRUTHFUL,
        (trap.__name__, lambda: checker(regret.play(trap(_LONG_GAME)))),
    )


STATEMENTS = (
    Statement(
        "Theorem 1, efficiency bound",
        _theorem_1,
        _NO_BUDGET,
        ("spent_budget", lambda: efficiency.efficiency_theorem(examples.spent_budget(), 1.0)),
    ),
    Statement(
        "Proposition 1, boosts suffice",
        _proposition_1,
        _NO_BUDGET,
        ("spent_budget", lambda: efficiency.boost_bound(examples.spent_budget(), 0.6)),
    ),
    Statement(
        "Proposition 1, boosts are needed",
        _necessity,
        None,
        ("no_boost_needed", lambda: efficiency.boost_necessity(examples.no_boost_needed(), 0.75)),
    ),
    Statement(
        "Theorem 2, surrogate gap",
        _theorem_2,
        "bids are truthful and no budget binds",
        ("near_tie", lambda: surrogate.surrogate_gap(examples.near_tie(), 0.01, 1.0)),
    ),
    Statement(
        "Surrogate is 1/τ-smooth",
        _smoothness,
        "r_max − r_min ≤ 2τ",
        ("steep_softmax", lambda: surrogate.smoothness(examples.steep_softmax(0.01), 0.01)),
    ),
    _on_games("Theorem 3, static regret", regret.static_regret, examples.local_minimum),
    _on_games("Theorem 4, gradient norm", regret.gradient_norm, examples.tie_at_the_cap),
    _on_games("Corollary 1, welfare gap", regret.welfare_gap, examples.plateau),
    _on_games("Theorem 5, dynamic regret", regret.dynamic_regret, examples.plateau),
    Statement("Budget-aware bound (ours)", _budget_aware),
    Statement(
        "The same without its imbalance",
        functools.partial(_budget_aware, with_imbalance=False),
        None,
        (
            "split_impression",
            lambda: efficiency.budget_aware_bound(
                examples.split_impression(), jnp.array([0.4, 1]), 1.0, False
            ),
        ),
    ),
)


class Verdict(NamedTuple):
    statement: Statement
    as_stated: Finding
    repaired: Finding | None
    counterexample: Check | None

    @property
    def text(self) -> str:
        """`holds`, or `refuted by …`, with `holds if …` where a repair survived its search."""
        example = self.counterexample
        if example is not None and example.assumptions_held and not example.holds:
            assert self.statement.counterexample is not None
            verdict = f"refuted by {self.statement.counterexample[0]}"
        elif self.as_stated.violated:
            verdict = "refuted by a random instance"
        else:
            return "holds"
        if self.repaired is None:
            return verdict
        outcome = "also fails if" if self.repaired.violated else "holds if"
        return f"{verdict}; {outcome} {self.statement.condition}"


def judge(statement: Statement, instances: int, seed: int = 0) -> Verdict:
    """Searches under the paper's assumptions and under ours, and runs the counterexample."""

    def finding(repaired: bool, premise: str) -> Finding:
        return search(lambda point: statement.checker(point, repaired), premise, instances, seed)

    return Verdict(
        statement,
        finding(False, "assumptions_held"),
        finding(True, "conditions_held") if statement.condition else None,
        jax.jit(statement.counterexample[1])() if statement.counterexample else None,
    )
