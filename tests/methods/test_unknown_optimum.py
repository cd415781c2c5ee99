"""``minimize`` with no optimal value, against CVXPY, SciPy and closed forms."""

import runpy

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import ROOT, in_turn, slow, unliftable_abs
from helpers import quick_jit as jit
from sklearn.covariance import graphical_lasso

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 6)), RNG.standard_normal(12)
CAPS = np.linspace(0.1, 0.4, 6)
LOWER, UPPER = np.array([0, 0.1, -1, 0.2, -2, 0]), np.array([1, 0.1, 0, 0.3, 2, 0.01])
ENTROPY = mp.Entropy(constraint=mp.Simplex())
CASES = runpy.run_path(str(ROOT / "benchmarks" / "convex_problems.py"))["CASES"]
quiet = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")

OBJECTIVES = {
    "smooth": (lambda r: jnp.sum(r**2), cp.sum_squares),
    "kinked": (lambda r: jnp.sum(jnp.abs(r)), cp.norm1),
    "not lifted": (lambda r: jnp.sum(unliftable_abs(r)), cp.norm1),
    "both": (lambda r: jnp.sum(jnp.abs(r) + r**2), lambda r: cp.norm1(r) + cp.sum_squares(r)),
}
SETS = {
    "simplex": (ENTROPY, lambda x: [x >= 0, cp.sum(x) == 1]),
    "box": (mp.Euclidean(constraint=mp.Box(LOWER, UPPER)), lambda x: [x >= LOWER, x <= UPPER]),
    "capped": (
        mp.Entropy(constraint=mp.Simplex(upper=CAPS)),
        lambda x: [x >= 0, x <= CAPS, cp.sum(x) == 1],
    ),
    "long and short": (
        mp.Euclidean(constraint=mp.Simplex(lower=-0.1, upper=0.4)),
        lambda x: [x >= -0.1, x <= 0.4, cp.sum(x) == 1],
    ),
    "rows": (
        mp.Burg(constraint=mp.Simplex(np.array([1.0, 2.0]), axis=1)),
        lambda x: [x >= 0, cp.sum(x[:3]) == 1, cp.sum(x[3:]) == 2],
    ),
    "l1 ball": (mp.Euclidean(constraint=mp.L1Ball(0.5)), lambda x: [cp.norm1(x) <= 0.5]),
    "l2 ball": (mp.Euclidean(constraint=mp.L2Ball(0.3)), lambda x: [cp.norm(x) <= 0.3]),
    "unit interval": (mp.BinaryEntropy(), lambda x: [x >= 0, x <= 1]),
    "free": (mp.Euclidean(), lambda x: []),
    "orthant": (mp.Entropy(), lambda x: [x >= 0]),
    "half open": (mp.Euclidean(constraint=mp.Box(-np.inf, UPPER)), lambda x: [x <= UPPER]),
    "p-norm": (mp.PNorm(1.5), lambda x: []),
}
UNBOUNDED = ("free", "orthant", "half open", "p-norm")
COMBINATIONS = [
    *(("smooth", name, 0) for name in SETS),
    *(("kinked" if k % 4 < 2 else "not lifted", name, 0) for k, name in enumerate(SETS)),
    *(("both", name, 0) for name in ("simplex", "free")),
    *(("smooth", name, 2.0) for name in ("box", "long and short", "l1 ball", "l2 ball", "free")),
    ("kinked", "box", 2.0),
    ("not lifted", "simplex", 2.0),
]


def reference(objective, x, constraints):
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight), x.value


def check(solution, best, dtype, bounded=True):
    rounding = 3e-9 if dtype == np.float64 else 2e-6
    if bounded:
        assert solution.success, solution
        assert (
            -rounding <= (solution.value - best) / abs(best) <= solution.gap / abs(best) + rounding
        )
        assert solution.gap <= (1e-8 if dtype == np.float64 else 1e-4) * abs(solution.value)
    else:
        assert solution.status == mp.Status.STATIONARY, solution
        assert solution.value == pytest.approx(best, rel=10 * rounding)
        assert solution.value - best <= solution.gap + rounding * abs(best)
        assert solution.success == (solution.gap <= solution.tolerance)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@in_turn("kind", "name", "l1", cases=COMBINATIONS)
