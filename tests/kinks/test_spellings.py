"""What is lifted, in the ways that people write it. No solver is compiled here."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, nn
from jax.numpy import linalg

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates.minorant import MinorantBound
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.problems.constrained.lifting import lift_kinks
from mirror_polyak_jax.solvers.entry import as_problem

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(12, 6)), rng.normal(size=12), rng.uniform(0.5, 2, 12)
S, TAU, GROUPS = A.T @ A, np.array(0.3), np.array([0, 0, 0, 1, 2, 2])
MASK, CAPS = np.arange(12) % 3 > 0, np.where(np.arange(12) % 2, np.inf, 0.5)


def r(x):
    return A @ x - b


def table(x):
    return r(x).reshape(3, 4)


def symmetric(x):
    return table(x)[:, :3] + table(x)[:, :3].T


@jax.custom_jvp
def opaque(x):
    return jnp.sum(jnp.cosh(x))


opaque.defjvp(lambda p, t: (opaque(*p), jnp.sinh(*p) @ t[0]))

LIFTED = {
    "abs, weighted": lambda x: w @ jnp.abs(r(x)) / 3 + jnp.abs(x[0]),
    "relu and clip": lambda x: (
        nn.relu(r(x)).sum() - jnp.clip(x, max=1).sum() + x.clip(0, np.inf)[0]
    ),
    "two sides": lambda x: (
        jnp.maximum(r(x), 2 * b - A[:, 0] * x[1]).sum() - jnp.minimum(x, w[:6])[1]
    ),
    "infinite caps": lambda x: nn.relu(r(x) - CAPS).sum() - jnp.minimum(r(x), CAPS).sum(),
    "pinball": lambda x: jnp.where(r(x) > 0, 0.9 * r(x), -0.1 * r(x)).mean(),
    "pinball of data": lambda x: jnp.where(b > A @ x, TAU * (b - A @ x), (1 - TAU) * r(x)).mean(),
    "Koenker's": lambda x: jnp.sum(r(x) * (TAU - (r(x) < 0))) + nn.leaky_relu(x, TAU).sum(),
    "tube": lambda x: nn.relu(jnp.abs(r(x)) - 0.5).sum() + nn.relu(jnp.abs(x) - TAU).sum(),
    "hinge": lambda x: optax.losses.hinge_loss(A @ x, jnp.sign(b)).mean(),
    "many classes": lambda x: optax.losses.multiclass_hinge_loss(table(x), GROUPS[2:5]).sum(),
    "along axes": lambda x: table(x).max(0).sum() - table(x).min(1).min() + linalg.norm(x, np.inf),
    "masked": lambda x: jnp.max(r(x), where=MASK, initial=-jnp.inf),
    "matrix norms": lambda x: linalg.norm(table(x), 1) + linalg.norm(table(x), np.inf),
    "largest": lambda x: jnp.sort(r(x))[-4:].mean() + lax.top_k(table(x), 2)[0].sum(1).max(),
    "smallest": lambda x: -jnp.sort(table(x), 0)[:2].sum() + jnp.sort(x, descending=True)[0],
    "largest sizes": lambda x: jnp.sort(jnp.abs(r(x)))[-3:].sum(),
    "sorted weights": lambda x: np.sort(w[:6]) @ jnp.sort(jnp.abs(x)),
    "norms": lambda x: linalg.norm(table(x), axis=0).sum() + linalg.norm(table(x)) + (x @ x) ** 0.5,
    "worst norms": lambda x: linalg.norm(r(x).reshape(2, 3, 2), axis=1).max(0).sum(),
    "roots": lambda x: jnp.sqrt(w @ r(x) ** 2 + jnp.mean(x**2)) + jnp.hypot(x[:3], x[3:]).sum(),
    "spread": lambda x: jnp.std(r(x)) + jnp.sqrt(jnp.sum(w * r(x) * r(x))),
    "groups": lambda x: jnp.sqrt(jax.ops.segment_sum(x**2, GROUPS, 3)).sum(),
    "risk": lambda x: jnp.sqrt(x @ S @ x) + jnp.sqrt(jnp.sum((x - 1) * (S @ (x - 1)))),
    "worst risk": lambda x: jnp.maximum(x @ S @ x, nn.logsumexp(r(x))),
    "complex": lambda x: jnp.abs(jnp.fft.fft(r(x))).max() + linalg.norm(jnp.fft.rfft(x)),
    "nested": lambda x: linalg.norm(nn.relu(r(x))) + nn.logsumexp(jnp.abs(x)),
    "powers": lambda x: jnp.abs(x).sum() ** 2 + linalg.norm(r(x)) ** 3 + jnp.sum(abs(x) ** 1.5),
    "eigenvalues": lambda x: (
        linalg.eigvalsh(symmetric(x))[-2:].sum() - linalg.eigh(symmetric(x))[0].min()
    ),
    "their sizes": lambda x: jnp.abs(linalg.eigvalsh(symmetric(x))).max(),
    "singular values": lambda x: linalg.norm(table(x), "nuc") + linalg.norm(table(x), 2),
    "two of them": lambda x: linalg.svd(table(x), compute_uv=False)[:2].sum(),
    "in jit and vmap": lambda x: jax.vmap(jax.jit(lambda row: linalg.norm(row) + row.max()))(
        table(x)
    ).sum(),
    "beside smooth losses": lambda x: (
        optax.losses.huber_loss(r(x), delta=TAU).sum()
        + jnp.sum(nn.relu(r(x)) ** 2)
        + linalg.norm(r(x)) ** 2
        + jnp.abs(r(x)).sum()
    ),
    "of a rollout": lambda x: jnp.abs(lax.scan(lambda s, u: (S @ s / 9 + u, s), w[:6], x)[1]).sum(),
    "beside the unknown": lambda x: opaque(x) + jnp.abs(x).max(),
}


def lifted(fun):
    return lift_kinks(as_problem(fun, np.zeros(6), (), None, None, None, False, None))


@pytest.mark.parametrize("name", LIFTED)
def test_the_lifting_is_exact_and_any_multipliers_give_a_minorant(name):
    fun, problem = LIFTED[name], lifted(LIFTED[name])
    assert isinstance(problem, Epigraph), problem

    def examine(problem, x, y, others):
        problem = problem._replace(x0=(x, problem.x0[1]))
        bound = object.__new__(MinorantBound)
        bound.problem = problem
        at = bound._linearised(problem.flat_start, y, 0 * y)
        values = problem.values(at.x)
        nearest = problem.rows.cones.projected(jnp.maximum(values, 0), values)
        below = at.smooth - at.slackness + (others - x) @ at.slope[:6]
        exactness = problem.flat_smooth_value(at.x) - fun(x), nearest - values
        return exactness, jax.vmap(fun)(others) - below, at.is_convex

    examine, rng = jax.jit(examine), np.random.default_rng(1)
    # The first point is on every kink that passes through the origin.
    for x in [np.zeros(6), *rng.normal(size=(20, 6))]:
        y = rng.normal(size=problem.rows.size) * 10 ** rng.uniform(-2, 2)
        others = x + rng.normal(size=(200, 6)) * 10 ** rng.uniform(-3, 0.5, (200, 1))
        exactness, heights, is_convex = examine(problem, x, y, others)
        assert all(np.max(np.abs(error)) < 1e-10 for error in exactness)
        assert is_convex and np.all(np.isfinite(heights)) and heights.min() > -1e-10


REFUSED = {
    "a guard": (lambda x: -jnp.log(jnp.maximum(x, 1e-9)).sum(), "`log`"),
    "a wrong sign": (lambda x: x @ x - w @ jnp.abs(r(x)), "curvature"),
    "two signs": (lambda x: b @ jnp.abs(r(x)), "`dot_general`"),
    "both sides clipped": (lambda x: jnp.clip(x, 0, 1).sum(), "curvature"),
    "a median": (lambda x: jnp.sort(x)[3], "`sort`"),
    "a jump": (lambda x: jnp.where(x > 0, TAU * x + 1, 0).sum(), "curvature"),
    "an indefinite form": (lambda x: jnp.sqrt(x @ (S - 9 * np.eye(6)) @ x), "curvature"),
    "another norm": (lambda x: linalg.norm(x, 3) + x.max(), "`pow`"),
    "a norm of curves": (lambda x: linalg.norm(jnp.exp(x)), "curved"),
    "in a loop": (lambda x: lax.map(jnp.abs, x).sum() + x.max(), "`scan`"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_analyze_says_why_kinks_are_not_lifted(name):
    fun, word = REFUSED[name]
    (line,) = (s for s in str(mp.analyze(fun, np.ones(6))).splitlines() if "lifted" in s)
    assert line.startswith("The kinks are not lifted.") and word in line


def test_losses_whose_kinks_cancel_are_left_alone():
    assert lifted(lambda x: optax.losses.huber_loss(r(x), delta=TAU).sum()) is None
    assert lifted(lambda x: jnp.sum(nn.relu(r(x)) ** 2) + linalg.norm(x) ** 2) is None


def test_a_tall_fit_leaves_a_matrix_of_the_order_of_its_unknowns():
    tall = np.ones((100_000, 50))
    report = mp.analyze(lambda x: jnp.abs(tall @ x - 1).sum(), np.zeros(50))
    assert "a dense factorisation of order 50, after 100,000 are eliminated" in str(report)
