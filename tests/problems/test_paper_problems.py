"""The paper's iteration on the paper's two problems."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from helpers import DATA, needs_data, standardise
from linear_reference import Model, hard_cases
from sklearn.datasets import load_svmlight_file

import mirror_polyak_jax as mp

REFERENCE = DATA.parent / "reference.json"


def load(name):
    if name == "a1a":
        A, b = load_svmlight_file(str(DATA / name))
        return standardise(A.toarray()), b
    table = pd.read_csv(DATA / "abalone.csv", header=None)
    table[0] = table[0].map({"M": 1, "F": 2, "I": 3})
    values = table.to_numpy(float)
    return standardise(values[:, :-1]), values[:, -1]


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs reference.json beside the data folder")
@pytest.mark.parametrize("name", ["abalone", "a1a"])
def test_matches_the_reference_run(name):
    reference = json.loads(REFERENCE.read_text())[name]
    problem = getattr(mp, reference["problem"])(*load(name), 1.0)
    solution = mp.solve(problem, method=mp.MirrorPolyak(), history=True)
    np.testing.assert_allclose(solution.history.gap[:8], reference["gaps"], rtol=1e-8)
    np.testing.assert_allclose(solution.history.stepsize[:8], reference["stepsizes"], rtol=1e-8)
    assert solution.gap <= 1e-8 * solution.value
    assert -1e-12 <= (solution.value - reference["f_star"]) / solution.value <= 1e-8
    assert solution.steps <= 1.5 * reference["steps_to_relative_gap_1e_8"]


@needs_data
@pytest.mark.parametrize(("name", "kind"), [("abalone", "ridge"), ("a1a", "logistic")])
def test_float32_defaults_succeed_within_their_gap(name, kind, float32):
    A, b = load(name)
    solution = mp.solve(getattr(mp, kind)(A, b, 1.0), method=mp.MirrorPolyak())
    assert solution.success and solution.x.dtype == jnp.float32
    Model(kind, A, b, 1.0).check(solution)


def papers_logistic_run(A, b, lam, steps):
    """The paper's formulas as printed, in its variables p = -b y."""
    B = -b[:, None] * A
    x, logits, run = np.zeros(A.shape[1]), np.zeros(len(b)), []
    for _ in range(steps):
        p = scipy.special.expit(logits)
        f = np.logaddexp(0, B @ x).sum() + lam * x @ x / 2
        q = np.sum(p * np.log(p) + (1 - p) * np.log1p(-p)) + np.sum((B.T @ p) ** 2) / (2 * lam)
        gx, gp = B.T @ scipy.special.expit(B @ x) + lam * x, logits + B @ (B.T @ p) / lam

        def psi(a, gx=gx, gp=gp, p=p, logits=logits, gap=f + q):
            return a * gx @ gx + gp @ (p - scipy.special.expit(logits - a * lam * gp)) - gap

        a = scipy.optimize.brentq(psi, 0, (f + q) / (gx @ gx), xtol=1e-18)
        run.append((f + q, a))
        x, logits = x - a * gx, logits - a * lam * gp
    return np.transpose(run)


@pytest.mark.parametrize("lam", [0.05, 7.0])
def test_uses_the_papers_geometry_for_any_lam(lam):
    _, A, b = next(hard_cases("logistic", 60, 8))
    history = mp.solve(mp.logistic(A, b, lam), method=mp.MirrorPolyak(), history=True).history
    gaps, stepsizes = papers_logistic_run(A, b, lam, 6)
    np.testing.assert_allclose(history.gap[:6], gaps, rtol=1e-9)
    np.testing.assert_allclose(history.stepsize[:6], stepsizes, rtol=1e-9)


@pytest.mark.parametrize("lam", [0.05, 7.0])
def test_the_lifting_has_the_condition_number_of_the_primal(lam):
    """Its divergence lies between ``lam`` and ``L`` times that of the problem's own geometry."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 4)), rng.choice([-1.0, 1.0], 30)
    problem, L = mp.logistic(A, b, lam), lam + np.linalg.norm(A, 2) ** 2 / 4

    def ratio(old, new):
        value, slope = jax.jvp(problem.gap, (old,), (jax.tree.map(jnp.subtract, new, old),))
        parts = zip(problem.mirror, new, old, strict=True)
        return (problem.gap(new) - value - slope) / sum(m.divergence(u, v) for m, u, v in parts)

    points = [(rng.normal(size=(50, 4)), -b * rng.uniform(0.05, 0.95, (50, 30))) for _ in range(2)]
    ratios = jax.jit(jax.vmap(ratio))(*points)
    assert lam <= ratios.min() and ratios.max() <= L


def logistic_primal(x, B):
    return jnp.sum(jax.nn.softplus(B @ x)) + x @ x / 2


def logistic_dual(p, B):
    return jnp.sum(p * jnp.log(p) + (1 - p) * jnp.log1p(-p)) + jnp.sum((p @ B) ** 2) / 2


def test_a_users_own_lifting_follows_the_paper_and_allows_for_rounding(dtype):
    _, A, b = next(hard_cases("logistic", 60, 8))
    problem = mp.lift(
        *(logistic_primal, logistic_dual, np.zeros(8), np.full(60, 0.5)),
        mirror=(mp.Euclidean(), mp.BinaryEntropy()),
        args=(-b[:, None] * A,),
    )
    solution = mp.solve(problem, history=True)
    np.testing.assert_allclose(solution.history.gap[:4], papers_logistic_run(A, b, 1, 4)[0], 1e-4)
    assert solution.success
    Model("logistic", A, b, 1.0).check(solution)
    assert mp.solve(problem, warm_start=solution, history=True).steps <= 1

    with pytest.warns(mp.ConvergenceWarning, match="precision ran out"):
        floored = mp.solve(problem, rtol=1e-20, history=True)
    assert floored.status == mp.Status.PRECISION_LIMIT
    assert floored.gap >= np.finfo(dtype).eps * floored.value


def test_a_wrong_dual_is_reported():
    problem = mp.lift(lambda x: x**2, lambda y: y**2 - 5, 1.0, 1.0)
    with pytest.warns(mp.ConvergenceWarning, match="check q"):
        solution = mp.solve(problem)
    assert solution.status == mp.Status.F_MIN_TOO_HIGH and solution.gap == np.inf


def test_a_lifting_whose_optimum_is_zero_succeeds():
    problem = mp.lift(lambda x: jnp.sum(x**4 + x**2), lambda y: y**2, np.ones(2), 1.0)
    assert mp.solve(problem).value < 1e-7


def test_a_far_start_does_not_pass_off_a_small_optimum_as_zero(dtype):
    problem = mp.lift(lambda x: (x - 1) ** 2 + 5, lambda y: 3 * y**2 - 5, 1e4, -1e4)
    assert mp.solve(problem).value == pytest.approx(5, rel=1e-4)
