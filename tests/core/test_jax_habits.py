"""Solves under the checks, guards and exports that JAX's users turn on."""

import gc
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import slow
from jax.experimental.sparse import BCOO

import mirror_polyak_jax as mp
from mirror_polyak_jax.core import compilation, kernels

RNG = np.random.default_rng(0)
A = RNG.normal(size=(20, 3))
b = A[:, 0] + RNG.normal(size=20)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


SOLVES = {
    "ridge": lambda A, b, t: mp.solve(mp.ridge(A, b, t)),
    "lasso": lambda A, b, t: mp.solve(mp.lasso(A, b, t, intercept=True)),
    "logistic": lambda A, b, t: mp.solve(mp.logistic(A, jnp.signbit(b), t, intercept=True)),
    "quantile": lambda A, b, t: mp.solve(mp.quantile(A, b, t, sample_weight=jnp.abs(b))),
    "path": lambda A, b, t: mp.solve_path(mp.lasso(A, b, t), jnp.abs(b)),
    "game": lambda A, b, t: mp.solve(mp.matrix_game(A)),
    "simplex": lambda A, b, t: mp.minimize(
        lambda w: jnp.sum(jnp.square(w @ A)), jnp.exp(b), mirror=mp.Entropy(constraint=mp.Simplex())
    ),
    "box": lambda A, b, t: mp.minimize(
        lambda w: jnp.sum(jnp.square(w - b)), b, mirror=mp.Euclidean(constraint=mp.Box(-t, t))
    ),
}
QUICK = ["lasso", *map(slow, sorted(SOLVES.keys() - {"lasso"}))]


@pytest.mark.parametrize("name", QUICK)
def test_no_tracer_leaks(name):
    with jax.checking_leaks():
        jax.eval_shape(lambda t: SOLVES[name](A, b, t), 1.0)


@pytest.mark.parametrize("name", QUICK)
def test_data_on_the_device_passes_the_transfer_guard(name):
    arguments = jax.device_put((A, b, np.float64(1)))
    with jax.transfer_guard("disallow"):
        solution = SOLVES[name](*arguments)
    assert np.all(solution.success)


def test_nothing_is_fetched_implicitly(monkeypatch):
    """JAX's guard lets every fetch from a CPU pass, so this watches the ways to make one."""
    places = set()

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(first, *rest, **options):
            frame = sys._getframe(1)
            if isinstance(first, jax.Array) and "mirror_polyak_jax" in frame.f_globals["__name__"]:
                places.add(f"{frame.f_globals['__name__']}:{frame.f_lineno}")
            return original(first, *rest, **options)

        monkeypatch.setattr(owner, name, watched)

    table, y, t = jax.device_put((A, np.abs(b), np.float64(0.5)))
    for name in [
        "asarray",
        "array",
        "isfinite",
        "any",
        "all",
        "min",
        "max",
        "flatnonzero",
        "median",
        "unique",
    ]:
        watch(np, name)
    for name in "__float__", "__int__", "__bool__", "__format__":
        watch(type(t), name)
    options = {"intercept": True, "sample_weight": y, "offset": y, "penalty_weight": y[:3]}
    mp.poisson(table, y, t, **options), mp.quantile(table, y, t, level=t), mp.matrix_game(table)
    mp.logistic(table, y > 1, t, **options), mp.multinomial(table, y > 1, t, **options)
    mp.ridge(table.astype("float32"), y, t), mp.ridge(BCOO.fromdense(table), y, t)
    mp.Entropy(constraint=mp.Simplex(t, lower=0 * t, upper=t))
    mp.quadratic_program(table.T @ table, y[:3], table, -y, y, bounds=[(-t, t)] * 3)
    with pytest.warns(mp.ConvergenceWarning):
        mp.solve(mp.lasso(table, y, t / 100, sample_weight=y), rtol=t / 1e9, max_steps=0)
    assert not places


def round_trip(function, *args):
    pytest.importorskip("flatbuffers")
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*args).serialize()).call


def test_an_exported_solve_returns_a_solution():
    solve = round_trip(lambda t: mp.solve(mp.ridge(A, b, t), history=True, max_steps=20), 1.0)
    solution = solve(2.0)
    assert isinstance(solution, mp.Solution) and isinstance(solution.history, mp.History)
    right = np.linalg.solve(A.T @ A + 2 * np.eye(3), A.T @ b)
    np.testing.assert_allclose(solution.x, right, atol=1e-6)


def test_an_exported_step_takes_and_returns_its_state():
    optimizer, x = mp.mirror_polyak(), jnp.array([3.0, 4.0])

    def step(x, state):
        updates, state = optimizer.update(x, state, x, value=x @ x / 2)
        return optax.apply_updates(x, updates), state

    moved, state = round_trip(step, x, optimizer.init(x))(x, optimizer.init(x))
    assert isinstance(state, mp.MirrorPolyakState) and state.count == 1
    np.testing.assert_allclose(moved, x / 2)


