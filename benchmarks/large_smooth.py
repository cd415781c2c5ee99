"""Large smooth problems with no optimal value, against L-BFGS-B, optax's L-BFGS and EM.

The goal is a relative error of 1e-6, or 1e-5 in float32, in the value as float64 computes it. Each
solver is stopped at the first step that meets it. Ours is also timed as it stops by itself. It is
the plain call, which traces the function each time, while the peers get a compiled gradient.
"""

import argparse
import bisect
import contextlib
import functools
import operator
import resource
import statistics
import time
import warnings

import jax
import numpy as np
import optax
import scipy.optimize
import smooth_problems
import timing
from jax.flatten_util import ravel_pytree

import mirror_polyak_jax as mp

GOALS = {"float64": 1e-6, "float32": 1e-5}
MEMORIES = (5, 10, 20)
# A peer is dropped once it has taken this many times as long as our default call.
PATIENCE = 5


def ours(case, data, **options):
    penalty = case.l1 and mp.L1(case.l1)
    return mp.minimize(case.fun, *data, mirror=case.mirror, penalty=penalty, **options)


def judge_of(case):
    """The value of a flat point, in float64."""
    with jax.enable_x64(True):
        unravel, args = ravel_pytree(case.x0)[1], jax.device_put(case.args)
        fun = jax.jit(lambda x, args: case.fun(unravel(x), *args))

    def judge(x):
        x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]).astype(float)
        with jax.enable_x64(True):
            value = fun(x / x.sum() if case.degree else x, args)
        return np.nan_to_num(float(value), nan=np.inf) + (case.l1 or 0) * abs(x).sum()

    return judge


def lbfgsb(case, data, memory, is_good, seconds):
    """The gradients and the seconds that it takes to a good point, or None.

    An L1 term is split into two signs. A price on the sum stands in for a simplex.
    """
    start, unravel = ravel_pytree(data[0])
    oracle = jax.jit(jax.value_and_grad(lambda x, args: case.fun(unravel(x), *args)))
    jax.block_until_ready(oracle(np.asarray(start), data[1]))
    count, found, began = 0, None, time.perf_counter()

    def evaluate(z):
        nonlocal count, found, began
        x = np.subtract(*np.split(z, 2)) if case.l1 else z
        value, gradient = (np.asarray(a, float) for a in oracle(x.astype(start.dtype), data[1]))
        count, paused = count + 1, time.perf_counter()
        found = (count, paused - began) if is_good(x) else None
        if found or paused - began > seconds:
            raise StopIteration
        began += time.perf_counter() - paused
        if case.l1:
            return value + case.l1 * z.sum(), np.concatenate([gradient, -gradient]) + case.l1
        return value + (case.degree or 0) * z.sum(), gradient + (case.degree or 0)

    lower = 0 if case.l1 else -np.inf if case.lower is None else case.lower + 1e-14
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            evaluate,
            np.tile(np.asarray(start, float), 2 if case.l1 else 1),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, np.inf),
            options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxfun": 10**6, "maxiter": 10**6},
        )
    return found


def optax_lbfgs(case, memory, x0, args, steps):
    solver, fun = optax.lbfgs(memory_size=memory), lambda x: case.fun(x, *args)

    def step(_, carry):
        x, state, count = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        count += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, count

    return jax.lax.fori_loop(0, steps, step, (x0, solver.init(x0), 1))[::2]


def em(case, x0, args, steps):
    gradient = jax.grad(case.fun)
    return jax.lax.fori_loop(0, steps, lambda _, x: case.em(x, gradient(x, *args)), x0), steps


def least_steps(run, is_good, seconds):
    """The same for a solver whose ``run(steps)`` gives a point and a count of gradients."""
    run(1)
    most = 8
    while not is_good(run(most)[0]):
        if timing.once(functools.partial(run, most)) > seconds or most > 10**5:
            return None
        most *= 2
    steps = bisect.bisect(range(most), False, key=lambda steps: bool(is_good(run(steps)[0])))
    return int(run(steps)[1]), timing.interleaved({"": functools.partial(run, steps)})[""]


def peers(case, data, is_good, seconds):
    """Each with the best of its settings, and L-BFGS-B with the better of two runs."""
    tries = {"L-BFGS-B": [lbfgsb(case, data, m, is_good, seconds) for m in 2 * MEMORIES]}
    loops = [("EM", functools.partial(em, case))] * (case.em is not None)
    if case.lower is None and not case.l1:
        loops += [("optax", functools.partial(optax_lbfgs, case, m)) for m in MEMORIES]
    for name, loop in loops:
        run = functools.partial(jax.jit(loop), *data)
        tries.setdefault(name, []).append(least_steps(run, is_good, seconds))
    return {k: min(filter(None, v), key=lambda a: a[1], default=None) for k, v in tries.items()}


