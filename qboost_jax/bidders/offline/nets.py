"""The small networks that all seven algorithms are built from."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from qboost_jax.support.pytrees import Tree


class Mlp(nn.Module):
    """Two hidden ReLU layers."""

    outputs: int
    width: int = 64

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.relu(nn.Dense(self.width)(x))
        return nn.Dense(self.outputs)(x)


def new_mlp(key: jax.Array, inputs: int, outputs: int) -> Tree:
    """Fresh weights."""
    return Mlp(outputs).init(key, jnp.zeros(inputs))["params"]


def mlp(weights: Tree, x: jax.Array) -> jax.Array:
    """Applies weights from `new_mlp` to `[..., inputs]`."""
    return jnp.asarray(Mlp(len(weights["Dense_2"]["bias"])).apply({"params": weights}, x))


def joined(states: jax.Array, extra: jax.Array) -> jax.Array:
    """`[rows, d]` states beside `[..., rows, k]` further inputs."""
    return jnp.concatenate(
        [jnp.broadcast_to(states, (*extra.shape[:-1], states.shape[-1])), extra], -1
    )


def new_critics(key: jax.Array, features: int) -> Tree:
    """Twin Q-networks."""
    return [new_mlp(k, features + 1, 1) for k in jax.random.split(key)]


def q_values(critics: Tree, states: jax.Array, actions: jax.Array) -> jax.Array:
    """Each critic's value of `[..., rows]` actions: `[critics, ..., rows]`."""
    inputs = joined(states, actions[..., None])
    return jnp.stack([mlp(critic, inputs)[..., 0] for critic in critics])


def act(actor: Tree, states: jax.Array) -> jax.Array:
    """An actor's action in [-1, 1]; for a Gaussian actor, its mode."""
    return jnp.tanh(mlp(actor, states)[..., 0])


def sample(
    actor: Tree, states: jax.Array, key: jax.Array, draws: tuple[int, ...] = ()
) -> tuple[jax.Array, jax.Array]:
    """Actions `[*draws, rows]` of a tanh-squashed Gaussian actor, and their log densities."""
    out = mlp(actor, states)
    mean, log_std = out[..., 0], jnp.clip(out[..., 1] - 1, -5, 1)
    noise = jax.random.normal(key, (*draws, *mean.shape))
    raw = mean + jnp.exp(log_std) * noise
    squash = 2 * (jnp.log(2) - raw - nn.softplus(-2 * raw))
    return jnp.tanh(raw), jax.scipy.stats.norm.logpdf(noise) - log_std - squash