def test_every_set_matches_cvxpy(kind, name, l1, dtype):
    (own, model), (mirror, constraints), x = OBJECTIVES[kind], SETS[name], cp.Variable(6)
    best, point = reference(model(A @ x - B) + l1 * cp.norm1(x), x, constraints(x))
    x0 = np.full((2, 3) if name == "rows" else 6, 0.5, dtype)
    options = {"mirror": mirror, "penalty": mp.L1(l1) if l1 else None}
    solution = jit(lambda x0: mp.minimize(lambda x: own(A @ x.ravel() - B), x0, **options))(x0)
    check(solution, best, dtype, name not in UNBOUNDED)
    x.value = np.ravel(solution.x).astype(float)
    assert all(np.max(c.violation()) <= 20 * np.finfo(dtype).eps for c in constraints(x))
    np.testing.assert_allclose(x.value, point, atol=1e-4 if dtype == np.float64 else 1e-2)
    if kind == "smooth" and isinstance(mirror, mp.Euclidean) and dtype == np.float64:
        np.testing.assert_array_equal(x.value == 0, np.abs(point) < 1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [name for name in CASES if "316" not in name])
def test_the_benchmarks_problems(name):
    case = CASES[name](np.random.default_rng(1))
    options = {"mirror": case.mirror, "penalty": case.penalty, "rtol": case.accuracy}
    solution = mp.minimize(case.fun, case.x0, case.args, **options)
    assert solution.status == (8 if "lasso" in name or "non-negative" in name else 0)
    if case.model is None or "location" in name:  # EM never rises, so it cannot pass the bound.
        x = jax.lax.fori_loop(0, 500, lambda _, x: case.em(x, *case.args), solution.x)
        assert 0 <= solution.value - case.fun(x, *case.args) + 1e-13 <= solution.gap + 2e-13
    else:
        assert solution.value == pytest.approx(
            case.model()[0].solve(cp.CLARABEL), rel=2e-6, abs=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("l1", [0, 0.3])
def test_a_pytree_with_a_unit_trace_matrix(l1):
    target = A[:3, :3] + A[:3, :3].T
    X, w = cp.Variable((3, 3), PSD=True), cp.Variable(6)
    objective = cp.sum_squares(X - target) + cp.sum_squares(A @ w - B * X[0, 0])
    best, _ = reference(objective + l1 * cp.sum(cp.abs(X)), w, [cp.trace(X) == 1, cp.norm(w) <= 1])

    def fun(x):
        return jnp.sum((x["X"] - target) ** 2) + jnp.sum((A @ x["w"] - B * x["X"][0, 0]) ** 2)

    mirror = {
        "X": mp.VonNeumann(constraint=mp.Simplex()),
        "w": mp.Euclidean(constraint=mp.L2Ball()),
    }
    penalty = {"X": mp.L1(l1) if l1 else None, "w": None}
    solution = mp.minimize(fun, {"X": np.eye(3), "w": np.ones(6)}, mirror=mirror, penalty=penalty)
    check(solution, best, np.float64)


@pytest.mark.slow
def test_zeros_are_exact_whichever_step_is_the_last():
    S = np.cov(np.random.default_rng(0).standard_normal((20, 40)))
    expected = graphical_lasso(S, 0.15, tol=1e-12, enet_tol=1e-14, max_iter=10_000)[1]

    @jax.jit
    def after(steps):  # Some of these steps only centre, and lower no slack.
        fun, penalty = lambda X: jnp.sum(S * X) - jnp.linalg.slogdet(X)[1], 0.15 * (1 - np.eye(20))
        options = {"mirror": mp.LogDet(), "penalty": mp.L1(penalty), "max_steps": steps}
        return mp.minimize(fun, np.eye(20), **options).x

    for steps in range(15, 36):
        np.testing.assert_array_equal(after(steps) == 0, expected == 0, str(steps))


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 20])
def test_the_graphical_lasso_has_scikit_learns_zeros(size):
    S = np.cov(np.random.default_rng(0).standard_normal((size, 2 * size)))
    expected = graphical_lasso(S, 0.15, tol=1e-12, enet_tol=1e-14, max_iter=10_000)[1]
    solution = mp.minimize(
        lambda X: jnp.sum(S * X) - jnp.linalg.slogdet(X)[1],
        np.eye(size),
        mirror=mp.LogDet(),
        penalty=mp.L1(0.15 * (1 - np.eye(size))),
    )
    assert solution.status == mp.Status.STATIONARY
    np.testing.assert_allclose(solution.x, expected, atol=1e-7)
    np.testing.assert_array_equal(solution.x == 0, expected == 0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("smooth", "free"), slow("both", "orthant"), slow("smooth", "simplex")],
)
def test_a_modulus_certifies_any_set_and_one_too_large_is_refuted(kind, name, dtype):
    (own, model), (mirror, constraints), x = OBJECTIVES[kind], SETS[name], cp.Variable(6)
    best, _ = reference(model(A @ x - B) + cp.sum_squares(x), x, constraints(x))

    @jit
    def solve(modulus):
        fun = lambda x: own(A @ x - B) + x @ x  # noqa: E731
        return mp.minimize(fun, jnp.ones(6), mirror=mirror, strong_convexity=modulus)

    check(solve(2.0), best, dtype)
    check(solve(0.0), best, dtype, name not in UNBOUNDED)
    assert solve(200.0).status == mp.Status.NOT_CONVEX and solve(200.0).gap == np.inf
    assert solve(-1.0).status == mp.Status.INVALID_INPUT


