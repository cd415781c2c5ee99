"""Sparse problems written as plain functions, at growing sizes, beside Clarabel's solver alone.

All are in float64. The analysis is the host's work on the pattern, and the first call includes it.

"""

import argparse
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import timing

import mirror_polyak_jax as mp


def masses(steps, count=6):
    """Masses between springs are brought to rest by bounded forces, which should change slowly."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    field = np.block([[0 * springs, np.eye(count)], [springs, 0 * springs]])
    motion = scipy.linalg.expm(field / 4)
    push = motion[:, count:][:, [0, 2, 3, 5]] / 4
    first = 3 * np.cos(np.arange(2 * count))

    def dynamics(v):
        return v[0] - jnp.vstack([first, v[0][:-1]]) @ motion.T - v[1] @ push.T

    arguments = {
        "fun": lambda v: jnp.sum(v[0] ** 2) + jnp.sum(jnp.diff(v[1], axis=0) ** 2),
        "x0": (np.zeros((steps, 2 * count)), np.zeros((steps, 4))),
        "mirror": (mp.Euclidean(), mp.Euclidean(constraint=mp.Box(-0.3, 0.3))),
        "constraints": mp.Constraint(dynamics, equal=0.0),
    }
    x, u = (cp.Variable(part.shape) for part in arguments["x0"])
    rules = [x == cp.vstack([first[None], x[:-1]]) @ motion.T + u @ push.T, u <= 0.3, u >= -0.3]
    return arguments, cp.sum_squares(x) + cp.sum_squares(cp.diff(u, axis=0)), rules


def traffic(side):
    """Flow along the streets of a square town, whose cost grows with congestion."""
    rng, crossings = np.random.default_rng(1), np.arange(side**2).reshape(side, side)
    streets = np.hstack([[a[:-1].ravel(), a[1:].ravel()] for a in (crossings, crossings.T)])
    (starts, ends), demand = np.hstack([streets, streets[::-1]]), rng.normal(size=side**2)
    lengths, demand = 1 + rng.random(len(starts)), demand - demand.mean()

    def inflow(flow):
        return jnp.zeros(side**2).at[ends].add(flow).at[starts].add(-flow)

    arguments = {
        "fun": lambda flow: lengths @ (flow + flow**2 / 20),
        "x0": np.ones(len(starts)),
        "mirror": mp.Euclidean(constraint=mp.NonNegative()),
        "constraints": mp.Constraint(inflow, equal=demand),
    }
    flow, at = cp.Variable(len(starts), nonneg=True), scipy.sparse.eye_array(side**2).tocsc()
    rules = [(at[:, ends] - at[:, starts]) @ flow == demand]
    return arguments, lengths @ (flow + flow**2 / 20), rules


def trend(size):
    """A smooth rate for counts, with no rows and no set."""
    t = np.linspace(0, 1, size)
    counts = np.random.default_rng(0).poisson(5 + 4 * np.sin(20 * t)).astype(float)

    def fun(x):
        return jnp.sum(jnp.exp(x) - counts * x) + 1e5 * jnp.sum(jnp.diff(x, 2) ** 2)

    x = cp.Variable(size)
    objective = cp.sum(cp.exp(x)) - counts @ x + 1e5 * cp.sum_squares(cp.diff(x, 2))
    return {"fun": fun, "x0": np.zeros(size)}, objective, []


CASES = {
    "control, 200 steps": lambda: masses(200),
    "control, 2,000 steps": lambda: masses(2000),
    "traffic, 40 x 40": lambda: traffic(40),
    "traffic, 112 x 112": lambda: traffic(112),
    "trend": lambda: trend(50_000),
}


def measure(arguments, objective, rules):
    start, arguments = jax.device_put(arguments["x0"]), dict(arguments)
    del arguments["x0"]

    def plain(start=start):
        return mp.minimize(x0=start, **arguments)

    began = time.perf_counter()
    mp.analyze(x0=start, **arguments)
    analysis, found = time.perf_counter() - began, jax.block_until_ready(plain())
    first = time.perf_counter() - began
    jitted = jax.jit(lambda start: plain(start).x).lower(start).compile()
    times, memory = (
        timing.interleaved({0: plain, 1: lambda: jitted(start)}),
        jitted.memory_analysis(),
    )
    model, peer = cp.Problem(cp.Minimize(objective), rules), np.inf
    for _ in range(2):
        model.solve(cp.CLARABEL, warm_start=False)
        peer = min(peer, model.solver_stats.solve_time)
    if not found.converged or found.value > model.value + 1e-6 * abs(model.value):
        raise SystemExit(f"{found} is worse than Clarabel's {model.value}.")
    return [
        *(f"{sum(a.size for a in jax.tree.leaves(start)):,}", int(found.steps)),
        *(f"{analysis:.1f}", f"{first:.1f}", f"{memory.temp_size_in_bytes / 1e6:.0f}"),
        *map(timing.milliseconds, (*times.values(), peer)),
        f"{times[1] / peer:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    only, rows = parser.parse_args().only, []
    jax.config.update("jax_enable_x64", True)
    timing.print_machine("clarabel")
    for name in (name for name in CASES if any(word in name for word in only)):
        rows.append([name, *measure(*CASES[name]())])
        timing.note(rows[-1])
    header = ["case", "unknowns", "steps", "analysis, s", "first call, s", "buffers, MB"]
    timing.print_table(
        [*header, "plain, ms", "jitted, ms", "Clarabel, ms", "jitted / Clarabel"], rows
    )


if __name__ == "__main__":
    main()
