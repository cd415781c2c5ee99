"""Smooth functions of a vector through ``minimize``, in any units and from the boundary."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import mirror_polyak_jax as mp
from families import tables
from families.judged import NEWTON_STEPS, Case, Judged
from families.tables import powers


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


@dataclasses.dataclass
class LeastSquares(Case):
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    nonnegative: bool

    def solve(self, dtype):
        x0, *args = (a.astype(dtype) for a in (self.x0, self.A, self.b))
        mirror = mp.Euclidean(constraint=mp.NonNegative()) if self.nonnegative else None
        return mp.minimize(squares, x0, tuple(args), mirror=mirror, max_steps=NEWTON_STEPS)

    def candidates(self):
        lengths = tables.lengths(self.A)
        solver = scipy.optimize.nnls if self.nonnegative else np.linalg.lstsq
        return [solver(self.A / lengths, self.b)[0] / lengths]

    def is_feasible(self, x, eps):
        return not self.nonnegative or x.min() >= 0

    def value(self, x):
        return np.sum((self.A @ x - self.b) ** 2)

    def rounding(self, x, eps):
        error = eps * (abs(self.A) @ abs(x) + abs(self.b))
        return 8 * eps * self.value(x) + error @ (8 * abs(self.A @ x - self.b) + error)


def start(rng, d):
    name = str(rng.choice(["zeros", "ones", "half zeros"]))
    half = powers(rng, -3, 3, d) * (rng.uniform(size=d) < 0.5)
    return name, {"zeros": np.zeros(d), "ones": np.ones(d), "half zeros": half}[name]


def nonnegative_least_squares(rng, shape, form):
    if shape == 0:
        name, A, b = "generated", rng.normal(0.5, size=(60, 30)), rng.normal(1, size=60)
        # All large, all small, or anything between.
        low, high = np.sort(rng.uniform(-9, 9, 2))
        A = A * powers(rng, low, high, 30) if form == "raw" else A
        name += f" with columns from 1e{low:.0f} to 1e{high:.0f}" * (form == "raw")
    else:
        name, A, b = tables.sample(rng, tables.REGRESSIONS, 40, 5)
    where, x0 = start(rng, A.shape[1])
    label = f"{name}, {form}, from {where}"
    return LeastSquares(label, tables.in_form(rng, A, form), 1.0 * b, x0, True)


def regression(rng, shape, form):
    if shape == 0:
        name, A, b = tables.sample(rng, tables.REGRESSIONS, 40, 5)
    else:
        name, A, b = "longley", *tables.load("longley")
    A = np.c_[np.ones(len(b)), tables.in_form(rng, A, form)]
    b = b * (powers(rng, -4, 4) if form == "own units" else 1.0)
    where, x0 = start(rng, A.shape[1])
    return LeastSquares(f"{name}, {form}, from {where}", A, b, x0, False)


@jax.jit
def minimize_entropy(x0, q, unit):
    fun = lambda x: unit * jnp.sum(jax.scipy.special.rel_entr(x, q))  # noqa: E731
    simplex = mp.Euclidean(constraint=mp.Simplex())
    return mp.minimize(fun, x0, mirror=simplex, max_steps=NEWTON_STEPS)


@dataclasses.dataclass
class RelativeEntropy(Case):
    """Its slope is infinite at 0, where JAX gives a finite one that is no subgradient."""

    q: np.ndarray
    unit: float
    x0: np.ndarray

    def solve(self, dtype):
        return minimize_entropy(*(a.astype(dtype) for a in (self.x0, self.q, self.unit)))

    def candidates(self):
        return [self.q / self.q.sum()]

    def is_feasible(self, x, eps):
        return x.min() >= 0 and abs(x.sum() - 1) <= 20 * eps

    def value(self, x):
        return self.unit * scipy.special.rel_entr(x / x.sum(), self.q).sum()

    def rounding(self, x, eps):
        return 8 * eps * self.unit * (1 + abs(scipy.special.rel_entr(x, self.q)).sum())

    def scale(self, least):
        return abs(least) + self.unit


def relative_entropy(rng, shape, form):
    q = powers(rng, -3, 3, 5) if form == "own units" else rng.uniform(0.5, 5, 5)
    q = q / q.sum() if form == "standardised" else q
    support = rng.permutation(5) < rng.integers(1, 5)
    # The best point of a face is the hardest start: along the face, nothing is left to gain.
    x0 = support * (q if rng.uniform() < 0.5 else 1.0)
    label = f"{form}, from a face of {support.sum()}"
    return RelativeEntropy(label, q, float(powers(rng, -6, 6)), x0 / x0.sum())


FAMILIES = {
    family.name: family
    for family in (
        Judged("non-negative least squares", nonnegative_least_squares, 2),
        Judged("regression through minimize", regression, 2),
        Judged("entropy from the boundary", relative_entropy),
    )
}
