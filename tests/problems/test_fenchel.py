"""The general lifting: L1 terms, constraints, users' regularisers and games."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import standardise
from linear_reference import KINDS, Model, hard_cases, random_weights
from sklearn import datasets, linear_model

import mirror_polyak_jax as mp


def test_elastic_net_matches_scikit_learn_with_exact_zeros(dtype):
    A, b = datasets.load_diabetes(return_X_y=True)
    A, l1, l2 = standardise(A), 500, 10
    settings = {"alpha": (l1 + l2) / len(b), "l1_ratio": l1 / (l1 + l2), "fit_intercept": False}
    x = linear_model.ElasticNet(**settings, tol=1e-14, max_iter=10**5).fit(A, b).coef_
    best = np.sum((A @ x - b) ** 2) / 2 + l1 * np.abs(x).sum() + l2 * x @ x / 2
    solution = mp.solve(mp.elastic_net(A, b, l1, l2), max_steps=500)
    np.testing.assert_array_equal(solution.x != 0, x != 0)
    assert np.linalg.norm(solution.x - x) <= np.sqrt(2 * solution.gap / l2)
    assert abs(solution.value - best) <= solution.gap + 8 * np.finfo(dtype).eps * best


def test_nonnegative_ridge_matches_nnls(dtype):
    _, A, b = next(hard_cases("ridge", 60, 8))
    x, norm = scipy.optimize.nnls(np.vstack([A, 2 * np.eye(8)]), np.append(b, np.zeros(8)))
    solution = mp.solve(mp.ridge(A, b, 4.0, nonnegative=True))
    np.testing.assert_array_equal(solution.x > 0, x > 0)
    assert abs(solution.value - norm**2 / 2) <= solution.gap + 8 * np.finfo(dtype).eps * norm**2


@pytest.mark.parametrize(
    "kind",
    [
        k if k in ("huber", "multinomial") else pytest.param(k, marks=pytest.mark.slow)
        for k in KINDS
    ],
)
def test_the_papers_method_solves_every_loss(kind):
    _, A, b = next(hard_cases(kind, 60, 8))
    weights = random_weights(60)
    problem = getattr(mp, kind)(A, b, 3.0, sample_weight=weights)
    Model(kind, A, b, 3.0, False, weights).check(mp.solve(problem, method=mp.MirrorPolyak()))


def test_sparse_logistic_regression_matches_cvxpy():
    _, A, b = next(hard_cases("logistic", 60, 8))
    x = cvxpy.Variable(8)
    loss = cvxpy.sum(cvxpy.logistic(-cvxpy.multiply(b, A @ x)))
    best = cvxpy.Problem(cvxpy.Minimize(loss + cvxpy.sum_squares(x) + 4 * cvxpy.norm1(x))).solve()
    regularizer = mp.regularizers.ElasticNet(2.0)
    solution = mp.solve(mp.fenchel(A, mp.losses.Logistic(b), 2.0, regularizer=regularizer))
    assert solution.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(solution.x != 0, abs(x.value) > 1e-5)


def test_a_users_own_regularizer():
    class Weighted(mp.regularizers.Regularizer):
        def __init__(self, weights):
            self.weights = weights

        def value(self, x):
            return jnp.sum(self.weights * x**2) / 2

        def conjugate(self, w):
            return jnp.sum(w**2 / self.weights) / 2

    _, A, b = next(hard_cases("ridge", 60, 8))
    weights = np.arange(1.0, 9)
    solution = mp.solve(mp.fenchel(A, mp.losses.Squared(b), 2.0, regularizer=Weighted(weights)))
    expected = np.linalg.solve(A.T @ A + 2 * np.diag(weights), A.T @ b)
    np.testing.assert_allclose(solution.x, expected, atol=1e-3)


def game_value(A):
    n, d = A.shape
    return scipy.optimize.linprog(
        np.append(np.zeros(n), 1),
        *(np.column_stack([A.T, -np.ones(d)]), np.zeros(d), [np.append(np.ones(n), 0)], [1]),
        bounds=[(0, None)] * n + [(None, None)],
    ).fun


def test_matrix_games_match_linear_programming(dtype):
    rng = np.random.default_rng(0)
    square = rng.standard_normal((12, 12))
    for A in (square, 1e6 * (square + 3), 1e-9 * square**2, square - square.T, 0 * square):
        solution = mp.solve(mp.matrix_game(A))
        size = max(abs(A).max(), 1e-300)
        x, y = np.asarray(solution.x, float), np.asarray(solution.dual, float)
        rounding = 8 * np.finfo(dtype).eps * size
        assert min(x.min(), y.min()) >= 0
        assert (x @ A).max() - (A @ y).min() <= solution.gap + rounding
        assert abs(solution.value - size * game_value(A / size)) <= solution.gap + rounding


@pytest.mark.parametrize("shape", [(12, 12), pytest.param((200, 300), marks=pytest.mark.slow)])
def test_one_large_payoff_does_not_stall_a_game(shape):
    A = np.random.default_rng(3).standard_normal(shape)
    for large in (1.0, 1e2, 1e6):
        A[0, 3] = large
        solution = mp.solve(mp.matrix_game(A))
        assert solution.success and abs(solution.value - game_value(A)) <= solution.gap + 1e-9


@pytest.mark.slow
def test_every_symmetric_game_succeeds_even_if_no_payoff_is_in_play(dtype):
    halves = np.random.default_rng(0).standard_normal((500, 12, 12))
    halves[0, 0] -= 100  # The first strategy beats all others, and draws against itself.
    games = (halves - halves.mT).astype(dtype)
    solution = jax.vmap(lambda A: mp.solve(mp.matrix_game(A)))(games)
    assert solution.success.all() and solution.steps.max() < 25
    assert np.all(np.abs(solution.value) <= solution.gap + 1e-15)  # Such a game's value is 0.


def test_a_game_known_only_by_its_products():
    A = np.random.default_rng(0).standard_normal((6, 9))
    solution = mp.solve(mp.matrix_game(mp.LinearOperator(lambda y: A @ y, A.shape)))
    assert solution.success and abs(solution.value - game_value(A)) <= solution.gap + 1e-9


def test_the_papers_method_on_a_game_in_the_entropy_geometry():
    A = np.random.default_rng(1).standard_normal((5, 7))
    game = mp.matrix_game(scipy.sparse.csr_array(A), mirror=mp.Entropy(constraint=mp.Simplex()))
    solution = mp.solve(game, method=mp.MirrorPolyak(), atol=1e-2)
    assert 0 <= solution.value - game_value(A) <= solution.gap <= 1.1e-2


def test_a_game_refuses_strategies_that_do_not_sum_to_one():
    with pytest.raises(ValueError, match="mirror: strategies must sum to 1"):
        mp.matrix_game(np.eye(2), mirror=mp.Entropy(constraint=mp.Simplex(2.0)))
