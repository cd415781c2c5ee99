"""Derivatives through a user's own functions, what they close over, and when there are none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivative_references import assert_close
from helpers import quick_jit as jit

import mirror_polyak_jax as mp

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((8, 3)), RNG.standard_normal(8)


def least_squares(A, b):
    x = np.linalg.lstsq(A, b)[0]
    return x, np.sum((A @ x - b) ** 2) / 2


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


class Mismatch(eqx.Module):
    """Zero where ``exp(x) = target[order] * factor``."""

    target: jax.Array
    order: jax.Array

    def __call__(self, x, factor, name, function):
        assert name == "exp"
        target = self.target[self.order] * factor
        return jnp.sum(function(x) - target * (1 + x - jnp.log(target))), {"sum": x.sum() * factor}


def test_modules_closures_args_and_aux():
    order = np.array([2, 0, 1])

    def outputs(target, factor, start, f_min):
        fun, args = Mismatch(target, order), (factor, "exp", jnp.exp)
        solution = mp.minimize(fun, start, args, f_min=f_min, has_aux=True)
        return solution.x, solution.aux["sum"], solution.x_last

    def formula(target, factor, start, f_min):
        x = jnp.log(target[order] * factor)
        return x, x.sum() * factor, x

    def jacobians(function):
        # Reverse mode outside of vmap and jit, with a vmap tracer closed over.
        batched = jax.vmap(jax.jit(function), (0, None, None, None))
        return jit(jax.jacrev(batched, (0, 1, 2, 3)))(np.exp(A[:2]), 2.0, np.zeros(3), 0.0)

    found = jacobians(outputs)
    assert_close(found, jacobians(formula))
    assert not any(np.any(output[2:3]) or np.any(output[3]) for output in found)


@pytest.mark.parametrize(
    "second", [jax.hessian, pytest.param(lambda f: jax.jacrev(jax.jacrev(f)), marks=slow)]
)
def test_second_derivatives_of_the_point_and_the_value(second):
    def outputs(t):
        fun = lambda x: jnp.sum(jnp.exp(x) - t * x)  # noqa: E731
        solution = mp.minimize(fun, jnp.zeros(2), f_min=formula(t)[1])
        return solution.x, solution.value

    def formula(t):
        return jnp.log(t), jnp.sum(t - t * jnp.log(t))

    t = np.array([0.5, 4.0])
    assert_close(jit(second(outputs))(t), jit(second(formula))(t))


def test_lifted_problem():
    def f(x, lam):
        return squares(x, A, B) + lam * x @ x / 2

    def q(y, lam):
        return y @ y / 2 + y @ B + jnp.sum((y @ A) ** 2) / (2 * lam)

    def outputs(lam):
        solution = mp.solve(mp.lift(f, q, jnp.zeros(3), jnp.zeros(8), args=(lam,)))
        return solution.x, solution.dual, solution.value

    hessian = A.T @ A + 2 * np.eye(3)
    x = np.linalg.solve(hessian, A.T @ B)
    dx = -np.linalg.solve(hessian, x)
    assert_close(jit(jax.jacrev(outputs))(2.0), (dx, A @ dx, x @ x / 2))


@slow
def test_function_with_a_custom_vjp():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (2 * x * cotangent,))

    def solve(b):
        fun = lambda x: jnp.sum(square(A @ x - b)) / 2  # noqa: E731
        return mp.minimize(fun, jnp.zeros(3), f_min=least_squares(A, B)[1]).x

    assert_close(jit(jax.jacrev(solve))(B), np.linalg.pinv(A))


def fit(b, A, f_min, max_steps=10_000):
    solution = mp.minimize(squares, jnp.zeros(A.shape[1]), (A, b), f_min=f_min, max_steps=max_steps)
    return solution.x, solution.value


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_trouble_gives_nan(mode, dtype):
    jacobian = jit(mode(fit))
    tolerance = 1e-7 if dtype == np.float64 else 1e-3
    x, f_min = least_squares(A, B)
    assert_close(jacobian(B, A, f_min, 10_000), (np.linalg.pinv(A), B - A @ x), tolerance)

    # Out of steps, and a "success" at an f_min that is not the minimum.
    for failed in (jacobian(B, A, f_min, 1), jacobian(B, A, 1.05 * f_min, 10_000)):
        assert all(np.isnan(part).all() for part in failed)

    rng = np.random.default_rng(1)
    for mix in [[0, 0], [1, 0], *rng.standard_normal((30, 2))]:
        singular = np.c_[A[:, :2], A[:, :2] @ mix]
        x, f_min = least_squares(singular, B)
        of_x, of_value = jacobian(B, singular, f_min, 10_000)
        assert np.isnan(of_x).all()
        assert_close(of_value, B - singular @ x, tolerance)


@slow
def test_many_unknowns_singular_or_not():
    rng = np.random.default_rng(0)
    regular, b = rng.standard_normal((900, 520)), rng.standard_normal(900)
    singular = np.c_[regular[:, 1:], regular[:, 1] - 0.3 * regular[:, 2]]
    derivative = jit(lambda A, f_min: jax.jvp(lambda b: fit(b, A, f_min), (b,), (b,))[1])
    x, f_min = least_squares(regular, b)
    assert_close(derivative(regular, f_min), (x, 2 * f_min), 1e-6)
    f_min = least_squares(singular, b)[1]
    of_x, of_value = derivative(singular, f_min)
    assert np.isnan(of_x).all()
    assert_close(of_value, 2 * f_min, 1e-6)


def test_a_kink_gives_nan():
    def outputs(t, curvature):
        def fun(x):
            return jnp.sum(jnp.abs(x - t) + curvature * x**2 / 2)

        solution = mp.minimize(fun, jnp.ones(2), f_min=curvature * (t @ t) / 2)
        return (solution.x, solution.value), solution.success

    jacobian = jit(jax.jacrev(outputs, has_aux=True))
    for curvature in (0.0, 1.0):
        parts, success = jacobian(np.array([0.3, -0.2]), curvature)
        assert success and all(np.isnan(part).all() for part in parts)


def test_a_failure_is_not_hidden_by_bounds_and_can_be_masked():
    mirror = mp.Euclidean(constraint=mp.Box(0.0, 1.0))

    def total(t, mask):
        def solve(max_steps):
            fun = lambda x: (x - t) ** 2  # noqa: E731
            return mp.minimize(fun, 1.0, mirror=mirror, f_min=0.0, max_steps=max_steps)

        solutions = jax.vmap(solve)(jnp.array([0, 100]))
        return jnp.sum(jnp.where(solutions.success | ~mask, solutions.x, 0))

    gradient = jit(jax.grad(total))
    assert np.isnan(gradient(0.4, False))
    assert gradient(0.4, True) == pytest.approx(1)


@slow
def test_methods_that_certify_nothing_give_nan():
    def solve(lam):
        problem = mp.ridge(A, B, lam, intercept=True)
        solution = mp.solve(problem, method=mp.Level(1.0, 1.0), max_steps=5)
        return solution.x, solution.intercept, solution.value

    assert all(np.isnan(part).all() for part in jit(jax.jacrev(solve))(1.0))


def test_new_closures_and_new_values_reuse_the_solver(caplog):
    settings = {}

    def objective(target):
        def fun(x, weight):
            shortfall = jax.nn.relu(target + settings["shift"] - x)
            return weight * jnp.sum(shortfall**2 + jax.nn.relu(x - target - settings["shift"]) ** 2)

        return fun

    def compiles(fun, target, shift, weight):
        settings["shift"] = np.full(3, shift)
        caplog.clear()
        with jax.log_compiles():
            solution = mp.minimize(fun, np.zeros(3), (weight,), f_min=0.0)
        np.testing.assert_allclose(solution.x, target + shift, atol=1e-2)
        return any("Compiling" in message for message in caplog.messages)

    first = objective(A[0])
    assert compiles(first, A[0], 0.0, 1.0)
    assert not compiles(first, A[0], 5.0, 2.0)
    assert not compiles(objective(A[1]), A[1], 1.0, 3.0)


def test_different_functions_never_share_a_solver():
    def structure(fun):
        return jax.tree.structure(mp.lift(fun, jnp.sum, np.ones(3), np.ones(3)))

    def with_rule(data):
        inner = jax.custom_jvp(lambda x: x @ data)
        inner.defjvp(lambda x, t: (x[0] @ data, t[0] @ data))
        return inner

    def looped(factor):
        return lambda x: jax.lax.fori_loop(0, 3, lambda k, total: total * factor + x[k], 0.0)

    funs = [
        *(lambda x, p=p: jnp.sum(x**p) for p in (2, 4, 2.5, 3.5)),
        *(lambda x, k=k: x[k] - x[1 - k] for k in (0, 1)),
        *(jax.jit(lambda x, a=a: a @ x) for a in A[:2]),
        *map(with_rule, A[:2]),
        *map(looped, (1.0, 2.0)),
    ]
    structures = [structure(fun) for fun in funs]
    assert all(structures.count(one) == 1 for one in structures)
    assert structure(looped(2.0)) == structures[-1]


def test_closed_over_arrays_are_leaves():
    data = jnp.asarray(A)
    problem = mp.lift(lambda x: squares(x, data, B), jnp.sum, np.ones(3), np.ones(1))
    doubled = jax.tree.map(lambda a: 2 * a if np.shape(a) in (A.shape, B.shape) else a, problem)
    point = np.ones(3), np.zeros(1)
    assert doubled.gap(point) == pytest.approx(2 * np.sum((A @ point[0] - B) ** 2))
