"""Small generated problems, solved in batches, with changes that must not matter.

Those are the objective's units, a constant in it, the start, a column's offset, or one gross
outlier. NumPy supplies the right answer. An answer is wrong if ``x`` is off by more than
``SLACK * sqrt(rtol)`` of its size and by more than rounding explains.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import mirror_polyak_jax as mp
from families.tables import powers
from families.verdicts import RTOL, SLACK, Outcome, verdict

BATCH = 250
# Each has its minimum 0 at 0, where its second derivative is 1, or where it has a kink.
SHAPES = {
    "quadratic": lambda r, xp: r**2 / 2,
    "exponential": lambda r, xp: xp.exp(r) - 1 - r,
    "log-cosh": lambda r, xp: xp.logaddexp(r, -r) - np.log(2).item(),
    "kinked": lambda r, xp: xp.abs(r),
}


def sometimes(rng, values):
    return values * (rng.uniform(size=np.shape(values)) < 0.5)


def outcomes(solution, excess, rounding, error, allowed_error):
    statuses, gaps = np.asarray(solution.status), np.asarray(solution.gap, float)
    for k, status in enumerate(map(mp.Status, statuses)):
        false_gap, wrong = excess[k] > gaps[k] + rounding[k], error[k] > allowed_error[k]
        yield Outcome(
            verdict(status, false_gap, wrong),
            f"{status.name}, gap {gaps[k]:.3g}, excess {excess[k]:.3g}, "
            f"x off by {error[k]:.3g} where {allowed_error[k]:.3g} is allowed",
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0, 0))
def solve_function(shape, setting, x0, target, weights, unit, shift):
    def fun(x):
        return unit * jnp.sum(weights * SHAPES[shape](x - target, jnp)) + shift

    mirror = mp.Entropy(constraint=mp.Simplex()) if "simplex" in setting else None
    return mp.minimize(fun, x0, f_min=shift if "known" in setting.split() else None, mirror=mirror)


def functions(rng, dtype, count, shape, setting):
    on_simplex = "simplex" in setting
    target = rng.dirichlet(np.full(5, 3.0), count) if on_simplex else rng.normal(size=(count, 5))
    x0 = target + powers(rng, -2, 1.5 if shape == "exponential" else 4, count, 1) * rng.uniform(
        -1, 1, (count, 5)
    )
    x0 = rng.dirichlet(np.full(5, 0.3), count) + 1e-9 if on_simplex else x0
    unit = powers(rng, -8, 8, count)
    shift = unit * sometimes(rng, rng.choice([-1, 1], count) * powers(rng, 0, 6, count))
    inputs = [a.astype(dtype) for a in (x0, target, powers(rng, 0, 1.5, count, 5), unit, shift)]
    solution = solve_function(shape, setting, *inputs)

    _, target, weights, unit, shift = (a.astype(float) for a in inputs)
    residual = np.asarray(solution.x, float) - target
    excess = unit * np.sum(weights * SHAPES[shape](residual, np), axis=1)
    rounding = 8 * np.finfo(dtype).eps * (abs(shift) + excess + unit * weights.sum(1))
    resolvable = np.sqrt(2 * rounding / unit) * np.maximum(1, np.sqrt(rounding / unit))
    allowed = SLACK * RTOL[dtype] ** 0.5 * abs(target).max(1) + resolvable
    return outcomes(solution, excess, rounding, abs(residual).max(1), allowed)


def loss_terms(kind, z, b):
    """Each row's loss, slope and curvature."""
    if kind == "ridge":
        return (z - b) ** 2 / 2, z - b, np.ones_like(z)
    if kind == "huber":
        return scipy.special.huber(1.0, z - b), np.clip(z - b, -1, 1), 1.0 * (abs(z - b) < 1)
    if kind == "poisson":
        return np.exp(z) - b * z, np.exp(z) - b, np.exp(z)
    wrong = scipy.special.expit(-b * z)
    return np.logaddexp(0, -b * z), -b * wrong, wrong * (1 - wrong)


def newton(kind, design, b, penalty, w):
    """Full steps, and short ones while the slope at their end is steeper than at their start."""

    def gradient(w):
        _, slopes, curvatures = loss_terms(kind, np.einsum("knd,kd->kn", design, w), b)
        return np.einsum("kn,knd->kd", slopes, design) + penalty * w, curvatures

    for _ in range(40):
        g, curvatures = gradient(w)
        hessian = (design.mT * curvatures[:, None]) @ design + penalty[:, None] * np.eye(w.shape[1])
        step = -np.linalg.solve(hessian + 1e-9 * np.eye(w.shape[1]), g[..., None])[..., 0]
        for _ in range(8):
            overshoots = np.sum(gradient(w + step)[0] * step, 1) > -0.5 * np.sum(g * step, 1)
            step[overshoots] /= 4
        w = w + step
    return w


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0))
def solve_model(kind, A, b, lam, unit, start):
    weights = jnp.full(len(A), unit)
    problem = getattr(mp, kind)(A, b, unit * lam, intercept=True, sample_weight=weights)
    return mp.solve(problem, warm_start=start)


