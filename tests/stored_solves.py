"""Solves whose states a release stored in ``stored/``. Never change an entry.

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


def tall_and_wide(n=2600):
    """Too large to factorise. Most columns are empty, so that its state compresses well."""
    random = np.random.RandomState(0)
    entries = random.standard_normal(3 * n), (np.arange(3 * n) % n, random.randint(20, size=3 * n))
    A = scipy.sparse.csr_array(entries, (n, n))
    return A, A @ np.ones(n) + random.standard_normal(n) > 0


class Groups(mp.regularizers.Regularizer):
    def value(self, x):
        return x @ x / 2 + jnp.linalg.norm(x)

    def conjugate(self, w):
        return jnp.maximum(jnp.linalg.norm(w) - 1, 0) ** 2 / 2


def own_regularizer(A, b, lam):
    return mp.fenchel(A, mp.losses.Logistic(b), lam, regularizer=Groups(), intercept=True)


def squares(r):
    return jnp.sum(r**2)


def absolute(r):
    return jnp.sum(jnp.abs(r))


def misfit(loss, mirror=None, dtype="float64", **settings):
    def solve(**options):
        A, b = (a.astype(dtype) for a in classification(12, 5))
        x0 = np.full(5, 0.2, dtype)
        return mp.minimize(lambda x: loss(A @ x - b), x0, mirror=mirror, **settings, **options)

    return solve


def exact_fit(method=None):
    def solve(**options):
        A = classification(12, 5)[0]
        fun = lambda x: absolute(A @ (x - 1))  # noqa: E731
        return mp.minimize(fun, np.zeros(5), f_min=0.0, method=method, **options)

    return solve


def precision_matrix(**options):
    S, penalty = np.cov(classification(12, 3)[0].T), mp.L1(0.1 * (1 - np.eye(3)))
    fun = lambda X: jnp.sum(S * X) - jnp.linalg.slogdet(X)[1]  # noqa: E731
    return mp.minimize(fun, np.eye(3), mirror=mp.LogDet(), penalty=penalty, **options)


def density_and_ball(**options):
    S = np.cov(classification(12, 3)[0].T)
    x0 = {"X": np.eye(3) / 3, "w": np.zeros(2)}
    mirror = {
        "X": mp.VonNeumann(constraint=mp.Simplex()),
        "w": mp.Euclidean(constraint=mp.L2Ball()),
    }
    fun = lambda x: squares(x["X"] - S) + squares(x["w"] - 1)  # noqa: E731
    return mp.minimize(fun, x0, mirror=mirror, **options)


def game_by_products(**options):
    A = classification(4, 3)[0] * [1, -1, 1]
    operator = mp.LinearOperator(lambda x, A: A @ x, A.shape, args=(A,))
    return mp.solve(mp.matrix_game(operator), **options)


SIMPLEX, BOX = MIXED["p"], mp.Euclidean(constraint=mp.Box(-0.1, 0.3))
# Here the bound rests on several cuts, so it lasts only as long as the cache does.
UNKNOWN_OPTIMUM = {
    "barrier-simplex": misfit(squares, SIMPLEX),
    "barrier-float32": misfit(squares, SIMPLEX, "float32", method=mp.Barrier()),
    "barrier-box-l1": misfit(squares, BOX, penalty=mp.L1(1.0)),
    "barrier-free": misfit(squares),
    "barrier-modulus": misfit(squares, strong_convexity=0.1),
    "barrier-cone": precision_matrix,
    "barrier-pytree": density_and_ball,
    "bundle-box": misfit(absolute, BOX),
    "bundle-smooth": misfit(squares, SIMPLEX, method=mp.Bundle(size=8)),
    "barrier-then-bundle": misfit(lambda r: squares(r) + 3 * absolute(r), BOX),
}
# These differ from others only in their caches, or end in one step.
ONLY_VERSION_1 = ("hessian-residual", "kernel", "diagonal", "sampled", "polyak-elastic-net")
SOLVES_2 = {
    **{name: solve for name, solve in SOLVES.items() if name not in ONLY_VERSION_1},
    **UNKNOWN_OPTIMUM,
    "polyak-l1": linear(mp.logistic, small, method=mp.MirrorPolyak, l1=0.5),
    "known-kink": exact_fit(),
    "known-kink-bundle": exact_fit(mp.Bundle()),
    "proximal-logistic": linear(mp.logistic, small, 0.0, l1=0.5, intercept=True),
    "proximal-multinomial": linear(mp.multinomial, three_classes, 0.0, l1=0.5, intercept=True),
    "proximal-nonnegative": linear(mp.huber, small, 0.01, delta=0.05, nonnegative=True),
    "dual-newton": linear(own_regularizer, small),
    "hinge": linear(mp.hinge, small, intercept=True),
    "hinge-large": linear(mp.hinge, tall_and_wide),
    "quantile-l1": linear(mp.quantile, small, 0.0, level=0.3, l1=0.5, intercept=True),
    "game-by-products": game_by_products,
}


def train(params, state, steps):
    """Steps of the optax transformation. A state of None starts afresh."""
    optimizer = mp.mirror_polyak(MIXED)
    loss = lambda x: squares(x["p"] - np.array([0.2, 0.3, 0.5])) + squares(x["w"] - 1)  # noqa: E731

    @jax.jit
    def step(params, state):
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        return jax.tree.map(jnp.add, params, updates), state

    state = optimizer.init(params) if state is None else state
    for _ in range(steps):
        params, state = step(params, state)
    return params, state
