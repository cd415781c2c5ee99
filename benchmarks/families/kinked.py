"""Norms of a residual through ``minimize``, whose minimum is at a kink."""

import dataclasses
import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp
from families import tables
from families.judged import KINK_STEPS, Case, Judged, clarabel
from families.tables import powers

# Each as NumPy and JAX write it, and as CVXPY does.
NORMS = {
    "absolute error": (lambda r, xp: xp.sum(xp.abs(r)), cp.norm1),
    "largest error": (lambda r, xp: xp.max(xp.abs(r)), cp.norm_inf),
    "sum of norms": (
        lambda r, xp: xp.sum(xp.linalg.norm(r.reshape(-1, 2), axis=1)),
        lambda r: cp.sum(cp.norm(cp.vstack([r[::2], r[1::2]]), axis=0)),
    ),
}


@dataclasses.dataclass
class Residual(Case):
    """``norm(A (x - centre) - b)`` with ``|x| <= sides``, which are all finite or all infinite.

    Where ``b`` is 0 the minimum is exactly 0, and is passed as ``f_min``. One from a judge could be
    too high, and then the fault would not be ours.
    """

    norm: str
    A: np.ndarray
    b: np.ndarray
    centre: np.ndarray
    sides: np.ndarray
    x0: np.ndarray

    def solve(self, dtype):
        arrays = self.x0, self.sides, self.A, self.b, self.centre
        x0, sides, *args = (a.astype(dtype) for a in arrays)
        box = mp.Box(-sides, sides) if np.isfinite(sides).all() else None
        return mp.minimize(
            lambda x, A, b, centre: NORMS[self.norm][0](A @ (x - centre) - b, jnp),
            x0,
            tuple(args),
            f_min=None if self.b.any() else 0.0,
            mirror=mp.Euclidean(constraint=box),
            max_steps=KINK_STEPS,
        )

    def candidates(self):
        yield self.centre
        if self.b.any():
            size, w = np.linalg.norm(self.b), cp.Variable(len(self.x0))
            units = size / tables.lengths(self.A)
            box = [cp.abs(w) <= self.sides / units] if np.isfinite(self.sides).all() else []
            residual = self.A * units / size @ w - (self.b + self.A @ self.centre) / size
            if clarabel(NORMS[self.norm][1](residual), box):
                yield np.clip(units * w.value, -self.sides, self.sides)

    def is_feasible(self, x, eps):
        return np.all(abs(x) <= self.sides)

    def value(self, x):
        return NORMS[self.norm][0](self.A @ (x - self.centre) - self.b, np)

    def rounding(self, x, eps):
        return 8 * eps * NORMS[self.norm][0](abs(self.A) @ abs(x) + abs(self.b), np)

    def scale(self, least):
        return least if self.b.any() else self.value(0 * self.centre)


def draw(rng, shape, form, norm, known, boxed):
    name, A, b = tables.sample(rng, tables.REGRESSIONS, 40, 4)
    A = np.c_[np.ones(40), tables.in_form(rng, A, form)]
    b = b * (powers(rng, -4, 4) if form == "own units" else 1.0)
    if norm == "sum of norms":  # A group penalty on the first four variables, with its kink at 0.
        A[:4], b[:4] = np.eye(4, 5) * tables.lengths(A) * powers(rng, -2, 0.5), 0
    units = np.linalg.norm(b) / tables.lengths(A)
    sides = units * powers(rng, -0.5, 2, 5)
    centre = known * np.minimum(units, sides) * rng.uniform(-1, 1, 5)
    where = str(rng.choice(["zeros", "a corner"]))
    x0 = (where != "zeros") * rng.choice([-1, 1], 5) * sides
    sides = sides if boxed else np.full(5, np.inf)
    return Residual(f"{name}, {form}, from {where}", norm, A, b * (not known), centre, sides, x0)


def family(norm, known):
    boxed = norm != "absolute error"
    name = f"{norm}{' in a box' * boxed}, {'given' if known else 'no'} f_min"
    return Judged(name, functools.partial(draw, norm=norm, known=known, boxed=boxed))


FAMILIES = {f.name: f for f in (family(norm, known) for norm in NORMS for known in (False, True))}