@pytest.mark.skipif(not kernels.has_fast_loops(), reason="there are no scalar loops here")
@pytest.mark.parametrize("is_sparse", [False, slow(True)])
def test_an_export_for_a_gpu_has_no_scalar_loops(is_sparse):
    wide = scipy.sparse.random(200, 2000, density=0.01, random_state=0)
    problem = mp.lasso(wide if is_sparse else wide.toarray(), RNG.normal(size=200), 1.0)

    def loops(platform):
        text = jax.export.export(jax.jit(mp.solve), platforms=[platform])(problem).mlir_module()
        return len(re.findall(r"call @loop|xla_cpu", text))

    assert loops("cpu") > 0
    assert loops("cuda") == 0


def test_a_release_that_was_not_tested_gets_no_undocumented_setting(monkeypatch):
    monkeypatch.setattr(kernels, "TAKES_XLA_SETTINGS", False)
    wide = RNG.normal(size=(7, 4))  # A shape that no other test has traced.
    text = jax.jit(lambda t: mp.solve(mp.lasso(wide, b[:7], t)).x).lower(1.0).as_text()
    assert "xla_cpu" not in text


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU's programs are memory maps")
def test_compiled_solvers_do_not_pile_up(monkeypatch):
    def maps_after(rows):
        assert mp.solve(mp.ridge(A[:rows], b[:rows], 1.0)).success
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    monkeypatch.setattr(compilation, "_MOST_SOLVERS", 2)
    counts = [maps_after(rows) for rows in range(5, 17)]
    assert max(counts[6:]) < max(counts[:6]) + max(np.diff(counts))


@pytest.mark.slow
def test_the_solver_that_was_just_compiled_is_never_dropped(monkeypatch, caplog):
    monkeypatch.setattr(compilation, "_MOST_SOLVERS", 1)
    for rows in (17, 18):
        mp.solve(mp.ridge(A[:rows], b[:rows], 1.0))
        with jax.log_compiles():
            assert mp.solve(mp.ridge(A[:rows], b[:rows], 2.0)).success
        assert "Compiling" not in caplog.text


class Mixed(mp.losses.Loss):
    def value(self, z):
        return jnp.stack([z, z - b], axis=-1) ** 2 @ jnp.ones(2)


def precisions(function):
    text = jax.jit(function).lower().as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    return {re.search(r"precision = \[(\w+)|$", product)[1] for product in products}


def test_the_users_products_are_at_full_precision_unless_they_say_otherwise():
    def solve(fun):
        return lambda: mp.minimize(fun, jnp.zeros(3), f_min=0.0).x

    ruled = jax.custom_jvp(lambda x: jnp.sum(x**2))
    ruled.defjvps(lambda tangent, _, x: 2 * x @ tangent)
    assert precisions(solve(lambda x: squares(x, A, b) + ruled(x))) == {"HIGHEST"}
    assert precisions(lambda: mp.solve(mp.fenchel(A, Mixed(), 1.0)).x) == {"HIGHEST"}
    assert "HIGH" in precisions(solve(lambda x: jnp.dot(x, x, precision="high")))


class Ellipse(mp.MirrorMap):
    def h(self, x):
        return x @ (A.T @ A) @ x / 2

    def h_conjugate(self, u):
        return u @ np.linalg.inv(A.T @ A) @ u / 2


def test_so_are_those_of_derivatives_and_of_a_users_map():
    """Both are traced outside the solver."""
    slope = jax.grad(lambda lam: mp.solve(mp.fenchel(A, Mixed(), lam)).x[0])
    assert precisions(lambda: slope(1.0)) == {"HIGHEST"}
    optimizer, x = mp.mirror_polyak(Ellipse()), jnp.ones(3)
    assert precisions(lambda: optimizer.update(x, optimizer.init(x), x, value=1.0)) == {"HIGHEST"}


def test_transformations_outside_jit_agree_with_the_closed_form():
    """There the loop is compiled on its own, with options that no enclosing program may meet."""
    A, b, lams = np.diag([1.0, 2.0, 3.0]), np.ones(3), np.array([0.5, 2.0])

    def first(lam):
        return mp.solve(mp.ridge(A, b, lam)).x[0]

    @jax.custom_jvp
    def wrapped(lam):
        return first(lam)

    wrapped.defjvps(lambda tangent, _, lam: -tangent * first(lam) ** 2)
    np.testing.assert_allclose(jax.vmap(first)(lams), 1 / (1 + lams))
    for function in first, wrapped, jax.checkpoint(first):
        np.testing.assert_allclose(jax.vmap(jax.grad(function))(lams), -1 / (1 + lams) ** 2)
