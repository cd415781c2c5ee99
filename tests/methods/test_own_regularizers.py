"""A user's regulariser with a restricted domain or a kink, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_reference import row_losses
from helpers import slow
from linear_reference import hard_cases

import mirror_polyak_jax as mp


class Boxed(mp.regularizers.Regularizer):
    """Its domain does not hold 0."""

    def value(self, x):
        return jnp.where(jnp.all((x >= 0.1) & (x <= 0.5)), x @ x / 2, jnp.inf)

    def conjugate(self, w):
        x = jnp.clip(w, 0.1, 0.5)
        return x @ w - x @ x / 2

    def model(self, x):
        return cp.sum_squares(x) / 2, [x >= 0.1, x <= 0.5]


class Groups(mp.regularizers.Regularizer):
    def value(self, x):
        return x @ x / 2 + 8 * jnp.sum(jnp.linalg.norm(x.reshape(-1, 2), axis=1))

    def conjugate(self, w):
        return jnp.sum(jnp.maximum(jnp.linalg.norm(w.reshape(-1, 2), axis=1) - 8, 0) ** 2) / 2

    def model(self, x):
        return cp.sum_squares(x) / 2 + 8 * cp.sum(cp.norm(cp.vstack([x[::2], x[1::2]]), axis=0)), []


LOSSES = {"ridge": mp.losses.Squared, "logistic": mp.losses.Logistic, "huber": mp.losses.Huber}


def reference(kind, A, b, lam, regularizer):
    x, intercept = cp.Variable(A.shape[1]), cp.Variable()
    penalty, domain = regularizer.model(x)
    objective = cp.sum(row_losses(kind, A @ x + intercept, b)) + lam * penalty
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-11)
    return cp.Problem(cp.Minimize(objective), domain).solve(cp.CLARABEL, **tight), x.value


def solve(kind, A, b, lam, regularizer):
    problem = mp.fenchel(A, LOSSES[kind](b), lam, regularizer=regularizer, intercept=True)
    return mp.solve(problem, max_steps=500)


@pytest.mark.parametrize(
    ("kind", "regularizer"),
    [
        ("ridge", Boxed()),
        slow("logistic", Groups()),
        slow("ridge", Groups()),
        slow("huber", Boxed()),
    ],
)
def test_it_matches_cvxpy(kind, regularizer, dtype):
    _, A, b = next(hard_cases(kind, 60, 8))
    for lam in 1.0, 0.05:
        solution, (best, x) = (f(kind, A, b, lam, regularizer) for f in (solve, reference))
        assert solution.success, solution
        assert abs(solution.value - best) <= solution.gap + (1e-9 + 16 * np.finfo(dtype).eps) * best
        assert np.all(solution.x[abs(x) < 1e-7] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("regularizer", [Boxed(), Groups()])
def test_its_derivative_matches_differences_of_cvxpy(regularizer):
    _, A, b = next(hard_cases("ridge", 60, 8))
    slope = jax.jacfwd(lambda lam: solve("ridge", A, b, lam, regularizer).x)(4.0)
    ends = [reference("ridge", A, b, lam, regularizer)[1] for lam in (3.95, 4.05)]
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 0.1, atol=3e-4)
