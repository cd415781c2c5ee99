"""Run by test_sharding.py in a process with four CPU devices: ``sharded_checks.py NAME...``."""

import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from batched_solves import covariances
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from linear_reference import targets

import mirror_polyak_jax as mp
from mirror_polyak_jax.core.factorizations import cholesky

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

N, D = 4000, 12
RNG = np.random.default_rng(0)
A = RNG.standard_normal((N, D))
WEIGHTS = RNG.uniform(0, 2, N)
COLLECTIVE = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-\w]*\("


def collectives(compiled):
    """The kind of each exchange between devices, and its largest array."""
    return [
        (kind, max(math.prod(map(int, re.findall(r"\d+", s))) for s in re.findall(r"\[.*?\]", out)))
        for out, kind in re.findall(COLLECTIVE, compiled.as_text())
    ]


def split(mode, *arrays):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(getattr(AxisType, mode),))
    return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("rows")))


def by_rows(mode, kind, method=None, **options):
    b = targets(kind, A[:, 0], RNG)

    def fit(A, b, weights):
        problem = getattr(mp, kind)(A, b, 10.0, sample_weight=weights, **options)
        return mp.solve(problem, method=method, rtol=1e-12)

    sharded = split(mode, A, b, WEIGHTS)
    compiled = jax.jit(fit).lower(*sharded).compile()
    together, alone = compiled(*sharded), fit(A, b, WEIGHTS)
    assert together.success
    np.testing.assert_allclose(together.x, alone.x, atol=1e-5)
    assert together.dual.addressable_shards[0].data.shape[0] == N // 4
    exchanges = collectives(compiled)
    assert {kind for kind, _ in exchanges} == {"all-reduce"}, exchanges
    assert max(size for _, size in exchanges) <= D * D, exchanges


def sweep(mode):
    b, lams = targets("logistic", A[:, 0], RNG), np.logspace(-2, 3, 8)
    fit = jax.vmap(lambda A, lam: mp.solve(mp.logistic(A, b, lam)), (None, 0))
    compiled = jax.jit(fit).lower(A, *split(mode, lams)).compile()
    together = compiled(A, *split(mode, lams))
    assert np.all(together.success)
    assert together.x.addressable_shards[0].data.shape == (2, D)
    alone = [mp.solve(mp.logistic(A, b, lam)).value for lam in lams]
    np.testing.assert_allclose(together.value, alone, rtol=1e-8)
    # Lanes share only whether any of them is still running.
    assert max((size for _, size in collectives(compiled)), default=0) <= len(lams)


def factorizations(mode):
    """Lanes that are factorised in pieces stay on their devices."""
    S = covariances(64, 40)
    factorize = jax.jit(jax.vmap(cholesky))
    compiled = factorize.lower(*split(mode, S)).compile()
    np.testing.assert_allclose(compiled(*split(mode, S)), np.linalg.cholesky(S), atol=1e-12)
    assert not collectives(compiled)
    mesh = split(mode, S)[0].sharding.mesh
    for lanes in (S, S[:7]):
        shared = jax.device_put(lanes, NamedSharding(mesh, PartitionSpec()))
        np.testing.assert_allclose(factorize(shared), np.linalg.cholesky(lanes), atol=1e-12)
    specs = dict.fromkeys(("in_specs", "out_specs"), PartitionSpec("rows"))
    each = jax.jit(jax.shard_map(factorize, mesh=mesh, **specs))
    np.testing.assert_allclose(each(*split(mode, S)), np.linalg.cholesky(S), atol=1e-12)


