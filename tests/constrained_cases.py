"""Problems with constraints, each stated for this library and for CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint

rng, N = np.random.default_rng(0), 9
A, b = rng.standard_normal((14, N)), 2 * rng.standard_normal(14)
G, MEAN = rng.standard_normal((3, N)), np.linspace(0.02, 0.12, N)
C = A.T @ A / 100
SIMPLEX, ZEROS, UNIFORM = mp.Entropy(constraint=mp.Simplex()), np.zeros(N), np.ones(N) / N
POSITIVE, BOX = (mp.Euclidean(constraint=c) for c in (mp.NonNegative(), mp.Box(-0.3, 0.6)))


class Case(NamedTuple):
    """``model`` maps a CVXPY variable to the objective, a rule for each constraint, and the set."""

    fun: Any
    x0: Any
    constraints: list
    model: Any
    options: dict = {}  # noqa: RUF012
    is_proved: bool = True

    def solve(self, **options):
        return mp.minimize(
            self.fun, self.x0, constraints=self.constraints, **self.options, **options
        )

    def reference(self):
        """The value, the minimiser, and the size of each constraint's multipliers."""
        x = cp.Variable(self.x0.shape, symmetric=self.x0.ndim == 2)
        objective, rules, own_set = self.model(x)
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        value = cp.Problem(cp.Minimize(objective), rules + own_set).solve(cp.CLARABEL, **tolerances)
        return value, x.value, [np.abs(rule.dual_value) for rule in rules]


def squares(x):
    return jnp.sum((A @ x - b) ** 2)


def loss(x):
    return cp.sum_squares(A @ x - b)


def on_simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def in_box(x):
    return [x >= -0.3, x <= 0.6]


ROWS = [Constraint(G[:2], upper=-0.1), Constraint(G[2], equal=0.2)]


def rows(x):
    return [G[:2] @ x <= -0.1, G[2] @ x == 0.2]


