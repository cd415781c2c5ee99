"""Games and kinked losses by their own loops, and as linear programmes by the general one.

Each programme is stated so that it factorises the smallest matrix. All are to 1e-8 in float64.
"""

import argparse

import datasets
import jax
import numpy as np
import timing

import mirror_polyak_jax as mp


def game(A):
    """The least ``v`` with ``A'x <= v`` on the simplex."""
    m, n = A.shape
    rows = np.block([[A.T, -np.ones((n, 1))], [np.ones((1, m)), 0]])
    sides, least = (np.r_[np.full(n, -np.inf), 1], np.eye(n + 1)[-1]), np.r_[np.zeros(m), -np.inf]
    programme = mp.quadratic_program(None, np.eye(m + 1)[-1], rows, *sides, bounds=(least, None))
    return mp.matrix_game(A), programme


def median(A, b):
    """With an L1 term. Its dual has a bounded unknown for each row, and a row for each column."""
    rows, most = np.c_[A, np.ones(len(A))].T, np.r_[np.ones(A.shape[1]), 0]
    programme = mp.quadratic_program(None, b, rows, -most, most, bounds=(-0.5, 0.5))
    return mp.quantile(A, b, 0.0, l1=1.0, intercept=True), programme


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    folder = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    timing.print_machine()
    cases = {"a random 200 x 300 game": game(np.random.default_rng(0).normal(size=(200, 300)))}
    for name in ("abalone", "CPS1988"):
        cases[f"median regression on {name}"] = median(*datasets.prepared(f"{name} raw", folder))
    rows = []
    for name, problems in cases.items():
        runs = {k: lambda problem=problem: mp.solve(problem) for k, problem in enumerate(problems)}
        first, times = list(map(timing.first_call, runs.values())), timing.interleaved(runs)
        np.testing.assert_allclose(*(abs(run().value) for run in runs.values()), rtol=1e-7)
        rows.append([name, *map(timing.milliseconds, times.values()), *map("{:.1f}".format, first)])
    header = ["case", "own loop, ms", "general loop, ms", "own first call, s", "general, s"]
    timing.print_table(header, rows)


if __name__ == "__main__":
    main()