def without_jit(mode):
    b = targets("logistic", A[:, 0], RNG)
    problem = mp.logistic(*split(mode, A, b), 1.0)
    part = jax.jit(lambda problem: mp.solve(problem, max_steps=2))(problem)
    whole, alone = mp.solve(problem, resume=part.state), mp.solve(mp.logistic(A, b, 1.0))
    np.testing.assert_allclose(whole.value, alone.value, rtol=1e-8)
    path = mp.solve_path(problem, [1.0, 2.0])
    np.testing.assert_allclose(path.value[0], alone.value, rtol=1e-8)
    assert path.dual.addressable_shards[0].data.shape == (2, N // 4)


def derivative(mode):
    b = targets("ridge", A[:, 0], RNG)
    slope = jax.jit(jax.grad(lambda lam, A, b: jnp.sum(mp.solve(mp.ridge(A, b, lam)).x)))
    hessian = A.T @ A + 2 * np.eye(D)
    expected = -np.sum(np.linalg.solve(hessian, np.linalg.solve(hessian, A.T @ b)))
    np.testing.assert_allclose(slope(2.0, *split(mode, A, b)), expected, rtol=1e-6)


def own_function(mode):
    with jax.set_mesh(split(mode, A)[0].sharding.mesh):
        minimize_sharded(mode)


def minimize_sharded(mode):
    def fun(x, A, b):
        return jnp.sum((A @ x - b) ** 2)

    solution = mp.minimize(fun, np.zeros(D), split(mode, A, A @ np.ones(D)), f_min=0.0)
    np.testing.assert_allclose(solution.x, 1, atol=1e-3)
    start, target = split(mode, np.ones(N), WEIGHTS + 1)
    solution = mp.minimize(
        lambda x, t: jnp.sum((x - t) ** 2), start, (target,), mirror=mp.Entropy(), f_min=0.0
    )
    np.testing.assert_allclose(solution.x, target, atol=1e-2)
    assert solution.x.addressable_shards[0].data.shape == (N // 4,)


def sharded_data_with_a_row(mode):
    b = A @ np.arange(D)
    with jax.set_mesh(split(mode, A)[0].sharding.mesh):
        solution = mp.minimize(
            lambda x, A, b: jnp.sum((A @ x - b) ** 2),
            np.zeros(D),
            split(mode, A, b),
            constraints=mp.Constraint(lambda x: x[0], equal=1.0),
        )
    rest = np.linalg.lstsq(A[:, 1:], b - A[:, 0])[0]
    np.testing.assert_allclose(solution.x, [1, *rest], atol=1e-6)


def unknowns(mode):
    """Pixels are split between devices, and the default begins with ``MirrorLBFGS``."""

    def fun(x, counts):
        return jnp.sum(x - counts * jnp.log(x)) + (jnp.mean(x) - 1) ** 2 * x.size / 2

    counts = 10 ** RNG.uniform(-2, 2, (280, 240))
    solve = jax.jit(lambda x0, counts: mp.minimize(fun, x0, (counts,), mirror=mp.Entropy()))
    sharded = split(mode, np.ones_like(counts), counts)
    with jax.set_mesh(sharded[0].sharding.mesh):
        compiled = solve.lower(*sharded).compile()
        solution = compiled(*sharded)
    assert solution.converged
    np.testing.assert_allclose(solution.x, counts / np.sqrt(counts.mean()), rtol=1e-4)
    assert solution.x.addressable_shards[0].data.shape == (70, 240)
    gathered = [found for found in collectives(compiled) if found[1] >= counts.size // 4]
    assert not gathered, gathered


def one_problem_each(mode):
    """Inside shard_map, against vmap."""
    mesh, lams = split(mode, A)[0].sharding.mesh, np.arange(1.0, 5.0)
    small, b = A[:30, :3], 1.0 * (A[:30, 0] > A[:30, 4])
    simplex = mp.Entropy(constraint=mp.Simplex())
    free = mp.LinearOperator(lambda x, A: A @ x, small.shape, args=(small,))

    def distance(x, lam):
        return jnp.sum((x - jnp.array([1, lam]) / (1 + lam)) ** 2)

    def fit(lam):
        return mp.solve(mp.logistic(small, b, lam, intercept=True)).x

    def resumed(lam):
        problem = mp.ridge(free, b, lam)
        return mp.solve(problem, resume=mp.solve(problem, max_steps=0).state).x

    for solve in (
        fit,
        resumed,
        jax.jacrev(fit),
        lambda lam: mp.solve_path(mp.ridge(small, b * lam, 1.0), [1.0, 2.0]).x,
        lambda lam: mp.solve(mp.matrix_game(small[:3] + lam * np.eye(3))).x,
        lambda lam: mp.minimize(distance, np.ones(2), (lam,), f_min=0.0, mirror=simplex).x,
        lambda lam: mp.minimize(distance, np.ones(2), (2.0,), f_min=0.0, atol=lam * 1e-14).x,
    ):
        specs = dict.fromkeys(("in_specs", "out_specs"), PartitionSpec("rows"))
        each = jax.shard_map(lambda lam, solve=solve: solve(lam[0])[None], mesh=mesh, **specs)
        np.testing.assert_allclose(
            jax.jit(each)(*split(mode, lams)), jax.jit(jax.vmap(solve))(lams), atol=1e-6
        )


CHECKS = {
    "one_problem_each": one_problem_each,
    "logistic": lambda mode: by_rows(mode, "logistic", intercept=True),
    "multinomial": lambda mode: by_rows(mode, "multinomial", intercept=True, num_classes=3),
    "paper": lambda mode: by_rows(mode, "logistic", mp.MirrorPolyak()),
    "sweep": sweep,
    "factorizations": factorizations,
    "without_jit": without_jit,
    "derivative": derivative,
    "own_function": own_function,
    "unknowns": unknowns,
    "row": sharded_data_with_a_row,
}

if __name__ == "__main__":
    for argument in sys.argv[1:]:
        name, mode = argument.split(":")
        CHECKS[name](mode)
        print(argument, "passed")
