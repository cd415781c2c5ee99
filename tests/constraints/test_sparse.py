"""The sparse Newton system, against SciPy and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from helpers import HAS_SPARSE_FACTORS, in_turn
from jax.experimental.sparse import BCOO
from jax.extend.core import jaxprs_in_params

import mirror_polyak_jax as mp
from mirror_polyak_jax.newton.elimination import plan
from mirror_polyak_jax.newton.ldl import decompose

N = 600
rng = np.random.default_rng(0)
Y, COSTS = np.sin(np.arange(N) / 40) + rng.normal(size=N) / 5, rng.uniform(1, 2, N)
D = sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N)
TAILS, HEADS = np.arange(N) // 2, (np.arange(N) // 2 + 1 + 2 * (np.arange(N) % 2)) % (N // 2)
INCIDENCE = sp.coo_array((np.repeat([1.0, -1], N), (np.r_[TAILS, HEADS], np.r_[:N, :N])))
SUPPLY = INCIDENCE @ rng.random(N)
POSITIVE = mp.Euclidean(constraint=mp.NonNegative())


def roughness(x):
    return jnp.sum((x - Y) ** 2) + 50 * jnp.sum(jnp.diff(x) ** 2)


def its_model(x):
    return cp.sum_squares(x - Y) + 50 * cp.sum_squares(cp.diff(x))


def balance(flow):
    return jax.ops.segment_sum(flow, TAILS, N // 2) - jax.ops.segment_sum(flow, HEADS, N // 2)


# The arguments of minimize, and the same problem for CVXPY.
CASES = {
    "a network": (
        {
            "fun": lambda x: COSTS @ x + jnp.sum(x**2),
            "mirror": POSITIVE,
            "constraints": mp.Constraint(balance, equal=SUPPLY),
        },
        lambda x: (COSTS @ x + cp.sum_squares(x), [x >= 0, INCIDENCE @ x == SUPPLY]),
    ),
    "no rows": (
        {"fun": roughness, "mirror": mp.Euclidean(constraint=mp.Box(-0.8, 0.8))},
        lambda x: (its_model(x), [cp.abs(x) <= 0.8]),
    ),
    "curved rows and a dense one": (
        {
            "fun": roughness,
            "constraints": [
                mp.Constraint(lambda x: x[1:] ** 2 + x[:-1] ** 2, upper=1.0),
                mp.Constraint(jnp.mean, equal=0.3),
            ],
        },
        lambda x: (its_model(x), [x[1:] ** 2 + x[:-1] ** 2 <= 1, cp.mean(x) == 0.3]),
    ),
    "a term of low rank": (
        {"fun": lambda x: roughness(x) + 90 * jax.nn.logsumexp(5 * x) + jnp.sum(x) ** 2},
        lambda x: (its_model(x) + 90 * cp.log_sum_exp(5 * x) + cp.sum(x) ** 2, []),
    ),
    "a row of low rank": (
        {"fun": roughness, "constraints": mp.Constraint(jax.nn.logsumexp, upper=6.0)},
        lambda x: (its_model(x), [cp.log_sum_exp(x) <= 6]),
    ),
    "a dense column": (
        {"fun": lambda x: roughness(x) + jnp.sum(jnp.exp(x[1:] - x[0]))},
        lambda x: (its_model(x) + cp.sum(cp.exp(x[1:] - x[0])), []),
    ),
    "a simplex and a matrix": (
        {
            "fun": roughness,
            "mirror": mp.Euclidean(constraint=mp.Simplex(100.0)),
            "constraints": mp.Constraint(D, lower=-0.01, upper=0.01),
        },
        lambda x: (its_model(x), [x >= 0, cp.sum(x) == 100, cp.abs(D @ x) <= 0.01]),
    ),
    "a stencil and an L1 term": (
        {
            "fun": lambda x: jnp.sum((jnp.convolve(x, np.array([1, 3.0, 1]), "same") - Y) ** 2),
            "penalty": mp.L1(2.0),
        },
        lambda x: (cp.sum_squares(cp.convolve([1, 3.0, 1], x)[1:-1] - Y) + 2 * cp.norm1(x), []),
    ),
}


def largest_array(jaxpr):
    """The checksum of all the data is left out."""
    sizes = (v.aval.size for eqn in jaxpr.eqns for v in eqn.outvars if v.aval.dtype != "uint32")
    inner = (largest_array(j) for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))
    return max([0, *sizes, *inner])


@in_turn("name", cases=list(CASES), fast=1)
def test_functions_with_sparse_derivatives(name, dtype):
    (arguments, model), x = CASES[name], cp.Variable(N)
    arguments = arguments | {"x0": np.ones(N, dtype) / 6}
    assert ("sparse factorisation" in str(mp.analyze(**arguments))) == HAS_SPARSE_FACTORS
    found, (objective, rules) = mp.minimize(**arguments), model(x)
    right = cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL)
    assert found.converged and found.steps <= 40
    assert found.value == pytest.approx(right, rel=1e-7 if dtype == "float64" else 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 200), (300, 0), (40, 30), (1, 1)])
def test_the_factor_solves_a_quasi_definite_system(shape):
    (n, m), rng = shape, np.random.default_rng(1)
    B, F = (sp.random_array((k, n), density=min(3 / n, 1), rng=rng) for k in (m, n))
    K = sp.block_array([[F.T @ F + sp.eye_array(n), B.T], [B, -sp.eye_array(m)]])
    lower, rhs = sp.tril(K).tocoo(), rng.normal(size=n + m)
    order = jax.device_put(plan(*lower.coords, n + m, n, np.inf))
    assert order.columns.items.size <= (n + m) ** 2 / (4 if n == 300 else 1)

    @jax.jit
    def solve(entries):
        factor, is_definite = decompose(order, entries)
        return factor.solve(order, jnp.asarray(rhs)), is_definite

    x, is_definite = solve(lower.data)
    np.testing.assert_allclose(K @ x, rhs, atol=1e-10)
    assert is_definite and not solve(np.where(lower.row == n - 1, -1, 1) * lower.data)[1]


@pytest.mark.slow
def test_new_values_under_vmap_and_grad_with_no_square_array(dtype):
    """With equalities alone, the solution and its derivative are those of a linear system."""
    P, pattern = 50 * D.T @ D + sp.eye_array(N), BCOO.from_scipy_sparse(D.tocsr()[::2])

    def solve(entries, q):
        A = BCOO((entries, pattern.indices), shape=pattern.shape)
        return mp.solve(mp.quadratic_program(P.astype(dtype), q, A, 0.1, 0.1))

    def loss(q, entries):
        return Y @ (found := solve(entries, q)).x, found

    entries = (pattern.data * rng.uniform(1, 2, (3, pattern.nse))).astype(dtype)
    traced = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0))).trace(COSTS, entries)
    assert largest_array(traced.jaxpr) < N * N / 4 or not HAS_SPARSE_FACTORS
    slopes, found = traced.lower().compile()(COSTS, entries)
    assert found.success.all()
    for k, own in enumerate(np.asarray(entries)):
        A = sp.coo_array((own, tuple(np.asarray(pattern.indices).T)), pattern.shape)
        kkt = scipy.sparse.linalg.splu(sp.block_array([[P, A.T], [A, None]]).tocsc())
        right = [kkt.solve(np.r_[-a, np.full(N // 2, b)])[:N] for a, b in ((COSTS, 0.1), (Y, 0))]
        np.testing.assert_allclose([found.x[k], slopes[k]], right, atol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
def test_a_stiff_chain_with_no_rows_is_differentiated_and_exported():
    def smooth(y):
        return mp.minimize(
            lambda x: jnp.sum((x - y) ** 2) + 1e7 * jnp.sum(jnp.diff(x, 2) ** 2), y
        ).x

    second = D.tocsr()[:-1, :-1] @ D
    right = scipy.sparse.linalg.spsolve((sp.eye_array(N) + 1e7 * second.T @ second).tocsc(), Y)
    exported = jax.export.export(jax.jit(jax.grad(lambda y: Y @ smooth(y))))(COSTS)
    np.testing.assert_allclose(
        jax.export.deserialize(exported.serialize()).call(COSTS), right, atol=1e-6
    )


@pytest.mark.slow
def test_curvature_and_conflicts_are_judged_and_nothing_compiles_again():
    def solve(shift, side):
        P = (D.T @ D + sp.diags_array(np.full(N, shift))).tocsr()
        return mp.solve(
            mp.quadratic_program(P, Y, sp.vstack([D, D]), np.repeat([0, -9], N - 1), side)
        )

    assert solve(1.0, 1.0).success
    with jax.no_tracing(), pytest.warns(mp.ConvergenceWarning, match="mp.analyze"):
        assert solve(-0.01, 1.0).status == mp.Status.NOT_CONVEX
    with jax.no_tracing(), pytest.warns(mp.ConvergenceWarning):
        assert solve(1.0, np.repeat([1, -1], N - 1)).status == mp.Status.INFEASIBLE


def test_a_traced_pattern_is_dense():
    def report(picks):
        rule = mp.Constraint(lambda x: x[picks] - x, upper=1.0)
        reports.append(str(mp.analyze(roughness, Y, constraints=rule)))

    reports = []
    report(TAILS), jax.jit(report)(TAILS)
    assert ("sparse" in reports[0]) == HAS_SPARSE_FACTORS and "dense" in reports[1]


@pytest.mark.slow
def test_broadcasts_and_mutable_arrays_are_not_misread():
    def fun(x):
        spread = (x[:, None] * np.ones((1, 2))).ravel() - (x[None] * np.ones((2, 1))).ravel()
        return spread @ spread + x @ x / 100 - x[0]

    found = mp.minimize(fun, np.zeros(3), constraints=mp.Constraint(np.ones(3), upper=1e3))
    np.testing.assert_allclose(jax.hessian(fun)(found.x) @ found.x, [1, 0, 0], atol=1e-9)

    def square(x):
        total = jax.new_ref(jnp.zeros(()))
        for k in range(2):  # JAX 0.10 cannot differentiate this twice in reverse.
            total[...] += x[k] ** 2
        return total[...]

    box, disc = mp.Euclidean(constraint=mp.Box(-5.0, 5.0)), mp.Constraint(square, upper=1.0)
    found = mp.minimize(lambda x: -x[0] - 2 * x[1], np.zeros(2), mirror=box, constraints=disc)
    assert found.success and found.value == pytest.approx(-(5**0.5))
