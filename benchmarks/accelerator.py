"""Each kind of solve on JAX's default device: its status, its error and its time once compiled.

    python benchmarks/accelerator.py [--workers 1] [--only NAME ...] [--dtype float32]

Set JAX_PLATFORMS=cpu to measure the same machine's CPU. NumPy scores each answer in float64,
against an optimum that SciPy finds or that the problem was built around. The exit status is 1 if
a gap is wrong.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
import scipy.special
from threadpoolctl import threadpool_limits
from timing import milliseconds, note, once, print_machine, print_table

import mirror_polyak_jax as mp


class Case(NamedTuple):
    """``run`` returns a ``Solution``, whose ``x`` gets a ``score``, or else an array to compare."""

    run: Any
    score: Any
    best: Any


def normal(rng, *shape):
    """Numbers that float32 holds exactly, so that both dtypes have the same data."""
    return rng.standard_normal(shape, np.float32).astype(float)


def scattered(rng, n, d, each):
    columns, starts = rng.integers(d, size=n * each), each * np.arange(n + 1)
    return scipy.sparse.csr_array((normal(rng, n * each), columns, starts), (n, d))


def banded(rng, n, d):
    return scipy.sparse.diags_array(list(normal(rng, 4, n)), offsets=range(4), shape=(n, d)).tocsr()


def sparse_pair(rng, size):
    """Two non-negative vectors, of which each is 0 where the other is not."""
    point = normal(rng, size)
    return np.maximum(point, 0), np.maximum(-point, 0)


def unless(miss, value):
    return np.where(miss < 1e-4, value, np.inf)


def minimized(fun, data, x0, best, miss=lambda x: 0, **options):
    """``fun(x, *data, xp)`` is written once for NumPy and for JAX."""
    args, x0 = tuple(map(jnp.asarray, data)), jnp.asarray(x0)
    run = jax.jit(lambda *args: mp.minimize(lambda x: fun(x, *args, jnp), x0, **options))
    return Case(lambda: run(*args), lambda x: unless(miss(x), fun(x, *data, np)), best)


def tilted(x, A, c, xp):
    """Its gradient is that of the first term plus ``c``, which can so put the optimum anywhere."""
    return xp.mean(xp.logaddexp(0, A @ x)) + xp.sum(x**2) / 200 + c @ x


def around(rng, n, x, gradient):
    """Data for ``tilted`` to have that gradient at ``x``, and its value there."""
    A = normal(rng, n, len(x))
    data = A, gradient - scipy.special.expit(A @ x) @ A / n - x / 100
    return data, tilted(x, *data, np)


def free(rng, n, d, is_known):
    data, best = around(rng, n, normal(rng, d) / d**0.5, 0)
    options = {"f_min": best} if is_known else {"strong_convexity": 0.01}
    return minimized(tilted, data, np.zeros(d), best, **options)


def simplex(rng, n, d):
    x, slope = sparse_pair(rng, d)
    data, best = around(rng, n, x / x.sum(), slope / 100)
    mirror = mp.Entropy(constraint=mp.Simplex())
    return minimized(tilted, data, np.ones(d) / d, best, lambda x: abs(x.sum() - 1), mirror=mirror)


def box(rng, n, d):
    x, slope = sparse_pair(rng, d)
    data, best = around(rng, n, x / d**0.5, slope / 100)
    mirror = mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    return minimized(tilted, data, np.ones(d) / d, best, lambda x: -x.min(), mirror=mirror)


def density_matrix(rng, d):
    (x, slope), basis = sparse_pair(rng, d), np.linalg.qr(normal(rng, d, d))[0]
    X, S = basis * (x / x.sum()) @ basis.T, basis * (slope / d) @ basis.T

    def fun(X, C, xp):
        return xp.sum((X - C) ** 2) / 2

    def miss(X):
        return max(abs(np.trace(X) - 1), -np.linalg.eigvalsh(X)[0])

    mirror = mp.VonNeumann(constraint=mp.Simplex())
    return minimized(fun, [X - S], np.eye(d) / d, fun(X, X - S, np), miss, mirror=mirror)


def curved_row(rng, n, d):
    x = normal(rng, d)
    x /= np.linalg.norm(x)
    data, best = around(rng, n, x, -x / 10)
    options = {"constraints": mp.Constraint(lambda x: x @ x, upper=1.0), "strong_convexity": 0.01}
    return minimized(tilted, data, np.zeros(d), best, lambda x: x @ x - 1, **options)


def least_deviations(A, b, l1=0.0):
    """The least of ``|A x - b| + l1 |x|``, from its dual."""
    sides = np.full(2 * A.shape[1], l1)
    return -scipy.optimize.linprog(-b, np.r_[A.T, -A.T], sides, bounds=(-1, 1)).fun


def kinks(rng, n, d):
    A, b = normal(rng, n, d), normal(rng, n)

    def fun(x, A, b, xp):
        return xp.sum(xp.abs(A @ x - b))

    mirror = mp.Euclidean(constraint=mp.Box(-10.0, 10.0))
    return minimized(fun, (A, b), np.zeros(d), least_deviations(A, b), mirror=mirror)


def programme(rng, n, d, is_quadratic, is_sparse=False):
    A, B = (banded(rng, n, d) if is_sparse else normal(rng, n, d) / 32 for _ in range(2))
    P = B.T @ B + (scipy.sparse.eye_array(d) if is_sparse else np.eye(d)) if is_quadratic else None
    (x, slope), (slack, y) = sparse_pair(rng, d), sparse_pair(rng, n)
    q, upper = slope - y @ A - (P @ x if is_quadratic else 0), A @ x + slack

    def score(x):
        value = q @ x + (x @ P @ x / 2 if is_quadratic else 0)
        return unless(max(np.max(A @ x - upper), -x.min()), value)

    return solved(mp.quadratic_program(P, q, A, None, upper, bounds=(0.0, 10.0)), score, score(x))


def solved(problem, score, best):
    return Case(lambda: mp.solve(problem), score, best)


def logistic_fit(rng, A):
    b = np.sign(A @ normal(rng, A.shape[1]) + 10 * normal(rng, A.shape[0]))

    def both(x):
        margins = b * (A @ x)
        value = np.logaddexp(0, -margins).sum() + x @ x / 2
        return value, x - b * scipy.special.expit(-margins) @ A

    options = {"ftol": 1e-15, "gtol": 0}
    start = np.zeros(A.shape[1])
    best = scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B", options=options).fun
    return b, lambda x: both(x)[0], best


def logistic(rng, n, d, each=None):
    A = scattered(rng, n, d, each) if each else normal(rng, n, d)
    b, score, best = logistic_fit(rng, A)
    return solved(mp.logistic(A, b, 1.0), score, best)


def lasso(rng, n, d, each=None):
    A, b = scattered(rng, n, d, each) if each else normal(rng, n, d), normal(rng, n)
    l1 = np.abs(b @ A).max() / 2

    def both(parts):
        misses = A @ (parts[:d] - parts[d:]) - b
        slope = misses @ A
        return misses @ misses / 2 + l1 * parts.sum(), np.r_[slope, -slope] + l1

    options = {"method": "L-BFGS-B", "bounds": [(0, None)] * 2 * d, "options": {"ftol": 1e-15}}
    best = scipy.optimize.minimize(both, np.zeros(2 * d), jac=True, **options).fun
    return solved(mp.lasso(A, b, l1), lambda x: both(np.maximum(np.r_[x, -x], 0))[0], best)


def median(rng, n, d):
    A, b = normal(rng, n, d), normal(rng, n)
    problem, best = mp.quantile(A, b, 0.0, l1=1.0), least_deviations(A, b, 2.0) / 2
    return solved(problem, lambda x: np.abs(A @ x - b).sum() / 2 + np.abs(x).sum(), best)


def game(rng, d):
    """An antisymmetric game is fair."""
    A = normal(rng, d, d)
    A = A - A.T + 1
    return solved(mp.matrix_game(A), lambda x: unless(abs(x.sum() - 1), np.max(x @ A)), 1.0)


def many_fits(rng, count, n, d):
    A = normal(rng, count, n, d)
    b, scores, best = zip(*(logistic_fit(rng, own) for own in A), strict=True)
    run = jax.jit(jax.vmap(lambda A, b: mp.solve(mp.logistic(A, b, 1.0))))
    run = functools.partial(run, jnp.asarray(A), jnp.asarray(np.array(b)))
    return Case(run, lambda x: np.array([f(a) for f, a in zip(scores, x, strict=True)]), best)


def ridge_derivative(rng, n, d):
    A, b = normal(rng, n, d), normal(rng, n)
    hessian = A.T @ A + np.eye(d)
    x = np.linalg.solve(hessian, b @ A)
    run = jax.jit(jax.grad(lambda lam, A, b: jnp.sum(mp.solve(mp.ridge(A, b, lam)).x ** 2)))
    run = functools.partial(run, 1.0, jnp.asarray(A), jnp.asarray(b))
    return Case(run, None, -2 * x @ np.linalg.solve(hessian, x))


def layer(rng, count, n, d):
    """Projections onto polyhedra, whose derivatives project onto their active rows' null spaces."""
    A, x, active = normal(rng, count, n, d), normal(rng, count, d), np.arange(n) < n // 2
    q, upper, face = -x - active @ A, np.einsum("knd,kd->kn", A, x) + ~active, A[:, active]

    def total(q, A, upper):
        return mp.solve(mp.quadratic_program(jnp.ones(d), q, A, None, upper)).x.sum()

    run = functools.partial(jax.jit(jax.vmap(jax.grad(total))), *map(jnp.asarray, (q, A, upper)))
    return Case(run, None, (np.linalg.pinv(face) @ face).sum(-1) - 1)