@pytest.mark.parametrize("kind", ["smooth", slow("kinked")])
def test_units_and_constants_change_neither_the_answer_nor_the_work(kind):
    def solve(unit, shift):
        fun = lambda x: unit * (OBJECTIVES[kind][0](A @ x - B) + shift)  # noqa: E731
        return mp.minimize(fun, np.ones(6), mirror=ENTROPY)

    units = 10.0 ** np.array([0, -8, -3, 3, 8, 0])
    sweep = jit(jax.vmap(solve))(units, np.array([0, 0, 0, 0, 0, 1e6]))
    assert sweep.success.all() and np.ptp(sweep.steps[:5]) <= 2 + 0.2 * sweep.steps[0]
    np.testing.assert_allclose(sweep.x, np.tile(sweep.x[0], (6, 1)), atol=1e-5)


def test_an_optimum_of_zero_or_nearly_zero_is_certified(dtype):
    target = np.array([0.1, 0.2, 0.3, 0.15, 0.05, 0.2], dtype)
    solve = jit(
        lambda c, x0: mp.minimize(lambda x: jnp.sum((x - target) ** 2) + c, x0, mirror=ENTROPY)
    )
    for constant in (0.0, 1e-12, 1e-7, 1e-3):
        for x0 in (np.ones(6, dtype), target + dtype.type(1e-4)):
            solution = solve(constant, x0)
            assert solution.success, (constant, solution)
            np.testing.assert_allclose(solution.x, target, atol=1e-4)


@in_turn(
    "fun",
    "mirror",
    cases=[
        (lambda x, c: c + (x[0] - 1) ** 2 - 1e-5 * x[1], None),
        (lambda x, c: c - jnp.sum(jnp.log(x)), mp.Entropy()),
        (lambda x, c: c + 1e-9 * x[0], None),
        (lambda x, c: c - jnp.sum(jnp.sqrt(x)), mp.Euclidean(constraint=mp.NonNegative())),
        (lambda x, c: c + jnp.abs(x[0]) - 1e-3 * x[1], None),
    ],
)
def test_an_objective_with_no_minimum_is_never_stationary(fun, mirror, dtype):
    for options in ({}, {"rtol": 1e-3}):
        solve = jax.vmap(
            lambda c, o=options: mp.minimize(
                fun, jnp.ones(2), (c,), mirror=mirror, max_steps=2000, **o
            )
        )
        solutions = jit(solve)(jnp.array([0.0, 1e6]))
        assert set(solutions.status.tolist()) <= {1, 2, 3}  # MAX_STEPS, PRECISION_LIMIT, NON_FINITE
        assert np.isfinite(solutions.x).all()


