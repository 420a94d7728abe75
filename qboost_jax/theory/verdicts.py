"""Every statement with its search and its counterexample. Verdicts come from running them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qboost_jax.auction.guarantees import competitive_c, efficiency_bound
from qboost_jax.theory import counterexamples as examples
from qboost_jax.theory import efficiency, rates, surrogate
from qboost_jax.theory.check import Check, Instance
from qboost_jax.theory.game import Game, play
from qboost_jax.theory.generators import ADVERTISERS, HORIZON, draw_game, draw_instance
from qboost_jax.theory.search import Finding, search

_LONG_GAME = 4096
_CLEARLY_FASTER = 0.15  # Than the claimed exponent.
_NO_BUDGET = "nobody wins more value than their budget"
_TRUTHFUL = "bids are truthful and τ ≤ T^(-1/3)"


class Statement(NamedTuple):
    """`checker(point, repaired)` draws any instance, or one likely to meet `condition`.

    An O(·) claim names its `quantity` in `rates.QUANTITIES`.
    """

    name: str
    checker: Callable[[jax.Array, bool], Check]
    condition: str | None = None
    counterexample: tuple[str, Callable[[], Check]] | None = None
    quantity: str | None = None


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
    eta, gamma = 0.5 + 0.45 * point[0], 0.05 + 0.95 * point[1]
    return efficiency.worst_case_necessity(eta, gamma, point[2] * competitive_c(eta, gamma))


def _budget_aware(point: jax.Array, repaired: bool, with_imbalance: bool = True) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=True, priced=True)
    return efficiency.budget_aware_bound(drawn.instance, drawn.multipliers, drawn.c, with_imbalance)


def _theorem_2(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=repaired, budgeted=False)
    return surrogate.surrogate_gap(drawn.instance, drawn.tau, drawn.c)


def _smoothness(point: jax.Array, repaired: bool) -> Check:
    drawn = draw_instance(point, truthful=False, budgeted=False)
    return surrogate.smoothness(drawn.instance, drawn.tau, drawn.c)


def _truthful_game(point: jax.Array) -> Game:
    return draw_game(point, truthful=True)


def _on_games(
    name: str,
    quantity: str,
    trap: str,
    condition: str | None = None,
    draw: Callable[[jax.Array], Game] = _truthful_game,
) -> Statement:
    """`draw` gives games that are likely to meet `condition`."""
    checker = rates.QUANTITIES[quantity][0]
    return Statement(
        name,
        lambda point, repaired: checker(play(draw(point))),
        condition,
        (trap, lambda: checker(play(rates.TRAPS[trap](_LONG_GAME)))),
        quantity,
    )


def _steady_game(point: jax.Array) -> Game:
    return draw_game(point, truthful=False, steady=True)._replace(tau=0.5 + 2 * point[-1])


def _budgeted_game(point: jax.Array) -> Game:
    return _truthful_game(point)._replace(budgets=6 * HORIZON * point[-ADVERTISERS:])


STATEMENTS = (
    Statement(
        "Theorem 1, efficiency bound",
        _theorem_1,
        _NO_BUDGET,
        ("spent_budget", lambda: efficiency.efficiency_theorem(examples.spent_budget(), 2.0)),
    ),
    Statement(
        "Proposition 1, boosts suffice",
        _proposition_1,
        _NO_BUDGET,
        ("spent_budget", lambda: efficiency.boost_bound(examples.spent_budget(), 0.75)),
    ),
    Statement("Proposition 1, no smaller c guarantees η", _necessity),
    Statement(
        "Theorem 2, surrogate gap",
        _theorem_2,
        "bids are truthful and no budget binds",
        ("near_tie", lambda: surrogate.surrogate_gap(examples.near_tie(), 0.01, 2.0)),
    ),
    Statement(
        "Surrogate is 1/τ-smooth",
        _smoothness,
        "r_max − r_min ≤ 2τ",
        ("steep_softmax", lambda: surrogate.smoothness(examples.steep_softmax(0.01), 0.01, 2.0)),
    ),
    _on_games("Theorem 3, static regret", "static regret", "local_minimum", _TRUTHFUL),
    _on_games("Theorem 4, gradient norm", "mean squared gradient norm", "tie_at_the_cap"),
    _on_games(
        "Theorem 4, for the projected gradient",
        "the same, projected",
        "seesaw",
        "bids never change",
        _steady_game,
    ),
    _on_games(
        "Corollary 1, welfare gap",
        "mean welfare gap",
        "spent_all_day",
        "bids are truthful and no budget binds",
        _budgeted_game,
    ),
    _on_games("Corollary 1, without budgets", "mean welfare gap", "plateau", "bids are truthful"),
    _on_games(
        "Theorem 5, dynamic regret", "dynamic regret / (T^(2/3) + V_T)", "drifting_trap", _TRUTHFUL
    ),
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
    as_stated: Finding | None  # None for an O(·) claim, which no single instance can break
    repaired: Finding | None
    counterexample: Check | None
    growth: rates.Rate | None = None  # of the counterexample to an O(·) claim

    @property
    def refutation(self) -> str | None:
        name, quantity = (self.statement.counterexample or ("",))[0], self.statement.quantity
        if quantity is not None:
            claimed = rates.QUANTITIES[quantity][1] or 0
            found = self.growth and self.growth.exponent
            if found is None or found < claimed + _CLEARLY_FASTER:
                return None
            return f"refuted by {name}, with an exponent of {found:z.2f} against {claimed:.2f}"
        example = self.counterexample
        if example is not None and example.assumptions_held and not example.holds:
            return f"refuted by {name}"
        return (
            "refuted by a random instance" if self.as_stated and self.as_stated.violated else None
        )

    @property
    def text(self) -> str:
        """`holds`, or what refutes it, after the condition under which its search found nothing."""
        condition = self.statement.condition
        if self.refutation is None:
            return "not refuted at these horizons" if self.statement.quantity else "holds"
        if self.repaired is None:
            return self.refutation
        if self.repaired.violated:
            return f"{self.refutation}; also fails if {condition}"
        return f"holds if {condition}; otherwise {self.refutation}"


def judge(
    statement: Statement, instances: int, seed: int = 0, horizons: Sequence[int] = rates.HORIZONS
) -> Verdict:
    """Searches under the paper's assumptions and under ours, and runs the counterexample."""

    def finding(repaired: bool, premise: str) -> Finding:
        return search(lambda point: statement.checker(point, repaired), premise, instances, seed)

    example, quantity = statement.counterexample, statement.quantity
    return Verdict(
        statement,
        None if quantity else finding(False, "assumptions_held"),
        finding(True, "conditions_held") if statement.condition else None,
        jax.jit(example[1])() if example else None,
        rates.trap_rates(example[0], tuple(horizons)).get(quantity)
        if example and quantity
        else None,
    )