CASES = {
    "free quadratic": Case(squares, ZEROS, ROWS, lambda x: (loss(x), rows(x), [])),
    "portfolio": Case(
        lambda x: -jnp.mean(jnp.log(1 + A @ x / 10 + MEAN @ x)),
        UNIFORM,
        [Constraint(lambda x: MEAN @ x, lower=0.09), Constraint(lambda x: x @ C @ x, upper=0.02)],
        lambda x: (
            -cp.sum(cp.log(1 + A @ x / 10 + MEAN @ x)) / 14,
            [MEAN @ x >= 0.09, cp.quad_form(x, C) <= 0.02],
            on_simplex(x),
        ),
        {"mirror": SIMPLEX},
    ),
    "linear programme": Case(
        lambda x: (1 + MEAN) @ x,
        ZEROS,
        ROWS,
        lambda x: ((1 + MEAN) @ x, rows(x), [x >= 0]),
        {"mirror": POSITIVE},
    ),
    "entropy": Case(
        lambda x: jnp.sum(xlogy(x, x)),
        UNIFORM,
        ROWS,
        lambda x: (-cp.sum(cp.entr(x)), rows(x), on_simplex(x)),
        {"mirror": SIMPLEX},
    ),
    "entropy from an edge": Case(
        lambda x: jnp.sum(xlogy(x, x)),
        ZEROS,
        ROWS,
        lambda x: (-cp.sum(cp.entr(x)), rows(x), []),
        {"mirror": POSITIVE},
        False,
    ),
    "logistic": Case(
        lambda x: jnp.sum(jnp.logaddexp(0, -b * (A @ x))) + x @ x / 2,
        ZEROS,
        ROWS,
        lambda x: (
            cp.sum(cp.logistic(-cp.multiply(b, A @ x))) + cp.sum_squares(x) / 2,
            rows(x),
            [],
        ),
        is_proved=False,
    ),
    "given a modulus": Case(
        lambda x: logsumexp(A @ x - b) + x @ x / 2,
        ZEROS + 5,
        ROWS,
        lambda x: (cp.log_sum_exp(A @ x - b) + cp.sum_squares(x) / 2, rows(x), []),
        {"strong_convexity": 1.0},
    ),
    "lasso": Case(
        squares,
        ZEROS,
        ROWS,
        lambda x: (loss(x) + 9 * cp.norm1(x), rows(x), []),
        {"penalty": mp.L1(9.0)},
    ),
    "lasso in a box": Case(
        squares,
        ZEROS,
        ROWS,
        lambda x: (loss(x) + 3 * cp.norm1(x), rows(x), in_box(x)),
        {"penalty": mp.L1(3.0), "mirror": BOX},
    ),
    "L2 ball": Case(
        squares,
        ZEROS,
        ROWS,
        lambda x: (loss(x), rows(x), [cp.norm2(x) <= 0.5]),
        {"mirror": mp.Euclidean(constraint=mp.L2Ball(0.5))},
    ),
    "L1 ball": Case(
        squares,
        ZEROS,
        ROWS,
        lambda x: (loss(x), rows(x), [cp.norm1(x) <= 1]),
        {"mirror": mp.Euclidean(constraint=mp.L1Ball(1.0))},
    ),
    "capped simplex": Case(
        squares,
        UNIFORM,
        ROWS,
        lambda x: (loss(x), rows(x), [*on_simplex(x), x <= 0.3]),
        {"mirror": mp.Euclidean(constraint=mp.Simplex(upper=0.3))},
    ),
    "Burg": Case(
        lambda x: jnp.sum(x - MEAN * jnp.log(x)),
        UNIFORM,
        ROWS,
        lambda x: (cp.sum(x) - MEAN @ cp.log(x), rows(x), []),
        {"mirror": mp.Burg()},
        False,
    ),
    "ellipsoid": Case(
        lambda x: MEAN @ x,
        ZEROS + 3,
        [Constraint(squares, upper=50.0)],
        lambda x: (MEAN @ x, [loss(x) <= 50], []),
        is_proved=False,
    ),
    "concave side": Case(
        squares,
        UNIFORM,
        [Constraint(lambda x: jnp.sum(jnp.log(x)), lower=-22.0)],
        lambda x: (loss(x), [cp.sum(cp.log(x)) >= -22], on_simplex(x)),
        {"mirror": SIMPLEX},
    ),
    "cone": Case(
        lambda x: -MEAN @ x,
        UNIFORM,
        [Constraint(lambda x: jnp.linalg.norm(A @ x) - 9 * MEAN @ x, upper=0.5)],
        lambda x: (-MEAN @ x, [cp.norm2(A @ x) - 9 * MEAN @ x <= 0.5], in_box(x)),
        {"mirror": BOX},
    ),
    "density matrix": Case(
        lambda X: jnp.sum(C[:4, :4] * X),
        np.eye(4) / 4,
        [Constraint(lambda X: jnp.diagonal(X)[:2], equal=np.array([0.1, 0.4]))],
        lambda X: (
            cp.trace(C[:4, :4] @ X),
            [cp.diag(X)[:2] == [0.1, 0.4]],
            [X >> 0, cp.trace(X) == 1],
        ),
        {"mirror": mp.VonNeumann(constraint=mp.Simplex())},
    ),
    "covariance selection": Case(
        lambda X: jnp.sum(C[:4, :4] * X) - jnp.linalg.slogdet(X)[1],
        np.eye(4),
        [Constraint(lambda X: X[0, 2:], equal=0.0)],
        lambda X: (cp.trace(C[:4, :4] @ X) - cp.log_det(X), [X[0, 2:] == 0], []),
        {"mirror": mp.LogDet()},
        False,
    ),
    "kinked objective": Case(
        lambda x: jnp.sum(jnp.abs(A @ x - b)),
        ZEROS,
        ROWS,
        lambda x: (cp.norm1(A @ x - b), rows(x), in_box(x)),
        {"mirror": BOX},
    ),
    "kinked and free": Case(
        lambda x: jnp.max(jnp.abs(A @ x - b)),
        ZEROS,
        ROWS,
        lambda x: (cp.norm_inf(A @ x - b), rows(x), []),
        is_proved=False,
    ),
    "kinked row": Case(
        squares,
        ZEROS,
        [Constraint(lambda x: jnp.sum(jnp.abs(x - 0.1)), upper=1.0)],
        lambda x: (loss(x), [cp.norm1(x - 0.1) <= 1], in_box(x)),
        {"mirror": BOX},
    ),
    "kink out of the way": Case(
        lambda x: jnp.sum(jnp.maximum(A @ x - b, 0) ** 2) + x @ x,
        ZEROS,
        ROWS,
        lambda x: (cp.sum_squares(cp.pos(A @ x - b)) + cp.sum_squares(x), rows(x), in_box(x)),
        {"mirror": BOX},
    ),
}
