"""Random expression trees, on which each claim of the rules is checked against numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn
from jax.scipy import special
from optax import losses

from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.reading import Reading
from mirror_polyak_jax.reading.colouring import Colouring
from mirror_polyak_jax.reading.convexity import Convexity
from mirror_polyak_jax.reading.facts import Facts
from mirror_polyak_jax.reading.graph import below
from mirror_polyak_jax.reading.patterns import Patterns
from mirror_polyak_jax.reading.rules import RULES

N = 6
# Each maps two vectors of N entries, a vector of numbers and one of indices to a vector.
OPERATIONS = [
    lambda a, b, c, k: a + b,
    lambda a, b, c, k: a - b,
    lambda a, b, c, k: a * b,
    lambda a, b, c, k: a / b,
    lambda a, b, c, k: a * c,
    lambda a, b, c, k: c / a,
    lambda a, b, c, k: c[0] - a,
    lambda a, b, c, k: a + c,
    lambda a, b, c, k: -a,
    lambda a, b, c, k: a * a,
    lambda a, b, c, k: a ** int(k[0] - 2),
    lambda a, b, c, k: a ** float(k[0] / 2 - 0.5),
    lambda a, b, c, k: [jnp.exp, jnp.log, jnp.sqrt, jnp.abs, jnp.log1p, jnp.cosh][k[0]](a),
    lambda a, b, c, k: [jnp.tanh, nn.relu, nn.softplus, special.entr, jnp.sinh, nn.elu][k[0]](a),
    lambda a, b, c, k: [jnp.maximum, jnp.minimum, jnp.hypot, jnp.logaddexp][k[0] % 4](a, b),
    lambda a, b, c, k: [special.xlogy, special.rel_entr][k[0] % 2](a, b),
    lambda a, b, c, k: a * jnp.log(a * c),
    lambda a, b, c, k: jnp.maximum(a, c[0]),
    lambda a, b, c, k: jnp.where(a > c[0], c[1] * (a - c[0]), c[2] * (a - c[0]) ** 2),
    lambda a, b, c, k: jnp.where(c > 0, a, b),
    lambda a, b, c, k: losses.huber_loss(a, c),
    lambda a, b, c, k: a[k],
    lambda a, b, c, k: jnp.r_[a[4:], b[1:3][::-1], c[:2]],
    lambda a, b, c, k: jax.ops.segment_sum(a, k, N),
    lambda a, b, c, k: b.at[1:3].set(a[:2]),
    lambda a, b, c, k: jnp.convolve(a, c[:2], "same"),
    lambda a, b, c, k: jnp.cumsum(a.reshape(3, 2), 1).ravel(),
    lambda a, b, c, k: (a.reshape(3, 2) @ c[:4].reshape(2, 2)).T.ravel(),
    lambda a, b, c, k: jnp.einsum("ij,kj->ki", a.reshape(3, 2), b[:4].reshape(2, 2)).ravel(),
    lambda a, b, c, k: jnp.repeat(jnp.einsum("ji,ji->i", a.reshape(2, 3), b.reshape(2, 3)), 2),
    lambda a, b, c, k: (a[:3, None] * np.ones((1, 2))).ravel() - (np.ones((2, 1)) * a[:3]).ravel(),
    lambda a, b, c, k: jnp.tile(nn.logsumexp(a.reshape(3, 2), 1), 2),
    lambda a, b, c, k: nn.log_softmax(a.reshape(2, 3), k[0] % 2).ravel(),
    lambda a, b, c, k: jnp.tile(jnp.linalg.norm(a.reshape(3, 2), k[0] / 2 + 0.5, 1), 2),
    lambda a, b, c, k: jnp.repeat(jnp.sort(a.reshape(2, 3)) @ np.sort(c[:3]), 3),
    lambda a, b, c, k: jnp.repeat(a.reshape(2, 3).max(0), 2),
]


def tree(rng, depth):
    if depth == 0:
        return lambda x: x
    operation, left = rng.choice(OPERATIONS), tree(rng, depth - 1)
    right, numbers = tree(rng, rng.integers(depth)), rng.normal(size=N)
    numbers, indices = np.abs(numbers) if rng.random() < 0.6 else numbers, rng.integers(0, N, N)
    return lambda x: operation(left(x), right(x), numbers, indices)


def check(seed):
    """Returns whether any curvature was claimed."""
    rng = np.random.default_rng(seed)
    fun, low = tree(rng, 1 + seed % 4), [-np.inf, 0][seed % 3 == 0]
    traced = TracedFunction(fun, np.ones(N), (), keep_source=False)
    reading = Reading(traced.program.jaxpr, traced.varies)
    known, ranges = dict(zip(reading.data, traced.data, strict=True)), Facts(True, True, low)
    found = Convexity(reading.root, known, {reading.variables[0]: ranges | ranges}, list)
    facts, patterns = found.of(reading.root), Patterns(reading.root, reading.variables, known)

    ends = rng.normal(size=(2, 400, N)) * rng.choice([0.1, 1, 3], (2, 400, 1))
    ends = np.where((low == 0) | (rng.random((2, 400, 1)) < 0.5), np.abs(ends), ends)
    a, b, middle = np.asarray(jax.vmap(jax.vmap(fun))(np.r_[ends, ends.mean(0)[None]]))
    with np.errstate(all="ignore"):
        is_finite, noise = np.isfinite(a + b), 1e-9 * (1 + abs(a) + abs(b))
        sag = ((a + b) / 2 - middle)[is_finite] / noise[is_finite]
        assert not facts.convex or np.all(sag >= -1), seed
        assert not facts.concave or np.all(sag <= 1), seed
        assert not np.any((a < facts.low - noise) | (a > facts.high + noise)), seed
    assert reading.structure.degree > 1 or np.all(abs(sag) <= 1), seed

    x, pattern = np.abs(ends[0, 0]), patterns.jacobian().tocoo()
    jacobian, hessian = jax.jit(lambda x: (jax.jacobian(fun)(x), jax.hessian(fun)(x)))(x)
    if np.isfinite(jacobian).all() and np.isfinite(hessian).all():
        assert not np.any(jacobian * ~pattern.toarray()), seed
        assert not np.any(hessian * ~patterns.hessian().toarray()), seed
        assert not reading.is_separable or not np.any(hessian * (1 - np.eye(N))), seed
        entries = Colouring(pattern).entries(jacobian.__matmul__, jacobian.T.__matmul__, x.dtype)
        np.testing.assert_allclose(entries, np.asarray(jacobian)[pattern.coords])
    return facts.is_known


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))]
)
def test_no_claim_about_a_random_expression_is_false(first):
    seeds = range(12) if first == 0 else range(100 * first, 100 * first + 30)
    assert sum(map(check, seeds)) >= len(seeds) / 4


PICKS = np.array([4, 0, 0, -1])


# A dense pattern is sound too, so a rule that stopped working would only make solves slow.
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[PICKS],
        lambda x: jnp.take(x.reshape(2, 3), PICKS % 3, axis=1).ravel(),
        lambda x: jax.lax.dynamic_slice(x, (2,), (3,)),
        lambda x: x.at[PICKS].add(x[:4]),
        lambda x: jax.ops.segment_sum(x[:4], PICKS % N, N),
        lambda x: jnp.diff(x, 2),
        lambda x: jnp.pad(jnp.roll(x, 2)[::-1], 1),
        lambda x: jnp.convolve(x, np.array([1.0, 2.0])),
        lambda x: x.reshape(2, 3).T.sum(1),
    ],
)
def test_a_pattern_has_no_needless_entry(fun):
    traced = TracedFunction(fun, np.ones(N), (), keep_source=False)
    reading = Reading(traced.program.jaxpr, traced.varies)
    known = dict(zip(reading.data, traced.data, strict=True))
    pattern = Patterns(reading.root, reading.variables, known).jacobian()
    np.testing.assert_array_equal(pattern.toarray(), jax.jacobian(fun)(np.ones(N)) != 0)


@pytest.mark.parametrize(
    ("body", "is_affine"),
    [
        (lambda p, q, k, u: (0.5 * p + u, q - p, k + 1), True),
        (lambda p, q, k, u: (p * q + u / (k + 1), jnp.cos(q), k + 1), True),
        (lambda p, q, k, u: (p * q + u, q + p, k), False),  # Only the third trip has a product.
        (lambda p, q, k, u: (jnp.sign(q), u, k), False),
        (lambda p, q, k, u: (p + k, q, u.astype(int)), False),
    ],
)
def test_a_scan_is_affine_if_all_its_trips_are(body, is_affine):
    def fun(x):
        return jax.lax.scan(lambda old, u: (body(*old, u), old[0]), (1.0, 2.0, 0), x)[1]

    traced, (a, b) = (
        TracedFunction(fun, np.ones(N), (), keep_source=False),
        np.random.default_rng(0).normal(0, 3, (2, N)),
    )
    assert (Reading(traced.program.jaxpr, traced.varies).structure.degree <= 1) == is_affine
    assert np.allclose(fun(a) + fun(b), 2 * fun((a + b) / 2)) == is_affine


FUNCTIONS = {
    jnp: """abs exp exp2 expm1 log log2 log10 log1p sqrt cbrt square reciprocal sin cos tan tanh
        sinh cosh arctan arcsinh negative sign floor round sum mean var std max min ptp prod cumsum
        cumprod diff sort flip ravel transpose trace diagonal tril triu average
        nan_to_num median""",
    jnp.linalg: "norm eigvalsh svdvals cholesky slogdet det inv",
    nn: """relu softplus sigmoid log_sigmoid softmax log_softmax logsumexp leaky_relu elu silu gelu
        hard_tanh squareplus standardize""",
    special: "entr erf erfc expit gammaln digamma log_ndtr ndtr logsumexp logit i0e",
}
PAIRS = {
    jnp: "maximum minimum logaddexp logaddexp2 hypot power dot matmul outer kron vdot append",
    jnp.linalg: "solve",
    special: "xlogy xlog1py rel_entr kl_div",
    losses: """l2_loss squared_error huber_loss log_cosh hinge_loss perceptron_loss sparsemax_loss
        sigmoid_binary_cross_entropy softmax_cross_entropy safe_softmax_cross_entropy kl_divergence
        convex_kl_divergence""",
}


def test_common_functions_have_rules():
    """If a new JAX fails this, solves with those functions have become dense."""
    missing, x = {}, np.eye(5) + 1
    for arity, table in enumerate((FUNCTIONS, PAIRS), 1):
        for name, fun in ((n, getattr(m, n)) for m, names in table.items() for n in names.split()):
            last = lambda x, fun=fun: jax.tree.leaves(fun(*x))[-1]  # noqa: E731
            traced = TracedFunction(last, [x] * arity, (), keep_source=False)
            nodes = below(Reading(traced.program.jaxpr, traced.varies).root)
            if unknown := {node.name for node in nodes} - {*RULES, "variable"}:
                missing[name] = unknown
    assert not missing
