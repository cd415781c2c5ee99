"""The problems and the loop that the tests of ``stochastic_mirror_polyak`` share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirror_polyak_jax as mp

MIRROR = {"p": mp.Entropy(constraint=mp.Simplex()), "w": mp.Euclidean()}
START = {"p": np.float32([0.25, 0.25, 0.5]), "w": np.float32([1.0, -2.0])}
BEST = {"p": np.float32([0.625, 0.25, 0.125]), "w": np.float32([0.5, 0.5])}


def distance(params):
    return sum(jnp.sum((params[key].astype("float32") - BEST[key]) ** 2) for key in params)


def draw(rows, batch, steps, seed=0):
    """The rows of each step, from epochs that are shuffled anew."""
    rng, epochs = np.random.default_rng(seed), -(-batch * steps // rows)
    order = np.concatenate([rng.permutation(rows) for _ in range(epochs)])
    return order[: batch * steps].reshape(steps, batch)


def train(opt, loss, params, batches, state=None):
    """The last parameters and state, and the status of each step."""

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        updates, state = opt.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), getattr(state, "status", None)

    start = params, opt.init(params) if state is None else state
    (params, state), statuses = jax.lax.scan(step, start, batches)
    return params, state, statuses
