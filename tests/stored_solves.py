"""Solves whose states the first release stored in ``stored/``. Never change an entry.

Each is ``solve(**options)``. RandomState's stream is frozen, so the data repeats on any NumPy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import mirror_polyak_jax as mp

STEPS_BEFORE_STORING = 2


def classification(n, d, classes=2):
    random = np.random.RandomState(0)
    A = random.standard_normal((n, d))
    scores = A[:, 0] + random.standard_normal(n)
    return A + 0.5, np.argsort(np.argsort(scores)) * classes // n


def large_and_sparse(n=1100):
    random = np.random.RandomState(0)
    entries = random.standard_normal(5 * n), (np.arange(5 * n) % n, random.randint(n, size=5 * n))
    return scipy.sparse.csr_array(entries, (n, n)), random.randint(2, size=n)


def linear(model, data, lam=0.5, method=None, dtype="float64", **settings):
    def solve(**options):
        A, b = data()
        problem = model(A.astype(dtype), b, lam, **settings)
        return mp.solve(problem, method=method and method(), **options)

    return solve


def function(method, mirror=None):
    def distance(x):
        return jnp.sum((x["p"] - np.array([0.2, 0.3, 0.5])) ** 2) + jnp.sum((x["w"] - 1) ** 4)

    def solve(**options):
        x0 = {"p": np.array([0.8, 0.1, 0.1]), "w": np.zeros(2)}
        return mp.minimize(distance, x0, f_min=0.0, mirror=mirror, method=method(), **options)

    return solve


def lifted(**options):
    A, b = classification(6, 3)
    f = lambda x: (jnp.sum((A @ x - b) ** 2) + x @ x) / 2  # noqa: E731
    q = lambda y: (y @ y + jnp.sum((y @ A) ** 2)) / 2 + y @ b  # noqa: E731
    return mp.solve(mp.lift(f, q, np.zeros(3), np.zeros(6)), **options)


def game(method=None, mirror=None):
    def solve(**options):
        problem = mp.matrix_game(classification(4, 3)[0] * [1, -1, 1], mirror=mirror)
        return mp.solve(problem, method=method, **options)

    return solve


def elastic_net(A, b, lam):
    return mp.elastic_net(A, b, 2.0, lam)


def twin():
    return mp.TwinPolyak(jax.random.key(0))


small = functools.partial(classification, 20, 3)
three_classes = functools.partial(classification, 30, 3, 3)
MIXED = {"p": mp.Entropy(constraint=mp.Simplex()), "w": mp.Euclidean()}
SOLVES = {
    "hessian": linear(mp.logistic, small, intercept=True),
    "hessian-float32": linear(mp.logistic, small, 0.01, dtype="float32", intercept=True),
    "hessian-residual": linear(mp.huber, small, 0.01, delta=0.05, intercept=True),
    "coupled": linear(mp.multinomial, three_classes, intercept=True),
    "kernel": linear(mp.logistic, functools.partial(classification, 12, 130), intercept=True),
    "diagonal": linear(mp.logistic, large_and_sparse),
    "sampled": linear(mp.logistic, functools.partial(classification, 2400, 60), intercept=True),
    "polyak-linear": linear(mp.logistic, small, method=mp.MirrorPolyak),
    "polyak-elastic-net": linear(elastic_net, small),
    "polyak-function": function(mp.MirrorPolyak, MIXED),
    "polyak-lifted": lifted,
    "polyak-game": game(mp.MirrorPolyak()),
    "norm-linear": linear(mp.ridge, small, 5.0, method=mp.NormPolyak),
    "norm-function": function(mp.NormPolyak, MIXED),
    "level-linear": linear(mp.logistic, small, method=mp.Level, intercept=True),
    "level-function": function(mp.Level, MIXED),
    "twin-linear": linear(mp.logistic, small, method=twin),
    "twin-function": function(twin),
    "game": game(),
    "game-entropy": game(mirror=mp.Entropy(constraint=mp.Simplex())),
}