@pytest.mark.parametrize("method", [None, slow(mp.Bundle())])
def test_a_concave_objective_gets_no_gap(method):
    with pytest.warns(mp.ConvergenceWarning, match="below a tangent"):
        solution = mp.minimize(lambda x: -x @ x, np.arange(1.0, 4), mirror=ENTROPY, method=method)
    assert solution.status == mp.Status.NOT_CONVEX and solution.gap == np.inf


@jax.custom_vjp
def outside(x):
    """As from another library, which gives a gradient and no more."""
    return jax.pure_callback(lambda x: np.sum(np.exp(A @ x)), jax.ShapeDtypeStruct((), x.dtype), x)


outside.defvjp(
    lambda x: (outside(x), x),
    lambda x, t: (
        t * jax.pure_callback(lambda x: np.exp(A @ x) @ A, x, x, vmap_method="sequential"),
    ),
)


@pytest.mark.slow
def test_a_function_that_jax_can_differentiate_only_once():
    box = mp.Euclidean(constraint=mp.Box(-0.2, 0.2))
    best = scipy.optimize.minimize(
        lambda x: np.sum(np.exp(A @ x)), np.zeros(6), bounds=[(-0.2, 0.2)] * 6, tol=1e-15
    )
    check(mp.minimize(outside, np.zeros(6), mirror=box), best.fun, np.float64)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.sum(4 * x - jnp.log(x)), 0.25),
        slow(lambda x: jnp.sum(x - jnp.sqrt(x)), 0.25),
        slow(lambda x: jnp.sum(-jnp.log(0.02 - x) - 100 * x), 0.01),
    ],
    ids=["value", "gradient", "narrow domain"],
)
def test_a_start_on_the_boundary_where_the_objective_is_not_finite(fun, expected):
    solution = mp.minimize(fun, np.zeros(2), mirror=mp.Euclidean(constraint=mp.Box(0.0, 1.0)))
    assert solution.success
    np.testing.assert_allclose(solution.x, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mirror", [ENTROPY, mp.Euclidean(), SETS["box"][0]])
def test_given_f_min_a_bundle_of_one_is_the_papers_step_and_more_is_faster(mirror):
    target = mirror.project(np.linspace(0.1, 0.6, 6))

    def solve(method):
        fun = lambda x: jnp.sum(jnp.abs(A @ (x - target)))  # noqa: E731
        return mp.minimize(fun, np.ones(6), mirror=mirror, f_min=0.0, method=method, history=True)

    papers, one, many = map(solve, (mp.MirrorPolyak(), mp.Bundle(size=1), mp.Bundle()))
    np.testing.assert_allclose(one.history.value[:9], papers.history.value[:9], rtol=1e-8)
    assert many.success and many.steps < papers.steps


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("kind", ["smooth", "kinked", "both"])
def test_chunks_match_one_solve_and_other_data_inherits_no_bound(kind):
    def solve(b, **options):
        fun = lambda x, b: OBJECTIVES[kind][0](A @ x - b)  # noqa: E731
        return mp.minimize(fun, np.ones(6), (b,), mirror=ENTROPY, **options)

    whole, part = solve(B), solve(B, max_steps=5)
    while part.status == mp.Status.MAX_STEPS:
        part = solve(B, max_steps=5, resume=jax.device_get(part.state))
    assert whole.success and part.steps == whole.steps
    np.testing.assert_allclose(part.x, whole.x, atol=1e-12)
    assert solve(B + 1, resume=part.state).status == mp.Status.INVALID_INPUT
    # The same value at the stored point, and another minimum.
    mirrored = 2 * A @ np.asarray(part.x) - B
    assert solve(mirrored, resume=part.state).value == pytest.approx(float(solve(mirrored).value))


@pytest.mark.parametrize("name", ["free", slow("capped"), slow("long and short")])
def test_derivatives_match_differences_of_cvxpy(name):
    mirror, constraints = SETS[name]
    l1, direction = 1.0 * (name == "long and short"), np.linspace(-1, 1, 12)

    def solve(t):
        fun = lambda x: jnp.sum((A @ x - B - t * direction) ** 2)  # noqa: E731
        solution = mp.minimize(fun, jnp.ones(6), mirror=mirror, penalty=mp.L1(l1) if l1 else None)
        return solution.value, solution.x

    def expected(t):
        x = cp.Variable(6)
        fit = cp.sum_squares(A @ x - B - t * direction)
        return reference(fit + l1 * cp.norm1(x), x, constraints(x))

    for found, up, down in zip(
        jit(jax.jacrev(solve))(0.0), expected(1e-3), expected(-1e-3), strict=True
    ):
        np.testing.assert_allclose(found, (up - down) / 2e-3, atol=1e-5)


@pytest.mark.slow
def test_memory_is_linear_in_the_unknowns():
    def solve(target):
        fun = lambda x: jnp.sum(jnp.abs(x - target) ** 3)  # noqa: E731
        return mp.minimize(fun, 0 * target, mirror=mp.Euclidean(constraint=mp.Box(0.0, 1.0))).x

    compiled = jit(solve).lower(jax.ShapeDtypeStruct((100_000,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * 100_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.Bundle(size=0), "size must be a positive integer"),
        (lambda: mp.minimize(jnp.sum, B, strong_convexity=-1.0), "strong_convexity must be"),
        (lambda: mp.Simplex(lower=-np.inf), "lower must be finite"),
        (lambda: mp.Simplex(upper=0.1).project(np.ones(3)), "Simplex is empty"),
        (
            lambda: mp.minimize(
                jnp.sum, np.ones(3), mirror=mp.Euclidean(constraint=mp.Simplex(lower=0.5))
            ),
            "empty",
        ),
        (lambda: mp.Entropy(constraint=mp.Simplex(lower=-1.0)), "reach beyond"),
        (lambda: mp.Burg(constraint=mp.Simplex(upper=0.5)), "without lower and upper"),
        (lambda: mp.matrix_game(A, mirror=SETS["capped"][0]), "takes no bounds"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounding_inside_a_convex_function_is_not_taken_for_a_contradiction(float32):
    target, shifts = RNG.standard_normal(5), 0.01 * RNG.standard_normal((200, 5))
    fun = lambda x: jnp.sum(jnp.exp(x - target) - 1 - (x - target))  # noqa: E731
    sweep = jit(jax.vmap(lambda x0: mp.minimize(fun, x0)))(target + shifts)
    assert np.all(sweep.status == mp.Status.STATIONARY)
    np.testing.assert_allclose(sweep.x, np.tile(target, (200, 1)), atol=np.finfo("f").eps ** 0.5)


@pytest.mark.slow
def test_a_bundle_settles_where_the_optimal_value_is_zero(dtype):
    def solve(target):
        return mp.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.ones(3), method=mp.Bundle())

    targets = np.random.default_rng(0).standard_normal((12, 3))
    solutions = jax.vmap(solve)(targets)
    assert np.all(solutions.status == mp.Status.STATIONARY)
    np.testing.assert_allclose(solutions.x, targets, atol=np.finfo(dtype).eps ** 0.4)


@pytest.mark.slow
def test_no_lane_of_a_batch_goes_on_stepping_within_rounding(float32):
    factors = np.random.default_rng(0).normal(size=(100, 16, 48))
    targets = (factors @ factors.transpose(0, 2, 1) / (16 * 48)).astype("float32")
    mirror = mp.VonNeumann(constraint=mp.Simplex())

    def nearest(target):
        return mp.minimize(lambda X: jnp.sum((X - target) ** 2), jnp.eye(16) / 16, mirror=mirror)

    solutions = jit(jax.vmap(nearest))(targets)
    # The nearest density matrix shifts all eigenvalues alike, if they stay positive.
    eigenvalues = np.linalg.eigvalsh(targets.astype(float))
    shift = (eigenvalues.sum(axis=1) - 1) / 16
    assert np.all(eigenvalues[:, 0] > shift)
    assert np.all(solutions.status == mp.Status.SUCCESS)
    np.testing.assert_allclose(solutions.value, 16 * shift**2, rtol=1e-3, atol=1e-7)
    assert np.max(solutions.steps) <= 40
