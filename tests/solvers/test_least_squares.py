"""Least squares on few columns, whose gaps come from the Gram matrix where its rounding allows."""

import dataclasses
import itertools

import jax
import mpmath
import numpy as np
import pytest
from convex_reference import Fit
from helpers import slow
from linear_reference import random_weights

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.gram import GramGap
from mirror_polyak_jax.problems.linear.least_squares import LeastSquares
from mirror_polyak_jax.solvers.options import Options

# How far a point is from the optimum, and its witness from the point.
SHIFTS = [(0, 0), (1e-9, 0), (1e-3, 0), (1e-3, -1e-3), (0, 1e-9)]


def table(noise, n=93, d=6):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    b = A @ rng.normal(size=d) + noise * rng.normal(size=n) + 3
    return A * np.geomspace(0.1, 30, d) + np.arange(d), b


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float64", {"sample_weight": random_weights(93), "penalty_weight": np.arange(1.0, 7)}),
        slow("float64", {"lam": 2.0, "nonnegative": True, "intercept": False}),
        slow("float32", {}),
    ],
    indirect=["dtype"],
)
def test_cvxpy_refutes_no_gap_with_or_without_noise(dtype, options):
    """With no noise and a small ``l1``, the Gram matrix cannot prove the gap, and the rows must."""
    for noise, least in (1.0, 1e-2), (0.0, 1e-7 if dtype == np.float64 else 1e-2):
        fit = Fit("ridge", *table(noise), **{"lam": 0.0, "l1": 1.0, **options})
        l1s = float(fit.problem().l1_max) * np.geomspace(1, least, 4)
        path = mp.solve_path(fit.problem(), l1s=l1s)
        assert np.all(path.gap <= path.tolerance)
        for k, l1 in enumerate(l1s):
            point = jax.tree.map(lambda part, k=k: part[k], path)
            dataclasses.replace(fit, l1=l1).check(point, (noise, k))


@pytest.mark.parametrize("goal", [1e300, 0.0], ids=["gram", "rows"])
def test_the_gap_is_that_of_exact_arithmetic_or_a_little_more(goal):
    @jax.jit
    def certify(problem, x, witness):
        contract = Contract(Options(x.dtype, 0.0, goal, 0), x.dtype)
        return GramGap(LeastSquares.of(problem.prepare(moments=True)), contract).certify(x, witness)

    for noise, (shift, apart) in itertools.product((1.0, 1e-6), SHIFTS):
        A, b = table(noise)
        problem = mp.lasso(A, b, 1e-3, intercept=True)
        x = mp.solve(problem).x + shift
        answer, score = certify(problem, x, x + apart)
        answer = problem.to_user(answer)
        with mpmath.workdps(50):
            rows, targets, x, y = map(np.vectorize(mpmath.mpf), (A, b, x, answer.dual))
            value = ((rows @ x + float(answer.intercept) - targets) ** 2).sum() / 2
            value += 1e-3 * abs(x).sum()
            y -= y.mean()
            y *= min(1, 1e-3 / (abs(y @ rows).max() or 1))
            gap = float(value - (-y @ y / 2 - y @ targets))
        assert (1 - 1e-7) * gap - 1e-11 <= float(score.gap) <= 1.01 * gap + 1e-7
        assert score.value == pytest.approx(float(value), abs=float(score.noise), rel=1e-10)


@pytest.mark.parametrize(("noise", "reads"), [(1.0, False), (0.0, True)])
def test_the_rows_are_read_only_where_the_gram_matrix_proves_too_little(noise, reads, monkeypatch):
    calls, by_rows = [], GramGap._by_rows

    def counted(self, x, witness):
        jax.debug.callback(calls.append, x)
        return by_rows(self, x, witness)

    monkeypatch.setattr(GramGap, "_by_rows", counted)
    problem = mp.lasso(*table(noise, n=91 + reads), 1e-3, intercept=True)
    assert mp.solve(problem).success
    jax.effects_barrier()
    assert bool(calls) == reads


@pytest.mark.slow
def test_a_tiny_l1_on_dependent_columns_is_not_taken_for_rounding():
    """The steps then crawl along the null space, and each gains less than the tolerance."""
    rng = np.random.default_rng(0)
    A = np.hstack([np.eye(8)[rng.integers(8, size=500)] for _ in range(4)])
    fit = Fit("ridge", A, A @ rng.normal(size=32) + 5 * rng.normal(size=500), lam=0.0, l1=1e-5)
    fit.check(mp.solve(fit.problem()))


@pytest.mark.slow
def test_its_derivatives_are_those_of_single_solves():
    (A, b), l1s = table(1.0), np.array([30.0, 3.0])

    def path(b, l1s):
        return mp.solve_path(mp.lasso(A, b, 1.0, intercept=True), l1s=l1s).x

    found = jax.jit(jax.jacrev(path, (0, 1)))(b, l1s)
    for k, x in enumerate(np.asarray(path(b, l1s))):
        rows = (A - A.mean(0))[:, x != 0]
        expected = np.linalg.solve(rows.T @ rows, np.c_[rows.T, -np.sign(x[x != 0])])
        np.testing.assert_allclose(found[0][k][x != 0], expected[:, :-1], atol=1e-9)
        np.testing.assert_allclose(found[1][k][x != 0, k], expected[:, -1], atol=1e-9)
