"""Seven generated problems with constraints, each stated as a user would for us and for CVXPY."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from mirror_polyak_jax import Constraint


class Case(NamedTuple):
    """``bounds`` is a pair, or None. ``model`` is the same problem in CVXPY."""

    fun: Any
    x0: np.ndarray
    bounds: Any
    constraints: list
    model: cp.Problem


def _model(objective, *rules):
    return cp.Problem(cp.Minimize(objective), list(rules))


def portfolio():
    """The least variance of 200 assets, for a target return and with caps on 10 sectors."""
    rng, assets = np.random.default_rng(0), 200
    factors, returns = 0.1 * rng.normal(size=(assets, 8)), rng.normal(0.06, 0.03, assets)
    sectors = (rng.integers(10, size=assets) == np.arange(10)[:, None]).astype(float)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.09, assets))
    rows = [
        Constraint(jnp.sum, equal=1.0),
        Constraint(returns, lower=0.09),
        Constraint(sectors, upper=0.12),
    ]
    w = cp.Variable(assets, nonneg=True)
    variance = cp.quad_form(w, cp.psd_wrap(covariance))
    model = _model(variance, cp.sum(w) == 1, returns @ w >= 0.09, sectors @ w <= 0.12)
    return Case(lambda w: w @ covariance @ w, np.full(assets, 1 / assets), (0, 1), rows, model)


def log_growth():
    """The fastest growth over 500 days of 100 assets, under a cap on the variance."""
    rng, days, assets = np.random.default_rng(1), 500, 100
    gains = 1 + rng.normal(0.01, 0.01, assets) + 0.08 * rng.normal(size=(days, assets))
    gains += 0.02 * rng.normal(size=(days, 1))
    covariance = np.cov(gains, rowvar=False)
    rows = [Constraint(jnp.sum, equal=1.0), Constraint(lambda w: w @ covariance @ w, upper=8e-4)]
    w = cp.Variable(assets, nonneg=True)
    variance = cp.quad_form(w, cp.psd_wrap(covariance))
    model = _model(-cp.sum(cp.log(gains @ w)) / days, cp.sum(w) == 1, variance <= 8e-4)
    start = np.full(assets, 1 / assets)
    return Case(lambda w: -jnp.mean(jnp.log(gains @ w)), start, (0, 1), rows, model)


def entropy_balancing():
    """The most even weights on 500 answers to a survey that reproduce 20 known means."""
    rng, people = np.random.default_rng(2), 500
    traits = np.r_[np.ones((1, people)), rng.normal(size=(20, people))]
    means, w = np.r_[1, 0.2 * rng.normal(size=20)], cp.Variable(people)
    model, rows = (
        _model(-cp.sum(cp.entr(w)), traits @ w == means),
        [Constraint(traits, equal=means)],
    )
    return Case(lambda w: jnp.sum(xlogy(w, w)), np.full(people, 1 / people), (0, 1), rows, model)


def fair_logistic():
    """A classifier on 2,000 x 40 whose scores barely covary with any of three groups."""
    rng, n, d = np.random.default_rng(3), 2000, 40
    A = rng.normal(size=(n, d))
    labels = np.sign(A @ rng.normal(size=d) + 3 * rng.normal(size=n))
    groups = np.where(A[:, :3] + rng.normal(size=(n, 3)) > 0, 0.5, -0.5)
    covariances, w = groups.T @ A / n, cp.Variable(d)

    def fun(w):
        return jnp.sum(jnp.logaddexp(0, -labels * (A @ w))) + w @ w / 2

    objective = cp.sum(cp.logistic(-cp.multiply(labels, A @ w))) + cp.sum_squares(w) / 2
    model = _model(objective, covariances @ w <= 0.01, covariances @ w >= -0.01)
    return Case(fun, np.zeros(d), None, [Constraint(covariances, lower=-0.01, upper=0.01)], model)


def control():
    """Twenty steps of six states and two bounded inputs, with the dynamics as equalities."""
    rng = np.random.default_rng(4)
    A, B = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=(6, 2))
    now, limits = 2 * rng.normal(size=(1, 6)), np.tile([10.0] * 6 + [0.4] * 2, (20, 1))

    def dynamics(plan, stack=jnp.vstack):
        return plan[:, :6] - stack([now, plan[:-1, :6]]) @ A.T - plan[:, 6:] @ B.T

    plan, rows = cp.Variable((20, 8)), [Constraint(dynamics, equal=0.0)]
    rules = dynamics(plan, cp.vstack) == 0, plan <= limits, plan >= -limits
    model = _model(cp.sum_squares(plan), *rules)
    return Case(lambda plan: jnp.sum(plan**2), 0 * limits, (-limits, limits), rows, model)


def concave_fit():
    """The likeliest increasing and concave mean of 150 Poisson counts."""
    counts = np.random.default_rng(5).poisson(5 + 20 * np.sqrt(np.linspace(0, 1, 150)))
    rows = [Constraint(jnp.diff, lower=0.0), Constraint(lambda m: jnp.diff(m, 2), upper=0.0)]
    m = cp.Variable(150)
    model = _model(cp.sum(m) - counts @ cp.log(m), cp.diff(m) >= 0, cp.diff(m, 2) <= 0, m <= 100)
    return Case(
        lambda m: jnp.sum(m - counts * jnp.log(m)), np.full(150, 15.0), (0, 100), rows, model
    )


def transport():
    """The cheapest 20 x 20 plan: a linear programme, one of whose equalities is redundant."""
    rng = np.random.default_rng(6)
    cost, source, sink = rng.random((20, 20)), *(rng.dirichlet(np.ones(20)) for _ in range(2))
    rows = [
        Constraint(lambda P: P.sum(1), equal=source),
        Constraint(lambda P: P.sum(0), equal=sink),
    ]
    P = cp.Variable((20, 20), nonneg=True)
    model = _model(cp.sum(cp.multiply(cost, P)), cp.sum(P, 1) == source, cp.sum(P, 0) == sink)
    return Case(lambda P: jnp.sum(cost * P), np.full((20, 20), 1 / 400), (0, 1), rows, model)


CASES = [portfolio, log_growth, entropy_balancing, fair_logistic, control, concave_fit, transport]