def measure(case, dtype, judge, least):
    data = jax.device_put((case.x0, case.args))

    def is_good(x):
        if (error := (judge(x) - least) / abs(least)) < -1e-8:
            raise SystemExit(f"Our least value is refuted, by {-error:.1e} of it.")
        return error <= GOALS[dtype]

    def stopped(steps):
        solution = ours(case, data, max_steps=steps)
        return solution.x, solution.steps

    options = {"default": {}, "rtol": {"rtol": GOALS[dtype]}}
    calls = {name: functools.partial(ours, case, data, **own) for name, own in options.items()}
    solution = calls["default"]()
    if not all(s.converged and is_good(s.x) for s in (solution, calls["rtol"]())):
        raise SystemExit(f"We did not converge: {solution}")
    times = timing.interleaved(calls, rounds=2)
    steps, seconds = least_steps(stopped, is_good, np.inf)
    found = peers(case, data, is_good, max(PATIENCE * times["default"], 1))
    fastest = min((own[1] for own in found.values() if own), default=None)
    ratios = fastest and [t / fastest for t in (seconds, times["rtol"], times["default"])]
    listed = (
        f"{name} {own[0]:,}; {timing.milliseconds(own[1])}" if own else f"{name} never"
        for name, own in found.items()
    )
    return ratios, [
        f"{steps}; {timing.milliseconds(seconds)}",
        ", ".join(listed),
        f"{ratios[0]:.2f}" if ratios else "",
        timing.milliseconds(times["rtol"]),
        f"{mp.Status(int(solution.status)).name} {solution.steps}; "
        + timing.milliseconds(times["default"]),
    ]


def contest(only):
    rows, ratios = {dtype: [] for dtype in GOALS}, {dtype: [] for dtype in GOALS}
    for name, make in smooth_problems.CASES.items():
        if any(part in name for part in only):
            case = make(np.random.default_rng(0))
            judge = judge_of(case)
            with jax.enable_x64(True):
                least = judge(ours(case, (case.x0, case.args)).x)
            for dtype in GOALS:
                with jax.enable_x64(dtype == "float64"):
                    own, row = measure(case, dtype, judge, least)
                rows[dtype].append([name, *row])
                ratios[dtype] += [own] * bool(own)
                timing.note([dtype, name, *row])
    for dtype in GOALS:
        header = [dtype, "ours: steps; ms", "peers: gradients; ms", "ours / fastest"]
        timing.print_table([*header, "given `rtol`, ms", "default: steps; ms"], rows[dtype])
        calls = "Stopped at the goal", "Given rtol", "Default"
        for call, own in zip(calls, zip(*ratios[dtype], strict=True), strict=False):
            mean = statistics.geometric_mean(own)
            print(f"{call}: geometric mean {mean:.2f}, worst {max(own):.2f}")
        print()


def scale():
    """The default call on a photograph, in float32."""
    rows, problems = [], []
    for side in (100, 320, 1000):
        case = smooth_problems.photograph(np.random.default_rng(0), side)
        problems.append((case, jax.device_put((case.x0, case.args))))
        call = functools.partial(ours, *problems[-1])
        status, steps = map(int, operator.attrgetter("status", "steps")(call()))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        times = timing.interleaved({k: functools.partial(call, max_steps=k) for k in (10, 40)})
        seconds = timing.once(call), (times[40] - times[10]) / 30
        rows.append([f"{side} x {side}", mp.Status(status).name, steps])
        rows[-1] += [*map(timing.milliseconds, seconds), f"{peak:.0f}"]
    for row, (case, data) in zip(rows, problems, strict=True):
        sizes = jax.jit(functools.partial(ours, case)).lower(data).compile().memory_analysis()
        parts = (getattr(sizes, f"{part}_size_in_bytes") for part in ("argument", "output", "temp"))
        row.append(f"{sum(parts) / 1e6:.0f}")
    header = ["pixels", "status", "steps", "ms", "a step, ms", "process peak, MB", "arrays, MB"]
    timing.print_table(header, rows)


def boundary():
    """``MirrorLBFGS`` alone over ``Barrier`` alone, by the number of unknowns, in float64."""
    sizes, rows = (100, 200, 400, 800, 1600), []
    for name, make in smooth_problems.BY_SIZE.items():
        rows.append([name])
        for size in sizes:
            case = make(np.random.default_rng(0), size)
            call = functools.partial(ours, case, jax.device_put((case.x0, case.args)))
            methods = mp.MirrorLBFGS(), mp.Barrier()
            calls = {k: functools.partial(call, method=m) for k, m in enumerate(methods)}
            times = timing.interleaved(calls, rounds=2) if calls[0]().converged else None
            rows[-1].append(f"{times[0] / times[1]:.2f}" if times else "never")
        timing.note(rows[-1])
    timing.print_table(["unknowns", *sizes], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["contest", "scale", "boundary"])
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    timing.print_machine("scipy", "optax")
    if arguments.part in (None, "scale"):
        scale()
    if arguments.part in (None, "contest"):
        contest(arguments.only)
    if arguments.part in (None, "boundary"):
        with jax.enable_x64(True):
            boundary()


if __name__ == "__main__":
    main()
