"""Seconds from data in memory to the first logistic fit on a1a, with an intercept, in float64.

Each time is from a new process, and includes tracing and compiling but no import.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile

import datasets
import jax
import jax.numpy as jnp
import timing
from linear_peers import peers

import mirror_polyak_jax as mp

ROUNDS = 3
PEERS = ("optax.lbfgs", "optimistix.LBFGS", "optimistix.Newton", "newton-cholesky")
CACHED = "ours, from the persistent cache"


def fit(A, b):
    return mp.solve(mp.logistic(A, b, 1.0, intercept=True)).x


def measure(name, folder):
    jax.config.update("jax_enable_x64", True)
    A, b = datasets.load("a1a", folder)
    jnp.zeros(1).block_until_ready()  # Starts the backend.
    if name in PEERS:
        return timing.once(functools.partial(peers("logistic", A, b, 1.0)[name], 1e-4))
    return timing.once(functools.partial(jax.jit(fit) if "jit" in name else fit, A, b))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--case")
    arguments = parser.parse_args()
    if arguments.case:
        print(measure(arguments.case, arguments.data))
        return
    timing.print_machine("optax", "optimistix", "scikit-learn")
    times = {name: [] for name in ("ours", "ours, inside jax.jit", CACHED, *PEERS)}
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for name in list(times) * ROUNDS:
            command = [sys.executable, __file__, "--data", arguments.data, "--case", name]
            env = os.environ | (cache if name == CACHED else {})
            times[name].append(float(subprocess.check_output(command, env=env)))
    best = {name: min(seconds) for name, seconds in times.items()}
    rows = [[name, f"{s:.2f}", f"{s / best['optax.lbfgs']:.2f}"] for name, s in best.items()]
    timing.print_table(["first call", "seconds", "times optax.lbfgs"], rows)


if __name__ == "__main__":
    main()
