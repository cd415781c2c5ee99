"""Batches of small quadratic programmes under ``jax.jit(jax.vmap(...))``, against qpax.

The error is that of x, or of the gradient of a loss on x, relative to its size. It is the 95th
percentile over the lanes, against the exact solution of the active set that PIQP finds. We run
with our defaults. qpax gets the fastest backend (explicit or implicit) and tolerance that are as
accurate, or else its most accurate ones.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import qpax
import timing

import mirror_polyak_jax as mp

# Unknowns, inequalities, equalities and lanes.
SHAPES = [(4, 8, 0, 2000), (20, 30, 5, 500), (80, 120, 20, 50)]
# An error below this counts as this, so that qpax need not match digits that nobody asked for.
ENOUGH = {"float32": 1e-4, "float64": 1e-7}


def programmes(n, m, p, lanes):
    """``(P, q, E, e, G, h)`` for ``E x = e`` and ``G x <= h``."""
    rng = np.random.default_rng(0)
    F, q, G, E = (rng.normal(size=(lanes, *shape)) for shape in ((n, n), (n,), (m, n), (p, n)))
    return F @ F.mT / n + np.eye(n) / 10, q, E, np.zeros((lanes, p)), G, rng.random((lanes, m))


def exact(P, q, E, e, G, h):
    """``x``, and the gradient in ``q`` of ``sum(x)``."""
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    P, E, G = map(np.asfortranarray, (P, E, G))
    solver.setup(P, q, E, e, G, None, h)
    solver.solve()
    active = solver.result.z_u > h - G @ solver.result.x
    rows, sides = np.r_[E, G[active]], np.r_[e, h[active]]
    kkt = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.linalg.solve(kkt, np.c_[np.r_[-q, sides], np.r_[-1 + 0 * q, 0 * sides]])[: len(q)].T


def ours(P, q, E, e, G, h):
    lower, upper = jnp.r_[e, jnp.full_like(h, -jnp.inf)], jnp.r_[e, h]
    return mp.solve(mp.quadratic_program(P, q, jnp.r_[E, G], lower, upper)).x


def theirs(backend, tolerance, differentiates, *data):
    if differentiates:
        return qpax.solve_qp_primal(
            *data, backend=backend, solver_tol=tolerance, target_kappa=tolerance
        )
    return qpax.solve_qp(*data, backend=backend, solver_tol=tolerance)[0]


def contender(solve, differentiates, data, truth):
    """A call, and its error. A gradient is taken in all of the data."""
    gradient = jax.grad(lambda data: jnp.sum(solve(*data)))
    batched = jax.jit(jax.vmap(gradient if differentiates else lambda data: solve(*data)))
    found = batched(data)[1] if differentiates else batched(data)
    errors = np.abs(found - truth).max(1) / np.maximum(np.abs(truth).max(1), 1)
    return lambda: batched(data), np.quantile(np.nan_to_num(errors, nan=1.0), 0.95)


def tuned(backend, goal, differentiates, data, truth, dtype):
    """qpax's call, error and tolerance."""
    tried = []
    for tolerance in np.logspace(-3, -6, 4) if dtype == "float32" else np.logspace(-5, -10, 6):
        solve = functools.partial(theirs, backend, float(tolerance), differentiates)
        tried.append((*contender(solve, differentiates, data, truth), tolerance))
        if tried[-1][1] <= max(goal, ENOUGH[dtype]):
            break
    return min(tried, key=lambda entry: entry[1])


def measure(data, truth, differentiates, dtype):
    run, error = contender(ours, differentiates, data, truth)
    peers = {backend: tuned(backend, error, differentiates, data, truth, dtype) for backend in "ei"}
    times = timing.interleaved({"ours": run, **{key: peer[0] for key, peer in peers.items()}})
    best = min(peers, key=lambda key: (max(peers[key][1], error, ENOUGH[dtype]), times[key]))
    _, peers_error, tolerance = peers[best]
    times = {"ours": times["ours"], "qpax": times[best]}
    return [
        *(f"{error:.0e}", f"{peers_error:.0e} ({best}, {tolerance:.0e})"),
        *map(timing.milliseconds, times.values()),
        f"{times['ours'] / times['qpax']:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[shape[0] for shape in SHAPES])
    parser.add_argument("--dtypes", nargs="+", default=list(ENOUGH), choices=ENOUGH)
    arguments = parser.parse_args()
    timing.print_machine("qpax")
    rows = []
    for shape in (shape for shape in SHAPES if shape[0] in arguments.sizes):
        data = programmes(*shape)
        truths = np.stack([exact(*lane) for lane in zip(*data, strict=True)], axis=1)
        for dtype in arguments.dtypes:
            for differentiates, truth in enumerate(truths):
                with jax.enable_x64(dtype == "float64"):
                    row = measure(tuple(map(jnp.asarray, data)), truth, differentiates, dtype)
                case = (
                    f"{shape[3]:,} x {shape[0]} unknowns, {dtype}" + ", gradient" * differentiates
                )
                rows.append([case, *row])
                timing.note(rows[-1])
                jax.clear_caches()
    timing.print_table(["case", "our error", "qpax's", "ours, ms", "qpax, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
