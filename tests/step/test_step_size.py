"""The step of every geometry against a root found by mpmath with 60 digits."""

import mpmath
import numpy as np
import pytest
from geometry_cases import CASES, DIAGONAL, METRIC, SCALE, Case, place, step

import mirror_polyak_jax as mp

exact = np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])
log, exp, sinh, asinh = (
    np.vectorize(f, otypes=[object]) for f in (mpmath.log, mpmath.exp, mpmath.sinh, mpmath.asinh)
)


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


def root_between(function, lower, upper):
    assert function(lower) <= 0 <= function(upper)
    return mpmath.findroot(function, (lower, upper), solver="anderson", tol=1e-50, verify=False)


def on_spectrum(function, x):
    values, vectors = (np.array(a.tolist()) for a in mpmath.eigsy(mpmath.matrix(x.tolist())))
    return (vectors * function(values.T)) @ vectors.T


def norm_gradient(x, p):
    return np.sign(x) * abs(x) ** (p - 1) * np.sum(abs(x) ** p) ** (2 / p - 1)


def quartic_inverse(u):
    squared = np.sum(u * u)
    return u * root_between(lambda t: t**3 * squared + t - 1, 0, 1)


# The gradient of h and its inverse.
GRADIENTS = {
    "Euclidean": (lambda x: x, lambda u: u),
    "Diagonal": (lambda x: x * DIAGONAL, lambda u: u / DIAGONAL),
    "Metric": (
        lambda x: METRIC @ x,
        lambda u: np.array((mpmath.matrix(METRIC.tolist()) ** -1).tolist()) @ u,
    ),
    "Entropy": (log, exp),
    "BinaryEntropy": (lambda x: log(x / (1 - x)), lambda u: 1 / (1 + exp(-u))),
    "Burg": (lambda x: -1 / x, lambda u: np.where(u < 0, -1 / u, mpmath.mpf(10) ** 60)),
    "PNorm": (lambda x: norm_gradient(x, exact(1.5)), lambda u: norm_gradient(u, exact(3))),
    "Quartic": (lambda x: x * (1 + np.sum(x * x)), quartic_inverse),
    "LogDet": (lambda x: on_spectrum(lambda v: -1 / v, x),) * 2,
    "VonNeumann": (lambda x: on_spectrum(log, x), lambda u: on_spectrum(exp, u)),
    "Hyperbolic": (asinh, sinh),
    "Relativistic": (lambda x: x / (1 + x * x) ** 0.5, lambda u: u / (1 - u * u) ** 0.5),
}


def onto_simplex(name, u, total):
    if name == "Entropy":
        return exp(u) * (total / np.sum(exp(u)))
    if name == "Burg":
        offsets = (u.max() - u) * total
        t = root_between(lambda t: 1 / np.sum(1 / (offsets + t)) - 1, 1, u.size)
        return total / (offsets + t)
    ordered = np.sort(u.ravel())[::-1]
    return np.maximum(u - max((np.cumsum(ordered) - total) / np.arange(1, u.size + 1)), 0)


def landing(case, u, a, dtype):
    """The point of the constraint with the dual coordinates ``u``, after a prox of size ``a``."""
    constraint = case.constraint

    def rounded(value):
        return exact(np.asarray(value, dtype))

    if case.weight.any():
        u = np.sign(u) * np.maximum(abs(u) - rounded(case.weight) * a, 0)
    if case.set == "Rows":
        pairs = zip(u, rounded(constraint.total), strict=True)
        return np.array([onto_simplex(case.name, row, total) for row, total in pairs])
    if case.set == "Simplex" and not case.is_matrix:
        return onto_simplex(case.name, u, rounded(constraint.total).item())
    x = GRADIENTS[case.name][1](u)
    if case.set == "Simplex":
        return x * (rounded(constraint.total) / np.trace(x))
    if isinstance(constraint, mp.Box):
        return np.minimum(np.maximum(x, rounded(constraint.lower)), rounded(constraint.upper))
    if case.set == "L2Ball":
        return x * min(1, rounded(constraint.radius) / np.sum(x * x) ** 0.5)
    if case.set == "L1Ball" and np.sum(abs(x)) > constraint.radius:
        return np.sign(x) * onto_simplex("Euclidean", abs(x), rounded(constraint.radius).item())
    return x


