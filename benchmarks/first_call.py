"""Seconds from data in memory to the first answer, and the size of what is compiled.

Each time is from a new process, and includes tracing and compiling but no import. Equations are
those of the solve's jaxpr at any depth. Kernels are the fusions that XLA makes of them under jit.
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import qp_batches
import timing
from jax.extend.core import jaxprs_in_params
from linear_peers import peers

import mirror_polyak_jax as mp

ROUNDS = 2
PEERS = ("optax.lbfgs", "optimistix.LBFGS", "optimistix.Newton", "newton-cholesky")
CACHED = "ours, from the persistent cache"
FITS = ("ours", "ours, inside jax.jit", CACHED, *PEERS)


def fit(A, b):
    return mp.solve(mp.logistic(A, b, 1.0, intercept=True)).x


def portfolio(mean, covariance):
    rules = [
        mp.Constraint(lambda w: mean @ w, lower=0.09),
        mp.Constraint(lambda w: w @ w, upper=0.5),
    ]
    simplex, start = mp.Entropy(constraint=mp.Simplex()), np.full(4, 0.25, "f")
    return mp.minimize(lambda w: w @ covariance @ w, start, mirror=simplex, constraints=rules).x


def on_a_box(A):
    box, start = mp.Euclidean(constraint=mp.Box(-1.0, 1.0)), np.zeros(A.shape[1], "f")
    return mp.minimize(lambda x: jax.nn.logsumexp(A @ x) + x @ x, start, mirror=box).x


def layer(solve):
    return jax.jit(jax.vmap(jax.grad(lambda *data: jnp.sum(solve(*data)), 1)))


def solves():
    """Each is a function and its arguments, in float32."""
    risk, batch = np.diag([0.01, 0.04, 0.09, 0.05]) + 0.005, qp_batches.programmes(10, 15, 2, 64)
    found = {
        "a portfolio with two rows": (portfolio, np.array([0.04, 0.08, 0.12, 0.10]), risk),
        "logsumexp on a box": (on_a_box, np.random.default_rng(0).normal(size=(50, 10))),
        "jit(vmap(grad)) of a programme": (layer(qp_batches.ours), *batch),
        "the same by qpax": (layer(functools.partial(qp_batches.theirs, "e", 1e-4, True)), *batch),
    }
    return {name: (f, *(a.astype("f") for a in data)) for name, (f, *data) in found.items()}


def equations(jaxpr):
    return sum(1 + sum(map(equations, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)


def measure(name, folder, counts):
    jnp.zeros(1).block_until_ready()  # Starts the backend.
    if name not in FITS:
        solve, *data = solves()[name]
        if not counts:
            return timing.once(lambda: solve(*data))
        traced = jax.jit(solve).trace(*data)
        return equations(traced.jaxpr), traced.lower().compile().as_text().count(" fusion(")
    jax.config.update("jax_enable_x64", True)
    A, b = datasets.load("a1a", folder)
    if name in PEERS:
        return timing.once(functools.partial(peers("logistic", A, b, 1.0)[name], 1e-4))
    return timing.once(functools.partial(jax.jit(fit) if "jit" in name else fit, A, b))


def in_new_process(folder, name, *flags, **environment):
    command = [sys.executable, __file__, "--data", folder, "--case", name, *flags]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def time_solves(run, other):
    releases = [{}] + [{"PYTHONPATH": str(other)}] * bool(other)
    rows, ratios = [], []
    for name in solves():
        own = releases[:1] if "qpax" in name else releases
        seconds = np.min([[run(name, **env) for env in own] for _ in range(ROUNDS)], axis=0)
        rows.append([name])
        for time, env in zip(seconds, own, strict=True):
            rows[-1] += [f"{time:.1f}", *(f"{n:,}" for n in run(name, "--counts", **env))]
        ratios += [seconds[0] / time for time in seconds[1:]]
        timing.note(rows[-1])
    timing.print_table(["first call", *["seconds", "equations", "kernels"] * len(releases)], rows)
    if ratios:
        print(f"Over the other release: geometric mean {statistics.geometric_mean(ratios):.2f}\n")


def time_fits(run):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        times = [[run(n, **(cache if n == CACHED else {})) for n in FITS] for _ in range(ROUNDS)]
    best = dict(zip(FITS, np.min(times, axis=0), strict=True))
    rows = [[name, f"{s:.2f}", f"{s / best['optax.lbfgs']:.2f}"] for name, s in best.items()]
    timing.print_table(["first call", "seconds", "times optax.lbfgs"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--against", type=Path, help="a checkout of another release, to take turns")
    parser.add_argument("--case")
    parser.add_argument("--counts", action="store_true")
    arguments = parser.parse_args()
    if arguments.case:
        print(json.dumps(measure(arguments.case, arguments.data, arguments.counts)))
        return
    timing.print_machine("optax", "optimistix", "scikit-learn", "qpax")
    run = functools.partial(in_new_process, arguments.data)
    time_solves(run, arguments.against)
    time_fits(run)


if __name__ == "__main__":
    main()
