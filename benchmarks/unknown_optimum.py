"""``minimize`` with no optimal value, against other solvers, in float64.

We certify a relative gap of 1e-8 (1e-6 where the table says so). Each peer runs with the least
work, found by search, that happens to reach the same true accuracy. ``f*`` is the lowest value of
any peer, run further than that, and our answer and our bound are checked against it. We are timed
as the plain call, which traces the function each time, and under ``jax.jit``.
"""

import argparse
import functools
import statistics
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
import timing
from convex_problems import CASES

import mirror_polyak_jax as mp

# SLSQP keeps dense matrices, and takes minutes beyond this many unknowns.
MOST_FOR_SLSQP = 500
# A peer is dropped once an inaccurate run takes this many times ours, and this many seconds.
PATIENCE, LEAST_SECONDS = 10, 2.0


def scipy_peer(case, method):
    shape, args = np.shape(case.x0), jax.device_put(case.args)
    oracle = jax.jit(jax.value_and_grad(lambda x, *args: case.fun(x.reshape(shape), *args)))
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(b, shape).ravel() for b in case.bounds))
    unit = abs(float(case.fun(case.x0, *args))) or 1.0
    total = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
    # A likelihood has the same minimiser over x >= 0 once the sum of x is added to it.
    tilt = float(method == "L-BFGS-B" and case.total is not None)

    def value_and_gradient(x):
        value, gradient = oracle(x, *args)
        return (float(value) + tilt * x.sum()) / unit, (np.asarray(gradient) + tilt) / unit

    def run(effort):
        options = {"maxiter": effort, "ftol": 0.0}
        if method == "L-BFGS-B":
            options.update(gtol=0.0, maxfun=10**6)
        x = scipy.optimize.minimize(
            value_and_gradient,
            np.ravel(case.x0),
            jac=True,
            method=method,
            bounds=scipy.optimize.Bounds(bounds.lb + 1e-18 * tilt, bounds.ub),
            constraints=total if method == "SLSQP" and case.total else (),
            options=options,
        ).x
        return (x / x.sum() if tilt else x).reshape(shape), None

    return run


def jitted_peer(case, solve):
    args, compiled = jax.device_put(case.args), jax.jit(solve)
    return lambda effort: (compiled(jnp.asarray(case.x0), effort, args), None)


def accelerated(case, x0, steps, args):
    solver = jaxopt.ProjectedGradient(case.fun, lambda x, _: case.project(x), maxls=60)
    start = x0, solver.init_state(x0, None, *args)
    return jax.lax.fori_loop(0, steps, lambda _, c: tuple(solver.update(*c, None, *args)), start)[0]


def expectation_maximisation(case, x0, steps, args):
    return jax.lax.fori_loop(0, steps, lambda _, x: case.em(x, *args), x0)


def clarabel(case):
    problem, x = case.model()

    def run(effort):
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 10.0**-effort)
        try:
            problem.solve(cp.CLARABEL, warm_start=False, **tolerances)
        except cp.SolverError:
            return case.x0, np.inf
        return x.value, problem.solver_stats.solve_time

    return run


def peers(case):
    """``name -> (run, efforts)``. A run gives a point, and its own time if it reports one."""
    counts = sorted({round(1.2**k) for k in range(70)})
    found = {"Clarabel": (clarabel(case), range(4, 14))} if case.model else {}
    if case.smooth and case.bounds and (case.total is None or case.is_likelihood):
        found["L-BFGS-B"] = scipy_peer(case, "L-BFGS-B"), counts
    if case.bounds and np.size(case.x0) <= MOST_FOR_SLSQP:
        found["SLSQP"] = scipy_peer(case, "SLSQP"), counts[:40]
    if case.smooth and case.project:
        found["JAXopt"] = jitted_peer(case, functools.partial(accelerated, case)), counts
    if case.em:
        found["EM"] = jitted_peer(case, functools.partial(expectation_maximisation, case)), counts
    return found


def timed(run, effort):
    start = time.perf_counter()
    x, seconds = jax.block_until_ready(run(effort))
    return x, time.perf_counter() - start if seconds is None else seconds


def true_value(case, x):
    """At the nearest feasible point, since a peer's may be slightly outside."""
    x = jnp.asarray(x).reshape(np.shape(case.x0))
    x = x if case.project is None else case.project(x)
    value = float(case.fun(x, *case.args))
    value += 0 if case.penalty is None else float(np.sum(case.penalty.weight * np.abs(x)))
    return value if np.isfinite(value) else np.inf


