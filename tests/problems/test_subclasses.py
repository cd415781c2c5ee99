"""A subclass of a built-in class is solved as it is written, without its parent's shortcuts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import slow

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 3))
B = A[:, 0] + RNG.standard_normal(40)


def costly(parent):
    class Costly(parent):
        def value(self, z):
            return super().value(z) * np.where(B > 0, 5.0, 1.0)

    return Costly


class Anchored(mp.regularizers.L2):
    def value(self, x):
        return jnp.sum((x - 1) ** 2) / 2

    def conjugate(self, w):
        return jnp.sum(w**2 / 2 + w)


@pytest.mark.parametrize(
    ("loss", "regularizer"),
    [
        (costly(mp.losses.Logistic)(B > 0), mp.regularizers.L2()),
        (costly(mp.losses.Huber)(B), Anchored()),
        slow(costly(mp.losses.Squared)(B), mp.regularizers.L2()),
        slow(costly(mp.losses.SquaredHinge)(B > 0), Anchored()),
    ],
)
def test_the_objective_is_the_subclasss(loss, regularizer):
    def objective(x):
        return float(loss.value(A @ x).sum() + 30 * regularizer.value(x))

    best = scipy.optimize.minimize(objective, np.zeros(3), tol=1e-10)
    solution = mp.solve(mp.fenchel(A, loss, 30.0, regularizer=regularizer))
    assert solution.value == pytest.approx(objective(solution.x)) == pytest.approx(best.fun)


def test_a_parents_conjugate_does_not_serve_another_value():
    class Doubled(mp.regularizers.L2):
        def value(self, x):
            return 2 * super().value(x)

    with pytest.raises(NotImplementedError, match="Doubled must define conjugate"):
        mp.solve(mp.fenchel(A, mp.losses.Squared(B), 1.0, regularizer=Doubled()))


def test_a_subclass_that_replaces_nothing_keeps_the_shortcuts():
    class Named(mp.regularizers.L2):
        def describe(self):
            return "ridge"

    assert mp.solve(mp.fenchel(A, mp.losses.Squared(B), 1.0, regularizer=Named())).steps == 1


class Stretched:
    def h(self, x):
        return jnp.sum(np.array([1.0, 4.0, 9.0]) * x**2) / 2

    def h_conjugate(self, u):
        return jnp.sum(u**2 / np.array([1.0, 4.0, 9.0])) / 2


def one_step(mirror):
    opt, x = mp.mirror_polyak(mirror), jnp.array([0.2, 0.3, 0.5])
    return x + opt.update(jnp.array([1.0, -2.0, 0.5]), opt.init(x), x, value=0.4)[0]


@pytest.mark.parametrize("parent", [mp.Euclidean, mp.Entropy])
def test_a_maps_own_h_sets_its_steps(parent):
    own = type("Own", (Stretched, parent), {})
    quadratic = mp.Quadratic(np.array([1.0, 4.0, 9.0]))
    np.testing.assert_allclose(one_step(own()), one_step(quadratic), atol=1e-12)
    assert own().divergence(jnp.ones(3), jnp.zeros(3)) == pytest.approx(7)


def test_a_maps_own_h_on_a_simplex():
    x, g = np.array([0.2, 0.3, 0.5]), np.array([1.0, -2.0, 0.5])
    expected = scipy.optimize.minimize(
        lambda y: float(Stretched().h(y - x)),
        x,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda y: [y.sum() - 1, g @ (x - y) - 0.4]},
        tol=1e-14,
    ).x
    own = type("Own", (Stretched, mp.Euclidean), {})
    np.testing.assert_allclose(one_step(own(constraint=mp.Simplex())), expected, atol=1e-7)
    with pytest.raises(ValueError, match="projection onto L2Ball is not known"):
        one_step(own(constraint=mp.L2Ball()))


def test_a_projection_of_ones_own_is_kept_to():
    class Capped(mp.Euclidean):
        def project(self, x):
            return jnp.minimum(super().project(x), 0.5)

    class Cap(mp.Box):
        def project(self, x):
            return jnp.minimum(super().project(x), 0.5)

    for mirror in (Capped(), mp.Euclidean(constraint=Cap(0.0, 9.0))):
        solve = jax.jit(lambda m: mp.minimize(lambda x: (x - 1) ** 2, 0.0, f_min=0.25, mirror=m))
        assert solve(mirror).success and solve(mirror).x == pytest.approx(0.5)