def trained(rng, batches, n, d, is_stochastic):
    """A loop of 500 steps on data that the weights can fit exactly."""
    A, w = normal(rng, batches, n, d), normal(rng, d)
    optimizer = (
        mp.stochastic_mirror_polyak(total_steps=500) if is_stochastic else mp.mirror_polyak()
    )

    @jax.jit
    def run(A, b):
        def step(k, carry):
            loss = jax.value_and_grad(
                lambda x: jnp.mean((A[k % batches] @ x - b[k % batches]) ** 2)
            )
            value, gradient = loss(carry[0])
            updates, state = optimizer.update(gradient, carry[1], carry[0], value=value)
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, 500, step, (jnp.zeros(d), optimizer.init(jnp.zeros(d))))[0]

    return Case(functools.partial(run, jnp.asarray(A), jnp.asarray(A @ w)), None, w)


CASES = {
    "function with `f_min`, 2,000 x 200": (free, 2000, 200, True),
    "function without, 2,000 x 200": (free, 2000, 200, False),
    "function without, 20,000 x 2,000": (free, 20_000, 2000, False),
    "on a simplex, 2,000 x 200": (simplex, 2000, 200),
    "on a box, 5,000 x 1,000": (box, 5000, 1000),
    "density matrix, 20 x 20": (density_matrix, 20),
    "kinks, 500 x 50": (kinks, 500, 50),
    "curved row, 2,000 x 200": (curved_row, 2000, 200),
    "dense LP, 500 x 1,000": (programme, 500, 1000, False),
    "dense QP, 20 x 40": (programme, 20, 40, True),
    "dense QP, 1,000 x 2,000": (programme, 1000, 2000, True),
    "sparse LP, 1,000 x 2,000": (programme, 1000, 2000, False, True),
    "sparse QP, 1,000 x 2,000": (programme, 1000, 2000, True, True),
    "logistic, 500 x 30": (logistic, 500, 30),
    "logistic, 100,000 x 500": (logistic, 100_000, 500),
    "sparse logistic, 100,000 x 20,000": (logistic, 100_000, 20_000, 20),
    "lasso, 1,000 x 5,000": (lasso, 1000, 5000),
    "sparse lasso, 20,000 x 20,000": (lasso, 20_000, 20_000, 20),
    "median regression, 2,000 x 50": (median, 2000, 50),
    "game, 1,000 x 1,000": (game, 1000),
    "`vmap`, 1,000 logistic fits of 200 x 20": (many_fits, 1000, 200, 20),
    "`grad` of ridge, 20,000 x 500": (ridge_derivative, 20_000, 500),
    "`vmap` of `grad`, 1,000 QPs of 20 x 40": (layer, 1000, 20, 40),
    "`mirror_polyak`, 500 steps on 5,000 x 500": (trained, 1, 5000, 500, False),
    "`stochastic_mirror_polyak`, 500 batches of 256 x 100": (trained, 500, 256, 100, True),
}


