"""Solves and differentiates one family under vmap, at a size where jaxlib would split the batch.

A deadlock cannot be interrupted, so the tests run this in a process of its own.
"""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp

LANES, SIZE = 64, 24
rng = np.random.default_rng(0)
A = rng.normal(size=(80, SIZE))
b = A[:, 0] + rng.normal(size=80)
simplex = mp.Entropy(constraint=mp.Simplex())


def covariances(count, size):
    F = np.random.default_rng(1).normal(size=(count, size, 3 * size))
    return F @ F.mT / (3 * size)


def density_matrix(t):
    S, states = covariances(1, 8)[0] / 8, mp.VonNeumann(constraint=mp.Simplex())
    return mp.minimize(lambda X: jnp.sum((X - t * S) ** 2), jnp.eye(8) / 8, mirror=states)


def precision_matrix(t):
    S = t * covariances(1, 12)[0]
    f_min = 12 + jnp.linalg.slogdet(jax.lax.stop_gradient(S))[1]

    def fun(X):
        return jnp.sum(S * X) - jnp.linalg.slogdet(X)[1]

    return mp.minimize(fun, jnp.eye(12), f_min=f_min, mirror=mp.LogDet())


def design(t):
    def fun(w):
        M = (A[:30].T * w) @ A[:30] + t * jnp.eye(SIZE)
        return jnp.trace(jnp.linalg.solve(M, jnp.eye(SIZE))) - jnp.linalg.slogdet(M)[1]

    return mp.minimize(fun, jnp.ones(30) / 30, mirror=simplex)


def box(t):
    mirror = mp.Euclidean(constraint=mp.Box(-0.1, 0.1))
    return mp.minimize(lambda x: jnp.sum((A @ x - t * b) ** 2), jnp.zeros(SIZE), mirror=mirror)


FAMILIES = {
    "density_matrix": density_matrix,
    "precision_matrix": precision_matrix,
    "design": design,
    "box": box,
    "logistic": lambda t: mp.solve(mp.logistic(A, b > 0, t, intercept=True)),
    "multinomial": lambda t: mp.solve(mp.multinomial(A, np.arange(80) % 3, t, intercept=True)),
    "lasso": lambda t: mp.solve(mp.lasso(A, b, 5 * t, intercept=True)),
    "quantile": lambda t: mp.solve(mp.quantile(A, b, t, level=0.3)),
    "game": lambda t: mp.solve(mp.matrix_game(A[:30] + t * A[30:60])),
}

if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # With two threads, two calls at once are enough to hang.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_enable_x64", True)

    def outcome(t):
        solution = FAMILIES[sys.argv[1]](t)
        return (solution.value, jnp.sum(solution.x**2)), (solution.value, solution.success)

    ts = np.linspace(1, 2, LANES)
    slopes, (values, success) = jax.jit(jax.vmap(jax.jacrev(outcome, has_aux=True)))(ts)
    assert np.all(success) and np.all(np.isfinite(slopes))
    error = np.trapezoid(slopes[0], ts) - (values[-1] - values[0])
    assert abs(error) <= 0.02 * np.trapezoid(np.abs(slopes[0]), ts), error
    print("passed")
