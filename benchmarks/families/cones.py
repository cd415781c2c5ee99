"""Functions of a positive definite matrix."""

import dataclasses
import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp
from families import tables
from families.judged import NEWTON_STEPS, Case, Judged, clarabel
from families.tables import powers


def gaussian_loss(X, S):
    return jnp.sum(S * X) - jnp.linalg.slogdet(X)[1]


@dataclasses.dataclass
class GraphicalLasso(Case):
    S: np.ndarray
    weights: np.ndarray

    def solve(self, dtype):
        x0, S, weights = (a.astype(dtype) for a in (np.eye(len(self.S)), self.S, self.weights))
        options = {"mirror": mp.LogDet(), "penalty": mp.L1(weights), "max_steps": NEWTON_STEPS}
        return mp.minimize(gaussian_loss, x0, (S,), **options)

    def candidates(self):
        variances = np.diag(self.S)
        if variances.min() <= 0:  # The objective falls for ever along that diagonal entry.
            return None
        units, X = np.sqrt(np.outer(variances, variances)), cp.Variable(self.S.shape, PSD=True)
        # Correlations differ by less than 2, so a larger weight gives the same zero.
        penalty = cp.sum(cp.multiply(np.minimum(self.weights / units, 2), cp.abs(X)))
        found = [np.eye(len(units))]
        if clarabel(cp.trace(self.S / units @ X) - cp.log_det(X) + penalty):
            found += [np.where(abs(X.value) > small, X.value, 0) for small in (0, 1e-9, 1e-6)]
        return [point / units for point in found]

    def is_feasible(self, X, eps):
        roots = np.sqrt(abs(np.diag(X)))
        X = X / np.outer(roots, roots)
        return abs(X - X.T).max() <= 20 * eps and np.linalg.eigvalsh(X)[0] > 0

    def value(self, X):
        return np.sum(self.S * X + self.weights * abs(X)) - np.linalg.slogdet(X)[1]

    def rounding(self, X, eps):
        slopes = abs(self.S) + self.weights + abs(np.linalg.inv(X))
        return 8 * eps * (np.sum(slopes * abs(X)) + abs(np.log(np.diag(X))).sum())

    def scale(self, least):
        return abs(least) + len(self.S)


def graphical_lasso(rng, shape, form, bounded=True):
    if shape == 0:
        name, A = "mtcars", np.column_stack(tables.load("mtcars"))
    else:
        rows = rng.choice([5, 40])  # With 5, the covariance is singular.
        name, A, _ = tables.sample(rng, ("crime", "states", "wine"), rows, 6)
        name += f" of {rows} rows"
    A = A + (np.ptp(A, axis=0) == 0) * rng.normal(size=A.shape)
    unit = powers(rng, -8, 8) if form == "standardised" else 1.0
    S = unit * np.cov(tables.in_form(rng, A, form).T)
    deviations, l1 = np.sqrt(np.diag(S)), powers(rng, -3, 0)
    # One weight for all entries, as scikit-learn has, or each in its own units.
    shared = rng.uniform() < 0.5
    sizes = np.median(deviations) ** 2 if shared else np.outer(deviations, deviations)
    label = f"{name}, {form}, times {unit:.3g}, {'shared' if shared else 'own'} l1 {l1:.3g}"
    if not bounded:
        k, factor = rng.integers(len(S)), rng.choice([0, -1e-3, -1])
        variance = factor * S[k, k]
        S[k], S[:, k], S[k, k] = 0, 0, variance
        label += f", variance {k} times {factor:g}"
    return GraphicalLasso(label, S, l1 * sizes * (1 - np.eye(len(S))))


def surprise(X, V, counts):
    return -counts @ jnp.log(jnp.sum(V @ X * V, axis=1))


@dataclasses.dataclass
class Tomography(Case):
    """The likeliest density matrix, given how often each row of ``V`` was observed."""

    V: np.ndarray
    counts: np.ndarray
    x0: np.ndarray

    def solve(self, dtype):
        x0, *args = (a.astype(dtype) for a in (self.x0, self.V, self.counts))
        mirror = mp.VonNeumann(constraint=mp.Simplex())
        return mp.minimize(surprise, x0, tuple(args), mirror=mirror, max_steps=NEWTON_STEPS)

    def candidates(self):
        X, V = cp.Variable(self.x0.shape, PSD=True), self.V / tables.lengths(self.V.T)[:, None]
        chances = cp.sum(cp.multiply(V @ X, V), axis=1)
        yield np.eye(len(self.x0)) / len(self.x0)
        if clarabel(-self.counts / self.counts.sum() @ cp.log(chances), [cp.trace(X) == 1]):
            values, vectors = np.linalg.eigh(X.value)
            point = (vectors * np.maximum(values, 0)) @ vectors.T
            yield point / np.trace(point)

    def is_feasible(self, X, eps):
        return max(abs(np.trace(X) - 1), abs(X - X.T).max(), -np.linalg.eigvalsh(X)[0]) <= 20 * eps

    def value(self, X):
        return -self.counts @ np.log(np.sum(self.V @ X * self.V, axis=1) / np.trace(X))

    def rounding(self, X, eps):
        chances, reach = (np.sum(V @ Y * V, 1) for V, Y in ((self.V, X), (abs(self.V), abs(X))))
        return 8 * eps * self.counts @ (abs(np.log(chances)) + reach / chances)

    def scale(self, least):
        return abs(least) + self.counts.sum()


def tomography(rng, shape, form, size=4, bases=8):
    rank, shots = rng.integers(1, size + 1), int(powers(rng, 1, 6))
    factor = rng.normal(size=(size, rank))
    V = np.concatenate(np.linalg.qr(rng.normal(size=(bases, size, size)))[0])
    chances = np.sum((V @ factor) ** 2, axis=1).reshape(bases, size)
    counts = 1.0 * rng.multinomial(shots, chances / chances.sum(1, keepdims=True)).ravel()
    counts /= counts.sum() if form == "standardised" else 1
    V = V * powers(rng, -1, 1, size) if form == "own units" else V
    # The map needs a start strictly inside, so this is as near the boundary as one can be.
    least = rng.choice([1, 1e-3, 1e-6])
    x0 = np.diag(np.r_[1, np.full(size - 1, least)])
    label = f"rank {rank}, {shots} shots, {form}, from eigenvalues of {least:g}"
    return Tomography(label, V, counts, x0 / np.trace(x0))


FAMILIES = {
    family.name: family
    for family in (
        Judged("graphical lasso", graphical_lasso, 2),
        Judged("unbounded graphical lasso", functools.partial(graphical_lasso, bounded=False), 2),
        Judged("density matrix", tomography),
    )
}
