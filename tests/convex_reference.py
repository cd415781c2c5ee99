"""Linear models with any penalty as CVXPY problems, written apart from the library."""

import dataclasses
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

import mirror_polyak_jax as mp

LEVEL = 0.3


def row_losses(kind, z, b):
    if kind == "multinomial":
        return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(z.shape[1])[b], z), axis=1)
    return {
        "ridge": lambda: cp.square(z - b) / 2,
        "huber": lambda: cp.huber(z - b) / 2,
        "poisson": lambda: cp.exp(z) - cp.multiply(b, z),
        "logistic": lambda: cp.logistic(-cp.multiply(b, z)),
        "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(b, z))),
        "hinge": lambda: cp.pos(1 - cp.multiply(b, z)),
        "quantile": lambda: cp.maximum(LEVEL * (b - z), (LEVEL - 1) * (b - z)),
    }[kind]()


@dataclasses.dataclass
class Fit:
    """The arguments of a named model."""

    kind: str
    A: Any
    b: Any
    lam: float
    l1: float
    intercept: bool = True
    nonnegative: bool = False
    sample_weight: Any = None
    offset: Any = None
    penalty_weight: Any = None

    def problem(self, form=lambda A: A, **changes):
        options = {**vars(self), **changes, **({"level": LEVEL} if self.kind == "quantile" else {})}
        return getattr(mp, options.pop("kind"))(form(options.pop("A")), **options)

    def objective(self, x, intercept):
        (n, d), column = self.A.shape, (-1, *[1] * (x.ndim - 1))
        rows = np.ones(n) if self.sample_weight is None else self.sample_weight
        columns = np.ones(d) if self.penalty_weight is None else self.penalty_weight
        z = self.A @ x + (0 if self.offset is None else self.offset.reshape(column))
        if self.intercept:
            z = z + (intercept if x.ndim == 1 else np.ones((n, 1)) @ intercept[None, :])
        penalty = self.lam / 2 * cp.square(x) + self.l1 * cp.abs(x)
        return rows @ row_losses(self.kind, z, self.b) + cp.sum(columns @ penalty)

    def value(self, x, intercept):
        parts = (None if a is None else cp.Constant(np.asarray(a, float)) for a in (x, intercept))
        return float(self.objective(*parts).value)

    def minimizer(self):
        outputs = (self.b.max() + 1,) if self.kind == "multinomial" else ()
        x, intercept = cp.Variable((self.A.shape[1], *outputs)), cp.Variable(outputs)
        problem = cp.Problem(cp.Minimize(self.objective(x, intercept)), [x >= 0] * self.nonnegative)
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate point is still a fair competitor.
            problem.solve(cp.CLARABEL, **tight)
        return np.maximum(x.value, 0) if self.nonnegative else x.value, intercept.value

    def check(self, solution, name="", *, zeros=False):
        """It succeeded, its value is the objective's, and CVXPY does not refute its gap."""
        assert solution.success, (name, solution)
        x, best = np.asarray(solution.x, float), self.minimizer()
        value = self.value(x, solution.intercept)
        reach = np.sum(abs(self.A) @ abs(x)) + np.sum(abs(self.b))
        rounding = 16 * np.finfo(solution.x.dtype).eps * (abs(value) + reach)
        assert abs(value - solution.value) <= rounding, name
        assert value - self.value(*best) <= solution.gap + rounding, name
        assert not self.nonnegative or x.min() >= 0, name
        if zeros:
            assert np.all(x[abs(best[0]) < 1e-9] == 0) and np.all(x[abs(best[0]) > 1e-3] != 0), name