def judged(case, result):
    """The status, the relative error, and whether the gap is wrong by more than rounding."""
    best = np.asarray(case.best)
    if case.score is None:
        return "", np.abs(result - best).max() / np.abs(best).max(), False
    excess = case.score(np.asarray(result.x, float)) - best
    slack = 16 * np.finfo(result.x.dtype).eps * np.abs(best)
    is_wrong = result.success & ~(np.maximum(excess, result.value - best) <= result.gap + slack)
    status = ", ".join(mp.Status(code).name for code in np.unique(result.status))
    return status, np.max(np.abs(excess / best)), is_wrong.any()


def measured(jobs, compiled, turn, rows):
    """Workers compile side by side, and then take turns to be timed."""
    warnings.simplefilter("ignore", mp.ConvergenceWarning)
    ready = []
    for name, dtype in jobs:
        with jax.enable_x64(dtype == "float64"), threadpool_limits(1):
            try:
                build, *sizes = CASES[name]
                case = build(np.random.default_rng(0), *sizes)
                start = time.perf_counter()
                result = jax.device_get(case.run())
                first = time.perf_counter() - start
                status, error, is_wrong = judged(case, result)
            except Exception as failure:  # The other workers are waiting for this one.
                note([name, dtype, repr(failure)])
                rows[name, dtype] = ["ERROR", "", "", ""]
                continue
        row = ["WRONG GAP" if is_wrong else status, f"{error:.0e}", f"{first:.0f}"]
        ready.append((name, dtype, case, row))
    compiled.wait()
    for name, dtype, case, row in ready:
        with turn, jax.enable_x64(dtype == "float64"):
            times = [once(case.run)]
            while sum(times) < 0.3:
                times.append(once(case.run))
        rows[name, dtype] = [*row, milliseconds(np.median(times))]
        note([name, dtype, *rows[name, dtype]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    parser.add_argument("--dtype", nargs="+", default=["float32", "float64"])
    options = parser.parse_args()
    jobs = [(n, t) for n in CASES for t in options.dtype if any(s in n for s in options.only)]
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share a device.
    context, count = multiprocessing.get_context("spawn"), options.workers
    with context.Manager() as manager, context.Pool(count) as pool:
        shared = manager.Barrier(count), manager.Lock(), manager.dict()
        pool.starmap(measured, [(jobs[k::count], *shared) for k in range(count)], chunksize=1)
        rows = [[*job, *shared[2][job]] for job in jobs]
    print(jax.devices()[0].device_kind, end="; ")
    print_machine()
    print_table(["Problem", "dtype", "Status", "Error", "First call, s", "Then, ms"], rows)
    sys.exit(any(row[2] in ("WRONG GAP", "ERROR") for row in rows))


if __name__ == "__main__":
    main()
