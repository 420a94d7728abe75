"""The training loop that all seven algorithms share.

An algorithm is a dictionary of networks and one loss. Inside the loss, a network that a term must
not train is read from `frozen`, a copy without gradient; `target` trails the networks slowly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from qboost_jax.bidders.learned import Agent
from qboost_jax.bidders.offline import nets
from qboost_jax.bidders.offline.data import Scaler, Transitions, scaled
from qboost_jax.support import pytrees
from qboost_jax.support.precision import in_float32
from qboost_jax.support.pytrees import Tree

DISCOUNT = 0.99
BATCH = 256
_TARGET_RATE = 0.02
_LEARNING_RATE = 1e-3


class Step(NamedTuple):
    """What a loss may read besides the networks that it trains."""

    batch: Transitions
    frozen: Tree
    target: Tree
    model: Tree  # from `Algorithm.prepare`
    key: jax.Array


def _no_model(key: jax.Array, data: Transitions, steps: int) -> Tree:
    return ()


def _actor_only(networks: Tree) -> Tree:
    return networks["actor"]


def actor_agent(params: tuple[Scaler, Tree], raw_features: jax.Array) -> jax.Array:
    """The `Agent.apply` of every algorithm whose policy is one actor."""
    scaler, actor = params
    return scaler.multipliers(nets.act(actor, scaler.states(raw_features)))


class Algorithm(NamedTuple):
    """An offline RL algorithm.

    Attributes:
      init: `(key, number of features) -> networks`.
      loss: `(networks, step) -> scalar`.
      prepare: `(key, data, steps) -> model`, fitted once before the policy.
      policy: picks the networks that bidding needs.
      apply: `((scaler, those networks), raw features) -> multipliers`.
      actor_every: the actor, its optimiser and all targets move on one step in this many.
    """

    init: Callable[[jax.Array, int], Tree]
    loss: Callable[[Tree, Step], jax.Array]
    prepare: Callable[[jax.Array, Transitions, int], Tree] = _no_model
    policy: Callable[[Tree], Tree] = _actor_only
    apply: Callable[[Tree, jax.Array], jax.Array] = actor_agent
    actor_every: int = 1


def bellman_target(batch: Transitions, next_value: jax.Array) -> jax.Array:
    """`r + γ V(s')`, with nothing after an episode's end."""
    return jax.lax.stop_gradient(batch.rewards + DISCOUNT * (1 - batch.done) * next_value)


def _optimiser(algorithm: Algorithm, networks: Tree, steps: int) -> optax.GradientTransformation:
    """A zero gradient would not hold the actor still: Adam's momentum would carry it on."""
    adam, rate = optax.scale_by_adam(), optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.1)
    if algorithm.actor_every > 1:
        delayed = optax.conditionally_mask(adam, lambda step: step % algorithm.actor_every == 0)
        labels = {name: name == "actor" for name in networks}
        adam = optax.partition({True: delayed, False: adam}, labels)
    return optax.chain(adam, optax.scale_by_learning_rate(rate))


@functools.partial(jax.jit, static_argnames=("algorithm", "steps"))
def fit(algorithm: Algorithm, data: Transitions, key: jax.Array, steps: int) -> Tree:
    """Minimises the algorithm's loss with Adam on minibatches of scaled data."""
    init_key, model_key, loop_key = jax.random.split(key, 3)
    model = algorithm.prepare(model_key, data, steps)
    networks = algorithm.init(init_key, data.states.shape[1])
    optimiser = _optimiser(algorithm, networks, steps)

    def update(count: jax.Array, carry: tuple[Tree, Tree, Tree]) -> tuple[Tree, Tree, Tree]:
        networks, target, optimiser_state = carry
        batch_key, loss_key = jax.random.split(jax.random.fold_in(loop_key, count))
        batch = pytrees.take(data, jax.random.randint(batch_key, (BATCH,), 0, len(data.done)))
        step = Step(batch, networks, target, model, loss_key)
        changes, optimiser_state = optimiser.update(
            jax.grad(algorithm.loss)(networks, step), optimiser_state
        )
        networks = optax.apply_updates(networks, changes)
        pull = _TARGET_RATE * (count % algorithm.actor_every == 0)
        return networks, optax.incremental_update(networks, target, pull), optimiser_state

    return jax.lax.fori_loop(0, steps, update, (networks, networks, optimiser.init(networks)))[0]


@in_float32
def train_agent(algorithm: Algorithm, data: Transitions, seed: int, steps: int) -> Agent:
    """Trains on raw transitions. The agent carries the scaling that it was trained with."""
    scaler, data = scaled(data)
    networks = fit(algorithm, data, jax.random.key(seed), steps)
    return Agent(algorithm.apply, (scaler, algorithm.policy(networks)), converts=True)
