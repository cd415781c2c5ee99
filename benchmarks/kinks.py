"""Problems with kinks, written as plain functions, beside Clarabel and CVXPY.

``--more FILE`` adds those of another module that is written like ``kinked_problems.py``. With
``--log FILE``, a run that was stopped goes on where it was.
"""

import argparse
import inspect
import json
import runpy
import statistics
import time
import warnings
from pathlib import Path

import cvxpy as cp
import jax
import kinked_problems
import numpy as np
import timing

import mirror_polyak_jax as mp


def problems_in(path):
    functions = filter(inspect.isfunction, runpy.run_path(path).values())
    return [
        f for f in functions if f.__name__.isidentifier() and not inspect.signature(f).parameters
    ]


def by_cvxpy(objective, rules):
    """The value, and the seconds of Clarabel alone and of the whole call on a new model."""
    runs = []
    for _ in range(3):
        model = cp.Problem(cp.Minimize(objective), rules)
        whole = timing.once(lambda model=model: model.solve(cp.CLARABEL, warm_start=False))
        runs.append((model.solver_stats.solve_time, whole))
    return float(model.value), *map(min, zip(*runs, strict=True))


def outcome(found, value):
    error = abs(float(found.value) / value - 1)
    return f"{error:.0e}" + ("" if found.converged else f", {mp.Status(int(found.status)).name}")


def measure(problem):
    arguments, objective, rules = problem()
    value, alone, whole = by_cvxpy(objective, rules)
    jax.clear_caches()
    with jax.enable_x64(False):
        single = outcome(mp.minimize(**problem()[0]), value)
    start = jax.device_put(arguments.pop("x0"))

    def plain(start=start):
        return mp.minimize(x0=start, **arguments)

    jax.clear_caches()
    began, found = time.perf_counter(), jax.block_until_ready(plain())
    first, jitted = time.perf_counter() - began, jax.jit(lambda start: plain(start).x)
    times = timing.interleaved({"plain": plain, "jitted": lambda: jitted(start)})
    size = sum(a.size for a in jax.tree.leaves(start))
    facts = [f"{size:,}", int(found.steps), outcome(found, value), single, f"{first:.1f}"]
    return {"facts": facts, "first": first, "alone": alone, "whole": whole, **times}


def as_row(name, found):
    times = (timing.milliseconds(found[key]) for key in ("jitted", "alone", "plain", "whole"))
    return [
        name.replace("_", " "),
        *found["facts"],
        *times,
        f"{found['jitted'] / found['alone']:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    parser.add_argument("--more", help="a file of further problems")
    parser.add_argument("--log", type=Path, help="where to keep what has been measured")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mp.ConvergenceWarning)
    timing.print_machine("clarabel", "cvxpy")
    known = json.loads(options.log.read_text()) if options.log and options.log.exists() else {}
    for problem in [
        *(problems_in(options.more) if options.more else ()),
        *kinked_problems.PROBLEMS,
    ]:
        name = problem.__name__
        if name not in known and any(word in name for word in options.only):
            known[name] = measure(problem)
            timing.note(as_row(name, known[name]))
            if options.log:
                options.log.write_text(json.dumps(known))
    header = ["case", "unknowns", "steps", "error", "in float32", "first call, s", "jitted, ms"]
    header += ["Clarabel, ms", "plain, ms", "CVXPY, ms", "jitted / Clarabel"]
    timing.print_table(header, [as_row(*pair) for pair in known.items()])
    for ours, peer in ("jitted", "alone"), ("plain", "whole"):
        mean = statistics.geometric_mean(found[ours] / found[peer] for found in known.values())
        print(f"The {ours} call over the peer's ({peer}): geometric mean {mean:.2f}")
    print(f"First call: median {np.median([found['first'] for found in known.values()]):.1f} s")


if __name__ == "__main__":
    main()