def linear_models(rng, dtype, count, kind, n=60, d=4):
    plain = np.round(8 * rng.normal(size=(count, n, d))) / 8  # Exact under any offset below.
    scores = np.einsum("knd,kd->kn", plain, rng.normal(size=(count, d))) / 2
    b = scores + rng.normal(size=(count, n))
    if kind == "logistic":
        b = np.where(b > np.median(b, axis=1, keepdims=True), 1.0, -1.0)
    elif kind == "poisson":
        mean = powers(rng, 0, 4, count, 1)
        b = rng.poisson(mean * np.exp(scores / mean**0.25)).astype(float)
    elif kind == "huber":
        b[:, 0] += sometimes(rng, powers(rng, 2, 12, count))
    offsets = sometimes(rng, np.round(powers(rng, 1, 6, count, 1, d)))
    start = sometimes(rng, powers(rng, -1, 0 if kind == "poisson" else 4, count, 1))
    start = start * rng.normal(size=(count, d)) * (offsets[:, 0] == 0)
    inputs = plain + offsets, b, powers(rng, -1, 2, count), powers(rng, -8, 8, count), start
    _, b, lam, unit, _ = inputs = [a.astype(dtype) for a in inputs]
    solution = solve_model(kind, *inputs)

    x, b, design = (
        np.asarray(solution.x, float),
        b.astype(float),
        np.pad(plain, [(0, 0)] * 2 + [(0, 1)], constant_values=1),
    )
    w = np.c_[x, np.asarray(solution.intercept, float) + np.sum(offsets[:, 0] * x, axis=1)]
    penalty = lam[:, None] * (np.arange(d + 1) < d)
    best = newton(kind, design, b, penalty, w)
    (losses, slopes, _), (least, _, curvatures) = (
        loss_terms(kind, np.einsum("knd,kd->kn", design, a), b) for a in (w, best)
    )
    excess = unit * (np.sum(losses - least, 1) + np.sum(penalty * (w**2 - best**2), 1) / 2)
    reach = np.einsum("knd,kd->kn", abs(plain + offsets), abs(x)) + abs(w[:, -1:])
    eps = np.finfo(dtype).eps
    rounding = 8 * eps * np.sum(2 * abs(losses) + abs(slopes) * reach, 1)
    rounding += np.sum(curvatures * (eps * reach) ** 2, 1)
    allowed = SLACK * RTOL[dtype] ** 0.5 * abs(best[:, :d]).max(1)
    return outcomes(solution, excess, unit * rounding, abs(x - best[:, :d]).max(1), allowed)


@jax.jit
@jax.vmap
def solve_game(A):
    return mp.solve(mp.matrix_game(A))


def games(rng, dtype, count):
    plain = np.round(64 * rng.normal(size=(count, 4, 5))) / 64
    unit = 2.0 ** rng.integers(-25, 25, (count, 1, 1))
    shift = sometimes(rng, np.round(powers(rng, 0, 5, count, 1, 1)))
    solution = solve_game((unit * (plain + shift)).astype(dtype))
    x, y = (np.asarray(p, float) for p in (solution.x, solution.dual))
    x, y = x / x.sum(1, keepdims=True), y / y.sum(1, keepdims=True)
    regret = np.einsum("kn,knd->kd", x, plain).max(1) - np.einsum("knd,kd->kn", plain, y).min(1)
    unit, size = unit[:, 0, 0], abs(plain).max((1, 2))
    rounding = 16 * np.finfo(dtype).eps * size * unit
    return outcomes(solution, unit * regret, rounding, regret, SLACK * RTOL[dtype] * size)


@dataclasses.dataclass(frozen=True)
class Batched:
    """``batch(rng, dtype, count)`` draws, solves and judges. A batch's draws depend on its size."""

    batch: Callable

    def outcomes(self, dtype, count, seed, cache=None):
        rng = np.random.default_rng(seed)
        for done in range(0, count, BATCH):
            yield from self.batch(rng, dtype, min(BATCH, count - done))


BATCHES = {
    **{
        f"{shape}, {setting}": functools.partial(functions, shape=shape, setting=setting)
        for shape, setting in [
            *((shape, "known value") for shape in SHAPES),
            ("quadratic", "known value on a simplex"),
            ("quadratic", "no value on a simplex"),
            ("exponential", "no value and no bounds"),
        ]
    },
    **{
        kind: functools.partial(linear_models, kind=kind)
        for kind in ("ridge", "logistic", "huber", "poisson")
    },
    "game": games,
}
FAMILIES = {name: Batched(batch) for name, batch in BATCHES.items()}
