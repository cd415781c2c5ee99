"""Many logistic fits with an intercept, each to a relative suboptimality of 1e-8 in float64."""

import argparse
import functools
import warnings

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import timing
from contest import ACCURACY, loosest_tolerance
from linear_models import true_value
from linear_peers import MAX_STEPS, optax_lbfgs, optimistix_newton, optimistix_solve
from sklearn.linear_model import LogisticRegression

import mirror_polyak_jax as mp

GIVE_UP = 5.0  # Seconds for one sweep.
JAX_PEERS = {
    "optax.lbfgs": optax_lbfgs,
    "optimistix.Newton": optimistix_newton,
    "optimistix.BFGS": functools.partial(optimistix_solve, optimistix.BFGS),
}


def sklearn_loop(solver, lanes, warm_start, tolerance):
    model = LogisticRegression(
        solver=solver, tol=tolerance, max_iter=MAX_STEPS, warm_start=warm_start
    )
    fits = []
    for A, b, lam in lanes:
        model.C = 1 / lam
        fits.append(np.append(model.fit(A, b).coef_, model.intercept_))
    return fits


def outcome(solution):
    return jnp.concatenate([solution.x, solution.intercept[..., None]], -1), solution.success


def vmapped(axes):
    def fit(A, b, lam, rtol):
        return outcome(mp.solve(mp.logistic(A, b, lam, intercept=True), rtol=rtol))

    return jax.vmap(fit, (*axes, None))


def compare(title, lanes, data, axes, warm_start, more_of_ours):
    data = jax.tree.map(jnp.asarray, data)
    sweep = functools.partial(jax.jit(vmapped(axes)), *data)
    ours = {
        "ours, jax.vmap": lambda: vmapped(axes)(*data, ACCURACY),
        "ours, jax.vmap inside jax.jit": lambda: sweep(ACCURACY),
        **more_of_ours,
    }
    first = {name: timing.first_call(run) for name, run in ours.items()}

    def values(xs):
        pairs = zip(np.asarray(xs), lanes, strict=True)
        return np.array([true_value("logistic", *lane, x[:-1], x[-1]) for x, lane in pairs])

    f_star = values(sweep(1e-12)[0])

    def is_accurate(xs):
        return np.all(values(xs) - f_star <= ACCURACY * f_star)

    for name, run in ours.items():
        xs, success = run()
        if not (np.all(success) and is_accurate(xs)):
            raise SystemExit(f"{name} missed the accuracy.")

    peers = {
        f"scikit-learn loop, {solver}": functools.partial(sklearn_loop, solver, lanes, warm_start)
        for solver in ("newton-cholesky", "newton-cg", "lbfgs")
    }
    x0 = jnp.zeros(lanes[0][0].shape[1] + 1)
    for name, solve in JAX_PEERS.items():
        solve = jax.jit(jax.vmap(functools.partial(solve, "logistic"), (None, *axes, None)))
        peers[f"{name}, jax.vmap"] = functools.partial(solve, x0, *data)
    tuned = {}
    for name, peer in peers.items():
        if found := loosest_tolerance(peer, is_accurate, GIVE_UP):
            tuned[name] = functools.partial(peer, found[0])
    times = timing.interleaved({**ours, **tuned}, rounds=2)
    rows = [
        [name, f"{1e3 * seconds:.0f}", f"{first[name]:.2f}" if name in first else ""]
        for name, seconds in times.items()
    ]
    rows += [
        [name, f"not accurate within {GIVE_UP:g} s", ""] for name in peers if name not in tuned
    ]
    timing.print_table([title, "ms", "first call, s"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    folder = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scikit-learn", "optax")

    (A, b), lams = datasets.load("a1a", folder), np.logspace(2, -2, 64)

    def path():
        return outcome(mp.solve_path(mp.logistic(A, b, 1.0, intercept=True), lams, rtol=ACCURACY))

    lanes, title = [(A, b, lam) for lam in lams], "a1a raw, 64 values of lam from 100 to 0.01"
    compare(title, lanes, (A, b, lams), (None, None, 0), True, {"ours, solve_path": path})

    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((1000, 100, 10))
    labels = np.stack([datasets.noisy_labels(matrix, rng) for matrix in matrices])
    lanes = [(matrix, b, 1.0) for matrix, b in zip(matrices, labels, strict=True)]
    compare(
        "1,000 problems of 100 x 10, lam 1", lanes, (matrices, labels, 1.0), (0, 0, None), False, {}
    )


if __name__ == "__main__":
    main()
