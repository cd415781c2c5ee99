"""Convex problems whose optimal value is unknown, each as a JAX function and as a CVXPY model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from scipy.stats import norm

import mirror_polyak_jax as mp

ENTROPY = mp.Entropy(constraint=mp.Simplex())


@dataclasses.dataclass
class Case:
    """``model`` gives a CVXPY problem and its variable, and ``em`` one step of that algorithm."""

    fun: Callable
    x0: Any
    args: tuple
    mirror: Any
    model: Callable | None = None
    em: Callable | None = None
    accuracy: float = 1e-8
    smooth: bool = True
    is_likelihood: bool = False
    bounds: tuple | None = (0.0, np.inf)
    total: float | None = 1.0
    penalty: Any = None
    project: Callable | None = optax.projections.projection_simplex


def on_simplex(objective, size, upper=None):
    x = cp.Variable(size, nonneg=True)
    caps = [] if upper is None else [x <= upper]
    return cp.Problem(cp.Minimize(objective(x)), [cp.sum(x) == 1, *caps]), x


def simplex_case(fun, objective, size, *args, mirror=ENTROPY, **options):
    model = objective and (lambda: on_simplex(objective, size))
    return Case(fun, np.full(size, 1 / size), args, mirror, model, **options)


def likelihood(L):
    return simplex_case(
        lambda x, L: -jnp.mean(jnp.log(L @ x)),
        lambda x: -cp.sum(cp.log(L @ x)) / len(L),
        L.shape[1],
        L,
        em=lambda x, L: x * ((1 / (L @ x)) @ L) / len(L),
        is_likelihood=True,
    )


def scale_mixture(rng):
    z = rng.normal(size=3000) + 2 * rng.standard_t(4, 3000) * (rng.random(3000) < 0.3)
    return likelihood(norm.pdf(z[:, None], scale=np.hypot(1, np.geomspace(0.05, 30, 30))))


def location_mixture(rng):
    z = rng.choice([-2.0, 0.0, 3.0], 1000) + rng.normal(size=1000)
    return likelihood(norm.pdf(z[:, None], loc=np.linspace(z.min(), z.max(), 200)))


def returns(rng, assets):
    return 0.0005 + 0.02 * rng.normal(size=(1000, assets)) + 0.01 * rng.normal(size=(1000, 1))


def design(V):
    def variances(x, V):
        return jnp.sum(V * jnp.linalg.solve((V * x) @ V.T, V), axis=0)

    def objective(x):
        return -cp.log_det(V @ cp.diag(x) @ V.T)

    return simplex_case(
        lambda x, V: -jnp.linalg.slogdet((V * x) @ V.T)[1],
        objective if len(V) < 20 else None,  # Clarabel would need hours for 80 x 80.
        V.shape[1],
        V,
        em=lambda x, V: x * variances(x, V) / len(V),
    )


def covariance(rng):
    factors = 0.1 * rng.normal(size=(300, 5)) + 0.15 * np.eye(1, 5)
    return factors @ factors.T + np.diag(rng.uniform(0.01, 0.1, 300))


def minimum_variance(rng):
    Q = covariance(rng)
    return simplex_case(lambda x, Q: x @ Q @ x, lambda x: cp.quad_form(x, cp.psd_wrap(Q)), 300, Q)


def capped_portfolio(rng):
    Q, mean = covariance(rng), rng.normal(0.05, 0.02, 300)
    capped = mp.Simplex(upper=0.05)
    return Case(
        lambda x, Q, mean: x @ Q @ x - mean @ x,
        np.full(300, 1 / 300),
        (Q, mean),
        mp.Euclidean(constraint=capped),
        lambda: on_simplex(lambda x: cp.quad_form(x, cp.psd_wrap(Q)) - mean @ x, 300, 0.05),
        bounds=(0.0, 0.05),
        project=capped.nearest,
    )


def synthetic_control(rng):
    series = 100 + 10 * rng.normal(size=39) + rng.normal(size=(20, 39)).cumsum(0)
    donors, treated = series[:, 1:], series[:, :4].mean(1) + rng.normal(size=20)
    return simplex_case(
        lambda x, Y, y: jnp.sum((Y @ x - y) ** 2) / 2,
        lambda x: cp.sum_squares(donors @ x - treated) / 2,
        38,
        donors,
        treated,
    )


def deblurring(rng, side=48):
    image = np.ones((side, side))
    image[10:30, 8:20] += 40
    image[tuple(rng.integers(side, size=(2, 25)))] = 401
    offsets = np.abs(np.arange(side) - np.arange(side)[:, None])
    offsets = np.minimum(offsets, side - offsets)
    K = np.exp(-((offsets / 1.5) ** 2) / 2) * (offsets <= 6)
    K /= K.sum(1)
    counts = rng.poisson(K @ image @ K)

    def blur(x, K):
        return K @ x.reshape(side, side) @ K

    return simplex_case(
        lambda x, K, w: -jnp.sum(w * jnp.log(blur(x, K))),
        None,
        side**2,
        K,
        counts / counts.sum(),
        em=lambda x, K, w: x * blur(w / blur(x, K), K).ravel(),
        is_likelihood=True,
        accuracy=1e-6,
    )


def absolute_error(rng):
    A = rng.normal(size=(200, 20))
    b = A[:, :3].mean(1) + rng.normal(size=200)
    fun = lambda x, A, b: jnp.sum(jnp.abs(A @ x - b))  # noqa: E731
    return simplex_case(fun, lambda x: cp.norm1(A @ x - b), 20, A, b, accuracy=1e-6, smooth=False)


def cvar(rng):
    R = returns(rng, 30)
    return simplex_case(
        lambda x, R: jnp.mean(jax.lax.top_k(-R @ x, 50)[0]),
        lambda x: cp.sum_largest(-R @ x, 50) / 50,
        30,
        R,
        accuracy=1e-6,
        smooth=False,
    )


def state_estimation(rng, size=8, bases=30, shots=200):
    pure = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    outcomes = np.concatenate(np.linalg.qr(rng.normal(size=(bases, size, size)))[0])
    chances = ((outcomes @ pure) ** 2 @ [0.7, 0.3]).reshape(bases, size)
    shares = rng.multinomial(shots, chances / chances.sum(1, keepdims=True)).ravel() / (
        bases * shots
    )

    def probabilities(X, V):
        return jnp.sum(V @ X * V, axis=1)

    def em(X, V, w):
        R = (V.T * (w / probabilities(X, V))) @ V
        return R @ X @ R / jnp.trace(R @ X @ R)

    def model():
        X = cp.Variable((size, size), PSD=True)
        fit = -shares @ cp.log(cp.sum(cp.multiply(outcomes @ X, outcomes), axis=1))
        return cp.Problem(cp.Minimize(fit), [cp.trace(X) == 1]), X

    def project(X):
        values, vectors = jnp.linalg.eigh(X)
        return (vectors * optax.projections.projection_simplex(values)) @ vectors.T

    fun = lambda X, V, w: -w @ jnp.log(probabilities(X, V))  # noqa: E731
    mirror = mp.VonNeumann(constraint=mp.Simplex())
    options = {"bounds": None, "project": project}
    return Case(fun, np.eye(size) / size, (outcomes, shares), mirror, model, em, **options)


def box_case(fun, x0, args, lower, upper, model=None):
    mirror = mp.Euclidean(constraint=mp.Box(lower, upper))
    options = {"bounds": (lower, upper), "total": None}
    return Case(
        fun, x0, args, mirror, model, project=lambda x: jnp.clip(x, lower, upper), **options
    )


def membrane(side):
    """It is clamped at 0 around the edge, sags under its weight, and rests on a dome."""
    s, t = np.meshgrid(*[np.linspace(-1, 1, side + 2)[1:-1]] * 2)
    dome, load = np.maximum(0.3 - 1.5 * (s**2 + t**2), -1), 4 / (side + 1) ** 2

    def energy(u, load):
        padded = jnp.pad(u, 1)
        stretch = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in (0, 1))
        return stretch / 2 + load * jnp.sum(u)

    def model():
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        u, laplacian = cp.Variable(side**2), scipy.sparse.kronsum(line, line)
        objective = cp.quad_form(u, cp.psd_wrap(laplacian)) / 2 + load * cp.sum(u)
        return cp.Problem(cp.Minimize(objective), [u >= dome.ravel(), u <= 1]), u

    return box_case(energy, np.maximum(dome, 0), (load,), dome, 1.0, model)


def nonnegative_least_squares(rng):
    A = rng.random((500, 100))
    b = A @ (rng.random(100) * (rng.random(100) < 0.3)) + 0.1 * rng.normal(size=500)

    def model():
        x = cp.Variable(100, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2)), x

    fun = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2  # noqa: E731
    return box_case(fun, np.zeros(100), (A, b), 0.0, np.inf, model)


def graphical_lasso(rng, size=20):
    precision = np.eye(size) + 0.4 * (np.eye(size, k=1) + np.eye(size, k=-1))
    S = np.cov(rng.multivariate_normal(np.zeros(size), np.linalg.inv(precision), 200).T)
    weights = 0.1 * (1 - np.eye(size))

    def model():
        X = cp.Variable((size, size), PSD=True)
        objective = cp.trace(S @ X) - cp.log_det(X) + cp.sum(cp.multiply(weights, cp.abs(X)))
        return cp.Problem(cp.Minimize(objective)), X

    fun = lambda X, S: jnp.sum(S * X) - jnp.linalg.slogdet(X)[1]  # noqa: E731
    options = {"bounds": None, "project": None, "penalty": mp.L1(weights)}
    return Case(fun, np.eye(size), (S,), mp.LogDet(), model, **options)


CASES = {
    "scale mixture 3000 x 30": scale_mixture,
    "location mixture 1000 x 200": location_mixture,
    "D-optimal 80 x 200": lambda rng: design(rng.normal(size=(80, 200))),
    "D-optimal polynomial 6 x 201": lambda _: design(np.vander(np.linspace(-1, 1, 201), 6).T),
    "minimum variance 300": minimum_variance,
    "log-optimal 1000 x 100": lambda rng: likelihood(np.exp(returns(rng, 100))),
    "synthetic control 20 x 38": synthetic_control,
    "noisy deblurring 48 x 48": deblurring,
    "absolute error 200 x 20": absolute_error,
    "CVaR 1000 x 30": cvar,
    "capped portfolio 300": capped_portfolio,
    "state estimation 8 x 8": state_estimation,
    "membrane 100 x 100": lambda _: membrane(100),
    "membrane 316 x 316": lambda _: membrane(316),
    "non-negative least squares 500 x 100": nonnegative_least_squares,
    "graphical lasso 20 x 20": graphical_lasso,
}
