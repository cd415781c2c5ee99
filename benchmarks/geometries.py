"""Gradient calls and time to a fixed accuracy, against other first-order Bregman methods.

    python benchmarks/geometries.py

Mirror Polyak is given the optimal value and stops by itself. The peers are not given it: each is
run once to find the first iteration that is accurate enough, and is then timed for exactly that
many. A peer with options runs with the best of those tried, and the search is not counted.
"""

import functools
import time
import warnings
from typing import NamedTuple

import accbpg
import jax
import jax.numpy as jnp
import numpy as np
import timing

import mirror_polyak_jax as mp

with warnings.catch_warnings(action="ignore"):
    import jaxopt

jax.config.update("jax_enable_x64", True)

MOST = 10_000


class Task(NamedTuple):
    title: str
    fun: object
    data: tuple
    x0: np.ndarray
    f_min: float
    tolerance: float
    constraint: object
    accbpg_problem: tuple
    multiplicative: tuple


class Entry(NamedTuple):
    """``calls`` is None if the method never got there; ``run`` returns its last point."""

    name: str
    calls: int | None
    run: object = None


def leverages(x, H):
    """The loss of a design, and minus its gradient."""
    factor = jnp.linalg.cholesky((H * x) @ H.T)
    whitened = jax.scipy.linalg.solve_triangular(factor, H, lower=True)
    return -2 * jnp.sum(jnp.log(jnp.diagonal(factor))), jnp.sum(whitened**2, axis=0)


@jax.custom_jvp
def design_loss(x, H):
    """With the closed-form gradient that accbpg also uses. All JAX contenders get it."""
    return leverages(x, H)[0]


@design_loss.defjvp
def _(primals, tangents):
    value, scores = leverages(*primals)
    return value, -scores @ tangents[0]


def poisson_loss(x, A, b):
    mean = A @ x
    return jnp.sum(b * jnp.log(b / mean) + mean - b)


def design_task():
    problem = accbpg.D_opt_design(80, 200, randseed=10)
    H, x0 = jnp.asarray(problem[0].H), problem[3]

    def update(x, H):
        return x * leverages(x, H)[1] / len(H)

    # The largest leverage bounds the distance from the optimal value (Kiefer and Wolfowitz).
    x = iterate(update, 1500, x0, (H,))
    value, scores = leverages(x, H)
    assert scores.max() - len(H) < 1e-6
    title = "D-optimal design, 80 x 200, to 1e-4"
    rule = "multiplicative algorithm", update
    return Task(title, design_loss, (H,), x0, float(value), 1e-4, mp.Simplex(), problem, rule)


def poisson_task(sparse):
    rng = np.random.default_rng(0)
    A = rng.random((200, 100))
    A /= A.sum(axis=0)
    x = rng.random(100) / 100
    b = A @ (10 * np.maximum(x - x.mean(), 0) if sparse else x)
    x0 = np.full(100, 0.01)
    problem = accbpg.PoissonRegression(A, b), accbpg.BurgEntropy(), b.sum(), x0

    def update(x, A, b):
        return x * ((b / (A @ x)) @ A)  # The columns of A sum to 1.

    kind, tolerance = ("half of the signal zero", 1e-6) if sparse else ("positive signal", 1e-8)
    title = f"Noiseless Poisson, 200 x 100, {kind}, to {tolerance:g}"
    data = jnp.asarray(A), jnp.asarray(b)
    return Task(title, poisson_loss, data, x0, 0.0, tolerance, None, problem, ("MLEM", update))


