"""Batches that jaxlib would split among its threads give the same answers, and never hang."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from batched_solves import FAMILIES, covariances
from helpers import ROOT, run_python

import mirror_polyak_jax as mp
from mirror_polyak_jax.core import factorizations
from mirror_polyak_jax.core.numerics import matmul

splits_batches = pytest.mark.skipif(
    jax.__version_info__ >= (0, 11, 2), reason="this jaxlib runs a batch on one thread"
)


def largest_batch(function, *args):
    """The most matrices that one call of LAPACK is given."""
    text = jax.jit(function).lower(*args).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<((?:\d+x)*)\d+x\d+x\w+>", text)
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


@pytest.mark.parametrize("lanes", [(6, 10), (1, 59)])
def test_nested_batches_agree_with_scipy(lanes, dtype):
    S = covariances(math.prod(lanes), 24).reshape(*lanes, 24, 24).astype(dtype)

    def everything(S):
        lower = factorizations.cholesky(jnp.tril(S))
        solved = factorizations.solve_triangular(lower, S[:, :9], transpose=True)
        values, vectors = factorizations.eigh(S)
        left, singular = factorizations.svd(S)
        rebuilt = matmul(vectors * values, vectors.T), matmul(left * singular, left.T)
        return lower, solved, factorizations.eigvalsh(S), *rebuilt

    lower = np.linalg.cholesky(S)
    solved = scipy.linalg.solve(lower.mT, S[..., :9])
    found = jax.jit(jax.vmap(jax.vmap(everything)))(S)
    for got, right in zip(found, (lower, solved, np.linalg.eigvalsh(S), S, S), strict=True):
        np.testing.assert_allclose(got, right, atol=300 * np.finfo(dtype).eps)


def test_only_an_indefinite_lane_is_nan():
    S = covariances(60, 24)
    S[7] *= -1
    failed = np.isnan(jax.vmap(factorizations.cholesky)(S)).any(axis=(1, 2))
    assert list(np.flatnonzero(failed)) == [7]


@jax.custom_vjp
def own_log_det(S):
    return jnp.linalg.slogdet(S)[1]


own_log_det.defvjp(lambda S: (own_log_det(S), S), lambda S, g: (g * jnp.linalg.inv(S),))

LOG_DETS = {
    "slogdet": lambda S: jnp.linalg.slogdet(S)[1],
    "det": lambda S: jnp.log(jnp.linalg.det(S)),
    "cholesky": lambda S: 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(S)))),
    "eigh": lambda S: jnp.sum(jnp.log(jnp.linalg.eigvalsh(S))),
    "svd": lambda S: jnp.sum(jnp.log(jnp.linalg.svdvals(S))),
    "qr": lambda S: jnp.sum(jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(S)[1])))),
    "custom_vjp": own_log_det,
}


@splits_batches
@pytest.mark.parametrize("log_det", LOG_DETS.values(), ids=LOG_DETS)
def test_second_derivatives_of_any_function_are_right_and_unsplit(log_det):
    def curvature(function):
        slope = jax.grad(lambda t, S: function(S + t * jnp.eye(90)))
        return jax.vmap(jax.grad(slope), (None, 0))

    S, safe = covariances(29, 90), curvature(factorizations.without_deadlock(log_det))
    assert largest_batch(curvature(log_det), 0.0, S) == 29
    assert largest_batch(safe, 0.0, S) == 1
    right = -np.sum(np.linalg.eigvalsh(S) ** -2, axis=1)
    np.testing.assert_allclose(jax.jit(safe)(0.0, S), right, rtol=1e-8)


@splits_batches
def test_a_solve_guards_the_users_own_function():
    def shift(S):
        fun = lambda t: 45 * t - jnp.linalg.slogdet(S + t * jnp.eye(90))[1]  # noqa: E731
        return mp.minimize(fun, 1.0, f_min=0.0).x

    S = covariances(29, 90)
    assert largest_batch(jax.vmap(shift), S) == 1


def test_a_batch_of_any_size_can_be_exported():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("lanes, 24, 24"), float)
    exported = jax.export.export(jax.jit(jax.vmap(factorizations.cholesky)))(shape)
    S = covariances(60, 24)
    np.testing.assert_allclose(exported.call(S), np.linalg.cholesky(S), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_hangs_under_vmap_and_grad(family):
    script = ROOT / "tests" / "batched_solves.py"
    as_users_compile = {"XLA_FLAGS": ""} if family == "box" else {}
    assert "passed" in run_python(script, family, timeout=400, **as_users_compile)


@pytest.mark.parametrize("mode", ["Auto", pytest.param("Explicit", marks=pytest.mark.slow)])
def test_lanes_may_be_sharded(mode):
    assert "passed" in run_python(ROOT / "tests" / "sharded_checks.py", f"factorizations:{mode}")
