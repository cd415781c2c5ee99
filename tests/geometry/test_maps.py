"""What every mirror map must satisfy, and the errors for bad geometries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from geometry_cases import CONSTRAINTS, MAPS, SCALE, SUPPORTED, Case
from helpers import quick_jit

import mirror_polyak_jax as mp


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPS)
def test_map_is_consistent_under_jit_and_vmap(name, dtype):
    case, rng = Case(name), np.random.default_rng(0)
    x, y = (np.array([case.point(rng) for _ in range(20)], dtype) for _ in range(2))

    def identities(m, x, y):
        (h, gradient), u = jax.value_and_grad(m.h)(y), m.to_dual(y)
        return {
            "gradient": (u, gradient),
            "inverse": (m.to_primal(u), y),
            "conjugate": (m.h_conjugate(u), jnp.sum(u * y) - h),
            "divergence": (m.divergence(x, y) / SCALE, m.h(x) - h - jnp.sum(u * (x - y))),
            "itself": (m.divergence(y, y), 0 * h),
        }

    results = quick_jit(jax.vmap(identities, (None, 0, 0)))(case.mirror, x, y)
    for what, (got, expected) in results.items():
        assert got.dtype == dtype, what
        np.testing.assert_allclose(got, expected, 0, 200 * np.finfo(dtype).eps, err_msg=what)
    assert np.min(results["divergence"][0]) > 0
    assert np.min(results["itself"][0]) >= 0


def test_divergences_match_scipy_and_add_up_over_a_pytree():
    rng = np.random.default_rng(0)
    p, q = rng.uniform(0.1, 0.9, (2, 5))
    X, Y = (np.array([Case("LogDet").point(rng) for _ in range(2)]) for _ in range(2))
    ratio, logm = X @ np.linalg.inv(Y), np.vectorize(scipy.linalg.logm, signature="(n,n)->(n,n)")
    mirror = [mp.Entropy(scale=2), mp.BinaryEntropy(), mp.LogDet(), mp.VonNeumann()]
    expected = (
        2 * scipy.special.kl_div(p, q).sum()
        + (scipy.special.rel_entr(p, q) + scipy.special.rel_entr(1 - p, 1 - q)).sum()
        + (np.einsum("kii", ratio) - np.linalg.slogdet(ratio)[1] - 3).sum()
        + np.einsum("kii->", X @ (logm(X) - logm(Y)) - X + Y)
    )
    got = quick_jit(mp.divergence)(mirror, [p, p, X, X], [q, q, Y, Y])
    assert got == pytest.approx(expected, rel=1e-12)


def test_divergence_is_finite_on_the_boundary_and_infinite_beyond():
    def both(m, inside, edge, outside):
        return m.divergence(edge, inside), m.divergence(outside, inside)

    ones, edge, outside = np.ones(2), np.array([1.0, 0.0]), np.array([1.0, -1.0])
    assert quick_jit(both)(mp.Entropy(), ones, edge, outside) == (1, np.inf)
    assert quick_jit(both)(mp.VonNeumann(), *map(np.diag, (ones, edge, outside))) == (1, np.inf)
    assert quick_jit(mp.Burg().divergence)(-ones, -2 * ones) == np.inf


def test_integer_points_do_not_truncate_the_geometry():
    assert mp.Euclidean(scale=0.5).divergence([3, 4], [0, 0]) == 6.25
    np.testing.assert_array_equal(mp.Box(0.5, 1.5).project([0, 2]), [0.5, 1.5])
    np.testing.assert_array_equal(mp.Euclidean(constraint=mp.Box(0.5, 1)).project([0, 2]), [0.5, 1])


@pytest.mark.parametrize("name", MAPS)
def test_every_unsupported_pair_is_refused(name):
    for constraint in sorted(set(CONSTRAINTS) - set(SUPPORTED.get(name, ()))):
        with pytest.raises(ValueError, match=r"constraint: .*(no tractable|has no axis)"):
            Case(f"{name}-{constraint}")


def minimize(x0, **options):
    return mp.minimize(lambda x: 0.0, x0, f_min=0.0, **options)


ONES, TREE = np.ones(3), {"a": np.ones(3), "b": np.ones(2)}
BAD_ARGUMENTS = {
    "scale must be positive": lambda: mp.Entropy(scale=0),
    "scale must be a scalar": lambda: mp.Burg(scale=ONES),
    "constraint must be a set": lambda: mp.Entropy(constraint=mp.Simplex),
    "total must be positive": lambda: mp.Simplex(-1.0),
    "total must be a scalar": lambda: mp.Simplex(ONES),
    "axis must be an integer": lambda: mp.Simplex(axis=(0, 1)),
    "axis=1 is out of range": lambda: mp.Simplex(axis=1).project(ONES),
    "total has shape": lambda: mp.Simplex(ONES, axis=1).project(np.ones((2, 3))),
    "Box is empty": lambda: mp.Box(1.0, 0.0),
    "no NaN": lambda: mp.Box(np.nan, 1.0),
    "Box lower and upper have shapes": lambda: mp.Box(np.zeros(2), ONES),
    "Box upper has shape": lambda: mp.Entropy(constraint=mp.Box(0, np.ones(2))).project(ONES),
    "no point in the domain of Burg": lambda: mp.Burg(constraint=mp.Box(-1.0, 0.0)),
    "radius must be positive": lambda: mp.L2Ball(0.0),
    "p must be greater than 1": lambda: mp.PNorm(1.0),
    "metric must be positive": lambda: mp.Quadratic([1.0, -1.0]),
    "metric must be a vector or a square": lambda: mp.Quadratic(np.ones((2, 3))),
    "metric must be symmetric": lambda: mp.Quadratic([[1.0, 0.5], [0.0, 1.0]]),
    "and positive definite": lambda: mp.Quadratic([[1.0, 2.0], [2.0, 1.0]]),
    "metric has shape": lambda: minimize(ONES, mirror=mp.Quadratic(np.eye(2))),
    "x and y must have the same shape": lambda: mp.Euclidean().divergence(ONES, 1.0),
    "LogDet needs square matrices": lambda: minimize(ONES, mirror=mp.LogDet()),
    "outside the domain of Entropy": lambda: minimize(0 * ONES, mirror=mp.Entropy()),
    "outside the domain of BinaryEntropy": lambda: minimize(ONES, mirror=mp.BinaryEntropy()),
    "outside the domain of VonNeumann": lambda: minimize(-np.eye(2), mirror=mp.VonNeumann()),
    "outside the domain of LogDet": lambda: minimize(np.tri(2), mirror=mp.LogDet()),
    "add parentheses": lambda: minimize(ONES, mirror=mp.Entropy),
    r"no entry for the leaf \['b'\]": lambda: minimize(TREE, mirror={"a": mp.Burg()}),
    "nothing at": lambda: minimize(TREE, mirror=dict.fromkeys("abc", mp.Burg())),
    "must define h": lambda: minimize(ONES, mirror=mp.MirrorMap()),
    "weight must be non-negative": lambda: mp.L1(-1.0),
    "L1 weight has shape": lambda: minimize(ONES, penalty=mp.L1(np.ones(2))),
    "L1 needs a Euclidean map": lambda: minimize(ONES, mirror=mp.Entropy(), penalty=mp.L1(1.0)),
    "penalty must be a L1": lambda: minimize(ONES, penalty=1.0),
    "'joint' or 'sequential'": lambda: mp.MirrorPolyak(projection="both"),
}


@pytest.mark.parametrize("message", BAD_ARGUMENTS)
def test_bad_argument_is_named(message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        BAD_ARGUMENTS[message]()