@functools.partial(jax.jit, static_argnums=0)
def iterate(update, count, x0, data):
    return jax.lax.fori_loop(0, count, lambda _, x: update(x, *data), x0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def steps_needed(update, fun, x0, data, extra, goal, most):
    """The first iteration whose value is at most ``goal``, and more than ``most`` if none is."""

    def advance(carry):
        x = update(carry[1], *data, *extra)
        return carry[0] + 1, x, fun(x, *data)

    start = 0, x0, fun(x0, *data)
    count, _, value = jax.lax.while_loop(lambda c: (c[2] > goal) & (c[0] < most), advance, start)
    return jnp.where(value <= goal, count, most + 1)


def ours(task, kind):
    @jax.jit
    def solve(x0, data):
        mirror = kind(constraint=task.constraint)
        options = {"f_min": task.f_min, "atol": task.tolerance, "rtol": 0, "max_steps": MOST}
        solution = mp.minimize(
            task.fun, x0, data, mirror=mirror, method=mp.MirrorPolyak(), **options
        )
        return solution.x, solution.steps, solution.success

    x0 = jnp.asarray(task.x0)
    _, steps, success = solve(x0, task.data)
    calls = int(steps) + 1 if success else None
    return Entry(f"mirror Polyak, {kind.__name__}", calls, lambda: solve(x0, task.data)[0])


def multiplicative(task):
    name, update = task.multiplicative
    x0, goal = jnp.asarray(task.x0), task.f_min + task.tolerance
    count = int(steps_needed(update, task.fun, x0, task.data, (), goal, 10 * MOST))
    calls = count if count <= 10 * MOST else None
    return Entry(f"{name} (jitted)", calls, lambda: iterate(update, count, x0, task.data))


def mirror_descent(task):
    """JAXopt with the entropy map, and the best constant step on a grid of ratio 2 ** (1 / 4)."""
    back = jnp.exp if task.constraint is None else jax.nn.softmax
    projection = jaxopt.MirrorDescent.make_projection_grad(lambda u, _: back(u), jnp.log)

    def update(x, *arguments):
        *data, stepsize = arguments
        return projection(x, jax.grad(task.fun)(x, *data), stepsize, None)

    x0, goal = jnp.asarray(task.x0), task.f_min + task.tolerance
    count, best = 2 * MOST, None
    # The grid is around the step that matches the multiplicative rule to first order.
    natural = 1 if task.constraint is None else 1 / len(task.data[0])
    for stepsize in natural * 2.0 ** np.array([1, *np.arange(-0.5, 3.1, 0.25)]):
        needed = int(steps_needed(update, task.fun, x0, task.data, (stepsize,), goal, count))
        if needed <= count:
            count, best = needed, stepsize
    if best is None:
        return Entry("JAXopt MirrorDescent", None)
    solver = jaxopt.MirrorDescent(task.fun, projection, best, maxiter=count, tol=0)
    run = jax.jit(lambda x0, data: solver.run(x0, None, *data).params)
    return Entry(f"JAXopt MirrorDescent, step {best:.3g}", count, lambda: run(x0, task.data))


class Counted:
    """An accbpg objective that stops the run at the first accurate value that it is asked for."""

    class Done(Exception):
        pass

    def __init__(self, f, goal, most):
        self.f, self.goal, self.most, self.calls = f, goal, most, 0

    def __call__(self, x):
        value = self.f(x)
        if value <= self.goal:
            raise self.Done(x)
        return value

    def func_grad(self, x):
        self.calls += 1
        if self.calls > self.most:
            raise self.Done(None)
        return self.f.func_grad(x)


def bregman_gradient(task, name, variants):
    f, burg, L, x0 = task.accbpg_problem
    entropy = accbpg.ShannonEntropy() if task.constraint is None else accbpg.ShannonEntropySimplex()

    def run(h, options, most):
        counted = Counted(f, task.f_min + task.tolerance, most)
        try:
            with np.errstate(all="ignore"):
                getattr(accbpg, name)(
                    counted, h, L, x0, maxitrs=MOST, epsilon=0, verbose=False, **options
                )
        except Counted.Done as done:
            return done.args[0], counted.calls
        except AssertionError:  # Its line search stepped out of the domain.
            pass
        return None, None

    for label, h in (("Burg", burg), ("Entropy", entropy)):
        best = Entry(f"accbpg {name}{list(variants)[-1]}, {label}", None)
        for suffix, options in variants.items():
            x, calls = run(h, options, best.calls or MOST)
            if x is not None:
                again = functools.partial(run, h, options, calls)
                best = Entry(f"accbpg {name}{suffix}, {label}", calls, lambda go=again: go()[0])
        yield best


def compare(task):
    restarts = {" with restarts": {"gamma": 2, "restart": True}, "": {"gamma": 2}}
    entries = [
        ours(task, mp.Entropy),
        ours(task, mp.Burg),
        *bregman_gradient(task, "BPG", {" with line search": {}}),
        *bregman_gradient(task, "ABPG_gain", restarts),
        mirror_descent(task),
        multiplicative(task),
    ]
    runs = {entry.name: entry.run for entry in entries if entry.calls}
    seconds = {}
    for name, run in runs.items():
        start = time.perf_counter()
        x = jax.block_until_ready(run())
        seconds[name] = time.perf_counter() - start
        assert task.fun(x, *task.data) - task.f_min <= 1.001 * task.tolerance, name
    # accbpg compiles nothing, so one of its long runs is a fair sample.
    short = {n: run for n, run in runs.items() if seconds[n] < 0.5 or "accbpg" not in n}
    seconds |= timing.interleaved(short)
    print(f"{task.title}\n")
    timing.print_table(
        ["method", "gradient calls", "ms"],
        [
            (name, f"{calls:,}", f"{1e3 * seconds[name]:.1f}")
            if calls
            else (name, f"not reached in {MOST:,}", "")
            for name, calls, _ in entries
        ],
    )


if __name__ == "__main__":
    timing.print_machine("accbpg", "jaxopt")
    compare(design_task())
    compare(poisson_task(sparse=False))
    compare(poisson_task(sparse=True))
