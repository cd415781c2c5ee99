"""``minimize`` with constraints against Clarabel and SLSQP, in float64.

Our time is that of the plain call, which traces the functions each time, and of the same call under
``jax.jit``. Clarabel's is its solver's alone, at its default tolerance of 1e-8. SLSQP has jitted
gradients and Jacobians, and the loosest tolerance at which its value and rows are right to 1e-7.
"""

import argparse
import functools
import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import timing
from constrained_problems import CASES

import mirror_polyak_jax as mp


def ours(case, x0):
    mirror = case.bounds and mp.Euclidean(constraint=mp.Box(*case.bounds))
    return mp.minimize(case.fun, x0, mirror=mirror, constraints=case.constraints)


def slsqp(case, best):
    """A call that is accurate, or None."""
    shape, rules = case.x0.shape, []
    for rule in case.constraints:
        function = (
            rule.function if callable(rule.function) else functools.partial(jnp.dot, rule.function)
        )
        rows = jax.jit(lambda x, function=function: jnp.ravel(function(x.reshape(shape))))
        jacobian = jax.jit(jax.jacobian(rows))
        rules.append(scipy.optimize.NonlinearConstraint(rows, rule.lower, rule.upper, jacobian))
    both = jax.jit(jax.value_and_grad(lambda x: case.fun(x.reshape(shape))))
    least, most = (np.broadcast_to(a, shape).ravel() for a in case.bounds or (-np.inf, np.inf))

    def run(ftol):
        return scipy.optimize.minimize(
            lambda x: jax.tree.map(np.array, both(x)),
            case.x0.ravel(),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(least + 1e-12, most),
            constraints=rules,
            options={"ftol": ftol * abs(best), "maxiter": 200},
        )

    for ftol in (1e-7, 1e-9, 1e-11):
        found = run(ftol)
        miss = max(np.max(np.maximum(r.lb - r.fun(found.x), r.fun(found.x) - r.ub)) for r in rules)
        if abs(found.fun - best) <= 1e-7 * abs(best) and miss <= 1e-7:
            return lambda ftol=ftol: run(ftol).fun
    return None


def measure(case, with_peers):
    first = timing.first_call(lambda: ours(case, case.x0))
    solution, jitted = ours(case, case.x0), jax.jit(lambda x0: ours(case, x0))
    runs = {"plain": lambda: ours(case, case.x0), "jitted": lambda: jitted(case.x0)}
    clarabel = []
    for _ in range(5 if with_peers else 1):
        case.model.solve("CLARABEL", warm_start=False)
        clarabel.append(case.model.solver_stats.solve_time)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    best = case.model.solve("CLARABEL", warm_start=False, **tight)
    if with_peers and (run := slsqp(case, best)):
        runs["SLSQP"] = run
    times = timing.interleaved(runs)
    fastest = min(*clarabel, times.get("SLSQP", np.inf))
    row = [
        *(mp.Status(int(solution.status)).name, solution.steps),
        *(f"{(solution.value - best) / abs(best):.0e}", f"{first:.1f}"),
        *map(timing.milliseconds, (times["plain"], times["jitted"], min(clarabel))),
        timing.milliseconds(times["SLSQP"]) if "SLSQP" in times else "inaccurate",
    ]
    return row, (times["plain"] / fastest, times["jitted"] / fastest)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    parser.add_argument("--quick", action="store_true", help="leave out SLSQP")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scipy", "clarabel")
    rows, ratios = [], []
    for make in CASES:
        if any(word in make.__name__ for word in arguments.only):
            row, pair = measure(make(), not arguments.quick)
            rows.append([make.__name__.replace("_", " "), *row, *(f"{r:.2f}" for r in pair)])
            ratios.append(pair)
            timing.note(rows[-1])
    header = [
        "case",
        "status",
        "steps",
        "above f*",
        "first call, s",
        "plain, ms",
        "jitted, ms",
    ]
    timing.print_table(
        [*header, "Clarabel, ms", "SLSQP, ms", "plain / fastest", "jitted / fastest"], rows
    )
    for name, column in zip(("Plain", "Jitted"), zip(*ratios, strict=True), strict=True):
        mean = statistics.geometric_mean(column)
        print(f"{name}: geometric mean {mean:.2f}, worst {max(column):.2f}")


if __name__ == "__main__":
    main()