def least_effort(case, run, efforts, goal, give_up):
    """The effort that first reaches ``goal``, or None, and the lowest value seen."""
    run(efforts[0])  # Compiles, if it is jitted.
    lowest, failed = np.inf, -1
    for k in [*range(0, len(efforts), 4), len(efforts) - 1]:
        x, seconds = timed(run, efforts[k])
        lowest = min(lowest, true_value(case, x))
        if lowest <= goal:
            reached = (e for e in efforts[failed + 1 : k] if true_value(case, run(e)[0]) <= goal)
            return next(reached, efforts[k]), lowest
        if give_up < seconds < np.inf:
            break
        failed = k
    return None, lowest


def measure(case, with_peers):
    options = {"mirror": case.mirror, "penalty": case.penalty, "rtol": case.accuracy}
    data = jax.device_put((case.x0, case.args))

    def solve(x0, args):
        solution = mp.minimize(case.fun, x0, args, **options)
        return solution.x, solution.status, solution.steps, solution.value - solution.gap

    first = timing.first_call(lambda: solve(*data))
    ours = functools.partial(jax.jit(solve), *data)
    x, status, steps, bound = ours()
    value, own = true_value(case, x), timing.once(ours)
    row = {"status": mp.Status(int(status)).name, "steps": int(steps), "first": first}
    row |= timing.interleaved({"plain": lambda: solve(*data)})
    tuned, lowest = {}, np.inf
    for name, (run, efforts) in peers(case).items() if with_peers else ():
        goal, give_up = value + case.accuracy * abs(value), max(PATIENCE * own, LEAST_SECONDS)
        effort, seen = least_effort(case, run, efforts, goal, give_up)
        lowest = min(lowest, seen)
        if effort is not None:
            tuned[name] = functools.partial(timed, run, effort)
            tighter = efforts[min(efforts.index(effort) + 4, len(efforts) - 1)]
            lowest = min(lowest, true_value(case, run(tighter)[0]))
    if value - lowest > case.accuracy * abs(value) or lowest < bound - 1e-12 * abs(value):
        raise SystemExit(f"Our value {value} or bound {bound} is refuted by a peer's {lowest}.")
    row["ours"] = timing.interleaved({"ours": ours})["ours"]
    row["peers"] = {name: min(run()[1] for _ in range(3)) for name, run in tuned.items()}
    row["above"] = (value - lowest) / abs(value)
    return row


def game(rows=200, columns=300):
    A = np.random.default_rng(0).normal(size=(rows, columns))
    program = {
        "c": np.eye(rows + 1)[-1],
        "A_ub": np.c_[A.T, -np.ones(columns)],
        "b_ub": np.zeros(columns),
        "A_eq": [1 - np.eye(rows + 1)[-1]],
        "b_eq": [1],
        "bounds": [(0, None)] * rows + [(None, None)],
    }
    runs = {"ours": lambda: mp.solve(mp.matrix_game(A))}
    for method in ("highs-ds", "highs-ipm"):
        runs[method] = lambda method=method: scipy.optimize.linprog(**program, method=method).fun
    solution = runs["ours"]()
    if not solution.success or abs(solution.value - runs["highs-ds"]()) > solution.gap + 1e-9:
        raise SystemExit("Our value of the game is not that of HiGHS.")
    times = timing.interleaved(runs)
    listed = ", ".join(f"{name} {timing.milliseconds(t)}" for name, t in times.items())
    print(f"A {rows} x {columns} game, {solution.steps} steps, in ms: {listed}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    parser.add_argument("--no-peers", action="store_true", help="time this library alone")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scipy", "clarabel", "jaxopt")
    rows, ratios = [], []
    for name, make in CASES.items():
        if any(part in name for part in arguments.only):
            case = make(np.random.default_rng(0))
            row = measure(case, not arguments.no_peers)
            ranked = sorted((seconds, peer) for peer, seconds in row["peers"].items())
            ratios += [(row["plain"] / t, row["ours"] / t) for t, _ in ranked[:1]]
            rows.append(
                [
                    name + " (1e-6)" * (case.accuracy > 1e-8),
                    *(row["status"], row["steps"], f"{row['above']:.0e}", f"{row['first']:.1f}"),
                    *(timing.milliseconds(row[call]) for call in ("plain", "ours")),
                    ", ".join(f"{peer} {timing.milliseconds(t)}" for t, peer in ranked) or "none",
                    *(map("{:.2f}".format, ratios[-1]) if ranked else ("", "")),
                ]
            )
            timing.note(rows[-1])
    header = ["case", "status", "steps", "above f*", "first call, s", "plain, ms", "jitted, ms"]
    header += ["peers that got there, ms", "plain / fastest", "jitted / fastest"]
    timing.print_table(header, rows)
    for call, own in zip(("Plain", "Jitted"), zip(*ratios, strict=True), strict=False):
        print(f"{call}: geometric mean {statistics.geometric_mean(own):.2f}, worst {max(own):.2f}")
    if any(part in "game" for part in arguments.only):
        game()


if __name__ == "__main__":
    main()
