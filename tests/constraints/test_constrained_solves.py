"""Every kind of set, term and row, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from constrained_cases import CASES, ROWS, A, G, b, loss, rows, squares
from helpers import in_turn
from jax.scipy.special import xlogy

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint


@pytest.mark.slow
@in_turn("name", cases=[*CASES, "portfolio", "linear programme"], fast=2)
def test_the_answer_is_cvxpys(name, dtype):
    case, accuracy = CASES[name], 1e-8 if dtype == "float64" else 1e-5
    value, x, multipliers = case.reference()
    solution = case.solve()
    assert solution.converged and solution.x.dtype == dtype
    # On an open side a proof needs slopes that stand clear of their rounding.
    assert (
        solution.success or not case.is_proved or (name, dtype) == ("linear programme", "float32")
    )
    assert solution.violation <= accuracy
    assert solution.value - value <= solution.gap + 1e-8 * abs(value)
    assert solution.value == pytest.approx(value, rel=10 * accuracy)
    np.testing.assert_allclose(solution.x, x, atol=10 * accuracy**0.5 * np.abs(x).max())
    if dtype == "float64" and name in ("lasso in a box", "linear programme"):
        assert np.array_equal(solution.x == 0, np.abs(x) < 1e-7) and np.any(solution.x == 0)
    for ours, theirs, rule in zip(solution.multipliers, multipliers, case.constraints, strict=True):
        np.testing.assert_allclose(
            np.abs(ours), theirs, atol=20 * accuracy**0.5 * (1 + theirs.max())
        )
        assert np.all(ours >= 0) or np.isfinite(rule.lower).all()
        assert np.all(ours <= 0) or np.isfinite(rule.upper).all()


@pytest.mark.slow
def test_pytrees_of_variables_maps_and_constraints():
    solution = mp.minimize(
        lambda p, target: jnp.sum((A[:, :8] @ p["w"].ravel() + p["c"] - target) ** 2),
        {"w": np.full((2, 4), 0.125), "c": 0.0},
        (b,),
        mirror={"w": mp.Entropy(), "c": mp.Euclidean()},
        constraints={
            "rows": (Constraint(lambda p: p["w"].sum(1, keepdims=True), upper=[[0.2], [9.0]]),),
            "joint": Constraint(np.r_[2.0, np.ones(8)], equal=1.0),  # "c" is the first leaf.
        },
    )
    w, c = cp.Variable(8, nonneg=True), cp.Variable()
    rules = [cp.sum(w[:4]) <= 0.2, 2 * c + cp.sum(w) == 1]
    value = cp.Problem(cp.Minimize(cp.sum_squares(A[:, :8] @ w + c - b)), rules).solve()
    assert solution.converged and solution.value == pytest.approx(value, rel=1e-6)
    assert jax.tree.map(np.shape, solution.multipliers) == {"rows": ((2, 1),), "joint": ()}
    assert solution.multipliers["joint"] == pytest.approx(rules[1].dual_value, rel=1e-3)


@pytest.mark.slow
def test_a_map_with_its_own_projection():
    class Ball(mp.Euclidean):
        def project(self, x):
            return x / jnp.maximum(jnp.linalg.norm(x) / 0.5, 1)

    mirror = Ball(constraint=mp.L2Ball(0.5))
    solution = mp.minimize(squares, np.zeros(9), mirror=mirror, constraints=ROWS, rtol=1e-6)
    assert solution.value == pytest.approx(CASES["L2 ball"].reference()[0], rel=1e-5)


@pytest.mark.slow
def test_a_known_optimal_value_is_one_more_bound():
    value = CASES["logistic"].reference()[0]
    assert CASES["logistic"].solve(f_min=value, rtol=1e-7).status == mp.Status.SUCCESS


@pytest.mark.slow
def test_many_more_rows_than_unknowns(float32):
    normals = np.random.default_rng(1).standard_normal((3000, 9))
    solution = mp.minimize(squares, np.ones(9), constraints=Constraint(normals, upper=0.5))
    x = cp.Variable(9)
    value = cp.Problem(cp.Minimize(loss(x)), [normals @ x <= 0.5]).solve(cp.CLARABEL)
    assert solution.success and solution.value == pytest.approx(value, rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["quadratic", "entropic"])
def test_a_large_transport_plan_needs_linear_memory(term):
    rng, n = np.random.default_rng(0), 300
    cost, (source, sink) = rng.random((n, n)), rng.dirichlet(np.full(n, 5.0), 2)

    def solve(cost):
        return mp.minimize(
            lambda P: jnp.sum(cost * P + (50 * P**2 if term == "quadratic" else xlogy(P, P) / 20)),
            np.outer(source, sink),
            mirror=mp.Euclidean(constraint=mp.Box(0.0, 1.0)),
            constraints=[
                Constraint(lambda P: P.sum(1), equal=source),
                Constraint(lambda P: P.sum(0), equal=sink),
            ],
        )

    compiled = jax.jit(solve).lower(cost).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 400 * cost.nbytes
    solution = compiled(cost)
    assert solution.success
    # The closed form of the plan, given the multipliers, has the right marginals.
    prices = -cost - solution.multipliers[0][:, None] - solution.multipliers[1]
    plan = np.maximum(prices, 0) / 100 if term == "quadratic" else np.exp(20 * prices - 1)
    np.testing.assert_allclose(np.r_[plan.sum(1), plan.sum(0)], np.r_[source, sink], rtol=1e-3)
    np.testing.assert_allclose(solution.x, plan, atol=1e-3 * plan.max())


@in_turn("mirror", cases=[mp.Entropy(), mp.Euclidean(constraint=mp.Box(0.0, 1.0))])
def test_an_entropic_plan_whose_entries_all_but_vanish(mirror, dtype):
    grid, ends = np.linspace(0, 1, 30), np.random.default_rng(0).dirichlet(np.full(30, 2.0), 2)
    cost, weights = (grid[:, None] - grid) ** 2, np.array([0.1, 0.03, 0.01, 0.003])

    def solve(weight):
        return mp.minimize(
            lambda P: jnp.sum(cost * P + weight * xlogy(P, P)),
            np.outer(*ends),
            mirror=mirror,
            constraints=Constraint(lambda P: jnp.stack([P.sum(1), P.sum(0)]), equal=ends),
            max_steps=40,
        )

    plans = np.exp(-cost / weights[:, None, None])
    for _ in range(5000):  # Sinkhorn's iteration.
        plans *= ends[0][:, None] / plans.sum(2, keepdims=True)
        plans *= ends[1] / plans.sum(1, keepdims=True)
    solutions = jax.lax.map(solve, weights)
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.x, plans, atol=1e-7 if dtype == "float64" else 1e-4)


@pytest.mark.slow
def test_total_variation_with_rows():
    rng, n = np.random.default_rng(0), 1000
    noisy = np.repeat(rng.standard_normal(10), n // 10) + 0.3 * rng.standard_normal(n)
    solution = mp.minimize(
        lambda p: jnp.sum((p[0] - noisy) ** 2) / 2,
        (noisy, np.zeros(n - 1)),
        penalty=(None, mp.L1(1.0)),
        constraints=Constraint(lambda p: jnp.diff(p[0]) - p[1], equal=0.0),
    )
    x = cp.Variable(n)
    value = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + cp.tv(x))).solve(cp.CLARABEL)
    assert solution.success and solution.steps < 30
    assert solution.value == pytest.approx(value, rel=1e-7)


@pytest.mark.slow
def test_history_progress_and_resume():
    case, reports = CASES["free quadratic"], []
    whole = case.solve(history=True, max_steps=300, progress=reports.append)
    assert whole.success and reports[-1].done and reports[-1].steps == whole.steps
    assert whole.history.gap[whole.steps] < 1e-4 < whole.history.gap[0]

    chunk = jax.jit(lambda state: case.solve(max_steps=2, resume=state))
    solution = chunk(None)
    assert solution.status == mp.Status.MAX_STEPS
    bare = {key: value for key, value in solution.state.items() if not key.startswith("cache")}
    while solution.status == mp.Status.MAX_STEPS:
        solution = chunk({key: np.asarray(value) for key, value in solution.state.items()})
    assert solution.success and abs(solution.steps - whole.steps) <= whole.steps // 4
    for resumed in (solution, case.solve(resume=bare)):
        assert resumed.success and resumed.value == pytest.approx(float(whole.value), rel=1e-7)


@pytest.mark.slow
def test_a_state_from_other_sides_proves_nothing():
    def solve(side, state):
        return mp.minimize(
            squares, np.zeros(9), constraints=Constraint(G, upper=side), resume=state
        )

    resumed, x = jax.jit(solve)(-2.0, solve(5.0, None).state), cp.Variable(9)
    value = cp.Problem(cp.Minimize(loss(x)), [G @ x <= -2]).solve(cp.CLARABEL)
    assert resumed.status == mp.Status.INVALID_INPUT or np.isclose(resumed.value, value, rtol=1e-6)


@in_turn("kind", cases=["quadratic", "curved", "linear", "quadratic", "curved"])
def test_units_change_neither_the_answer_nor_the_status(kind, dtype):
    """Each lane has its own unit, from 1e-6 to 1e6, for each row and variable and the objective."""
    lower = {"quadratic": -np.inf, "linear": 0.0, "curved": -0.3}[kind]

    def solve(exponents):
        unit, row, worth = jnp.split(10**exponents, [9, 13])
        objective = {
            "quadratic": squares,
            "linear": lambda x: (2 + A[0]) ** 2 @ x,
            "curved": lambda x: jnp.sum(jnp.logaddexp(0, -b * (A @ x))),
        }[kind]
        constraints = [
            Constraint(row[:2, None] * G[:2] * unit, upper=-0.1 * row[:2]),
            Constraint(row[2] * G[2] * unit, equal=0.2 * row[2]),
        ]
        if kind == "curved":
            constraints += [Constraint(lambda z: row[3] * jnp.sum((unit * z) ** 2), upper=row[3])]
        solution = mp.minimize(
            lambda z: worth[0] * objective(unit * z),
            np.zeros(9),
            mirror=mp.Euclidean(constraint=mp.Box(lower / unit, np.inf)),
            constraints=constraints,
        )
        return solution.x * unit, solution.status

    rng = np.random.default_rng(0)
    exponents = np.r_[
        np.zeros((1, 14)), 6 * np.eye(14), -6 * np.eye(14), rng.uniform(-6, 6, (99, 14))
    ]
    x, status = jax.jit(jax.vmap(solve))(exponents if dtype == "float64" else exponents[:29])
    assert status[0] in (mp.Status.SUCCESS, mp.Status.STATIONARY) and np.all(status == status[0])
    np.testing.assert_allclose(x - x[0], 0, atol=1e-4 if dtype == "float64" else 5e-3)
    variable = cp.Variable(9, value=np.asarray(x[0], float))
    assert max(np.max(rule.violation()) for rule in rows(variable)) < 1e-4