def errors(case, x, g, excess, dtype):
    """The relative errors of the step size and of the new point, in units of eps."""
    x, g, excess = (np.asarray(value, dtype) for value in (x, g, excess))
    result = step(case.map, place(case.map, x), g, excess, False)
    assert result.status == mp.Status.SUCCESS
    assert result.stepsize.dtype == result.points[0].x.dtype == dtype
    found, g = exact(result.stepsize).item() / SCALE, exact(g)
    start = landing(case, GRADIENTS[case.name][0](exact(x)), 0, dtype)
    u, weight = GRADIENTS[case.name][0](start), exact(np.asarray(case.weight, dtype))

    def psi(ratio):
        new = landing(case, u - g * (ratio * found), ratio * found, dtype)
        return np.sum(g * (start - new) + weight * (abs(start) - abs(new))) / float(excess) - 1

    width = mpmath.mpf(float(np.finfo(dtype).eps))
    while not (below := psi(1 - width)) <= 0 <= (above := psi(1 + width)):
        width *= 8
        assert width < 1, "the step size is nowhere near the root"
    ratio = 1 + width * (below + above) / (below - above)  # The secant in a bracket of a few ulps.
    new = landing(case, u - g * (ratio * found), ratio * found, dtype)
    distance = abs(exact(result.points[0].x) - new).max() / abs(new).max()
    return np.array([float(abs(ratio - 1)), float(distance)]) / np.finfo(dtype).eps


def subtracts_points(case):
    """Whether the decrease is a difference of two points, so that small steps lose digits."""
    generic = ("PNorm", "Quartic", "VonNeumann", "Hyperbolic", "Relativistic")
    return case.name in generic or case.set in ("L1Ball", "L2Ball")


@pytest.mark.parametrize("name", CASES)
def test_step_matches_mpmath_at_every_scale(name, dtype):
    rng = np.random.default_rng(0)
    for size, unit in [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-30)]:
        case = Case(name, unit, weight=size)
        for share in (1, 1e-3):
            x = case.point(rng)
            g, excess = case.cut(rng, x)
            factor = 1 if case.weight.any() else size
            stepsize, point = errors(case, x, factor * g, factor * share * excess, dtype)
            # exp(u) is only as accurate as u, which is about 69 for such small coordinates.
            logarithmic = unit < 1 and case.name in ("Entropy", "BinaryEntropy", "VonNeumann")
            allowed = 32 * (16 if logarithmic else 1)
            where = f"gradient {size}, coordinates {unit}, share {share}"
            assert stepsize <= allowed * (4 / share if subtracts_points(case) else 1), where
            assert point <= allowed * (4 if subtracts_points(case) else 1), where


@pytest.mark.parametrize(
    "name", ["Entropy", "Entropy-Simplex", "Entropy-Rows", "BinaryEntropy", "Burg", "Burg-Simplex"]
)
@pytest.mark.parametrize("must_grow", [False, True])
def test_step_matches_mpmath_with_one_coordinate_near_zero(name, must_grow, dtype):
    case, rng = Case(name), np.random.default_rng(1)
    x = case.point(rng)
    x[0, 0] = 1e-30
    x = case.rescale(x)
    g, excess = case.cut(rng, x)
    if must_grow:
        g, excess = np.array([[-1.0, 0, 0], [0, 0, 0]]), 0.25
    assert errors(case, x, g, excess / 4, dtype)[0] <= 32


@pytest.mark.parametrize("name", ["Entropy", "BinaryEntropy"])
def test_coordinate_returns_in_one_step_however_far_it_was_pushed(name, dtype):
    mirror = Case(name).map
    x, pull = np.full((2, 3), 0.5, dtype), np.full((2, 3), -1, dtype)
    point = mirror.place(x, 1e20 * pull)
    result = step(mirror, point, pull, np.asarray(1.5, dtype), False)
    np.testing.assert_allclose(result.points[0].x, 0.25, rtol=1e-3)
