"""Public linear and quadratic programmes, beside PIQP, Clarabel and, if asked, qpax, in float64.

An answer is right if its value is within 1e-6 of the published one, and no row or bound is missed
by more than 1e-6. Both are relative to the larger of 1 and the value, or the side. An infeasible
programme is right if it is reported as such. A wrong claim is convergence at an answer that is not
right, or infeasibility of a feasible programme. Every solver is asked for 1e-8 or 1e-9.

The folder has a subfolder of .mat files for each set. A file holds P, q, r, A, l, u, lo, hi and
optimal, for: minimise x'Px / 2 + q'x + r with l <= A x <= u and lo <= x <= hi.
"""

import argparse
import collections
import json
import statistics
import warnings
from pathlib import Path
from typing import NamedTuple

import datasets
import jax
import numpy as np
import scipy.io
import scipy.sparse
import timing

import mirror_polyak_jax as mp

ACCURACY = 1e-6
SOLVED, INFEASIBLE, GAVE_UP = "solved", "infeasible", "gave up"


class Program(NamedTuple):
    P: scipy.sparse.csc_array
    q: np.ndarray
    A: scipy.sparse.csc_array
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray
    constant: float
    optimal: float

    def errors(self, x):
        """In the value, and the largest in a row or a bound."""
        value = x @ (self.P @ x) / 2 + self.q @ x + self.constant
        rows = np.r_[self.A @ x, x]
        sides = np.clip(rows, np.r_[self.lower, self.least], np.r_[self.upper, self.most])
        size = max(1, abs(self.optimal), abs(self.constant))
        return abs(value - self.optimal) / size, np.max(
            abs(rows - sides) / np.maximum(1, abs(sides))
        )

    def standard_form(self):
        """``(E, e, G, h)`` for ``E x = e`` and ``G x <= h``, with the bounds as rows."""
        rows = scipy.sparse.vstack([self.A, scipy.sparse.eye_array(len(self.q))]).tocsr()
        lower, upper = np.r_[self.lower, self.least], np.r_[self.upper, self.most]
        equal = lower == upper
        low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        G = scipy.sparse.vstack([rows[high], -rows[low]])
        return rows[equal], upper[equal], G, np.r_[upper[high], -lower[low]]


def load(path):
    file = scipy.io.loadmat(path)
    P, A = (scipy.sparse.csc_array(file[key], dtype=float) for key in "PA")
    q, *sides = (file[key].ravel().astype(float) for key in ("q", "l", "u", "lo", "hi"))
    return Program(P, q, A, *sides, float(file["r"].item()), float(file["optimal"].item()))


def solve(p):
    P = p.P if p.P.nnz else None
    return mp.solve(mp.quadratic_program(P, p.q, p.A, p.lower, p.upper, bounds=(p.least, p.most)))


def by_us(p):
    solution = solve(p)
    infeasible = solution.status == mp.Status.INFEASIBLE
    claim = SOLVED if solution.converged else INFEASIBLE if infeasible else GAVE_UP
    return claim, np.asarray(solution.x), repr(solution)


def by_piqp(p):
    import piqp

    solver, equal = piqp.SparseSolver(), p.lower == p.upper
    rows = p.A.tocsr()
    P, E, G = map(scipy.sparse.csc_matrix, (p.P, rows[equal], rows[~equal]))
    solver.setup(P, p.q, E, p.upper[equal], G, p.lower[~equal], p.upper[~equal], p.least, p.most)
    status = solver.solve()
    claims = {piqp.PIQP_SOLVED: SOLVED, piqp.PIQP_PRIMAL_INFEASIBLE: INFEASIBLE}
    return claims.get(status, GAVE_UP), solver.result.x, str(status)


def by_clarabel(p):
    import clarabel

    (E, e, G, h), settings = p.standard_form(), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-9
    P, rows = map(scipy.sparse.csc_matrix, (scipy.sparse.triu(p.P), scipy.sparse.vstack([E, G])))
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
    found = clarabel.DefaultSolver(P, p.q, rows, np.r_[e, h], cones, settings).solve()
    claims = {"Solved": SOLVED, "PrimalInfeasible": INFEASIBLE}
    return claims.get(str(found.status), GAVE_UP), np.array(found.x), str(found.status)


@jax.jit
def _qpax(*data):
    import qpax

    return qpax.solve_qp(*data, solver_tol=1e-8, max_iter=60)


def by_qpax(p):
    E, e, G, h = p.standard_form()
    if not len(h):  # It needs an inequality.
        G, h = scipy.sparse.csr_array((1, len(p.q))), np.ones(1)
    x, *_, converged, _ = _qpax(p.P.toarray(), p.q, E.toarray(), e, G.toarray(), h)
    return SOLVED if converged else GAVE_UP, np.asarray(x), ""


SOLVERS = {"ours": by_us, "PIQP": by_piqp, "Clarabel": by_clarabel, "qpax": by_qpax}


def measure(program, solver):
    """The first call compiles, so a solver that is right is timed by the better of two more."""
    claim, x, details = solver(program)
    feasible = np.isfinite(program.optimal)
    errors = program.errors(x) if feasible else (np.inf, np.inf)
    right = bool(np.max(errors) <= ACCURACY) if feasible else claim == INFEASIBLE
    seconds = min(timing.once(lambda: solver(program)) for _ in range(2)) if right else None
    wrong = (claim == SOLVED and not right) or (claim == INFEASIBLE and feasible)
    details += f", errors {errors[0]:.0e} and {errors[1]:.0e}"
    return {"right": right, "wrong": bool(wrong), "seconds": seconds, "details": details}


def ratio(ours, theirs):
    """The geometric mean over the programmes that both get right."""
    pairs = zip(ours, theirs, strict=False)
    ratios = [a["seconds"] / b["seconds"] for a, b in pairs if a["right"] and b["right"]]
    return f"{statistics.geometric_mean(ratios):.1f}" if ratios else ""


def cell(rows):
    right, wrong = (sum(row[key] for row in rows) for key in ("right", "wrong"))
    times = [row["seconds"] for row in rows if row["right"]]
    typical = f", {timing.milliseconds(statistics.median(times))} ms" if times else ""
    return f"{right} of {len(rows)}{typical}" + f", {wrong} wrong claims" * (wrong > 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--only", nargs="+", default=[""], help="files with one of these words")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS)[:3], choices=SOLVERS)
    parser.add_argument("--json", type=Path, help="keep the results here; skip those that it has")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("piqp", "clarabel", "qpax")
    saved = arguments.json
    results = json.loads(saved.read_text()) if saved and saved.exists() else {}
    table = collections.defaultdict(lambda: collections.defaultdict(list))
    for path in sorted((arguments.data / "programs").glob("*/*.mat")):
        for name in arguments.solvers if any(w in str(path) for w in arguments.only) else ():
            if (key := f"{path.stem}, {name}") not in results:
                results[key] = measure(load(path), SOLVERS[name])
                timing.note([key, *results[key].values()])
                _qpax.clear_cache()
                if saved:
                    saved.write_text(json.dumps(results, indent=1))
            table[path.parent.name][name].append(results[key])
    rows = [
        [group, *(cell(own[name]) for name in arguments.solvers), ratio(own["ours"], own["PIQP"])]
        for group, own in table.items()
    ]
    timing.print_table(["right, and the median time", *arguments.solvers, "ours / PIQP"], rows)


if __name__ == "__main__":
    main()
