"""Paths on tall least squares, whose gaps come from the Gram matrix where its rounding allows."""

import dataclasses

import jax
import mpmath
import numpy as np
import pytest
from convex_reference import Fit
from helpers import slow
from linear_reference import random_weights

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates.gram import GramGap
from mirror_polyak_jax.methods.linear.proximal_newton import tuning


@pytest.fixture(autouse=True)
def small_tables_count_as_large(monkeypatch):
    monkeypatch.setattr(tuning, "LARGE", 0)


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


@pytest.mark.parametrize("noise", [1.0, 1e-6])
def test_the_gap_is_at_least_that_of_exact_arithmetic(noise):
    A, b = table(noise)
    problem = mp.lasso(A, b, 1e-3, intercept=True)
    certificate, best = GramGap(problem, problem.gram), mp.solve(problem).x
    for shift in 0, 1e-9, 1e-3:
        proof = certificate.certify(best + shift, problem.penalty)
        with mpmath.workdps(50):
            exact = np.vectorize(mpmath.mpf)
            rows, x = exact(A) - exact(A).mean(0), exact(np.asarray(proof.answer.x))
            y = rows @ x - (exact(b) - exact(b).mean())
            y *= min(1, 1e-3 / abs(y @ rows).max())
            assert float(proof.value) - (-y @ y / 2 - y @ exact(b)) <= float(proof.gap)
        assert shift > 0 or proof.gap < 1e-6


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
