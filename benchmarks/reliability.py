"""Counts wrong answers and needless failures over many seeded solves with default tolerances.

The batched families are small generated problems that NumPy checks. The judged ones are mostly real
tables, raw and with each variable in its own units, against HiGHS, Clarabel, SciPy or a formula.
The moved ones are shifted, rescaled or badly started, and some have no solution. Those with a
curved row are counted with them, and so are the large ones, whose minimiser is planted.

A gap is false, whatever the status, if the true suboptimality exceeds it and the documented
rounding. A STATIONARY or SUCCESS is wrong if the answer is far from the optimum. Any other ending
is a needless failure, except PRECISION_LIMIT in float32, and giving up where there is no minimum.
The last column counts the solves in which the judge's point was worse than ours.

To look into a case that --verbose prints, pass its family, --dtype and --case. In Python,
``FAMILIES[family].case(index)`` holds its data, and has ``solve(dtype)``.
"""

import argparse
import collections
import hashlib
import json
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
import timing
from families import claims, cones, curved, invariance, kinked, large, linear, smooth, verdicts

import mirror_polyak_jax as mp

BATCHED = invariance.FAMILIES
JUDGED = linear.FAMILIES | smooth.FAMILIES | cones.FAMILIES | kinked.FAMILIES
MOVED = claims.FAMILIES | curved.FAMILIES | large.FAMILIES
FAMILIES = BATCHED | JUDGED | MOVED
WRONG = (
    verdicts.FALSE_GAP,
    verdicts.WRONG_STATIONARY,
    verdicts.WRONG_SUCCESS,
    verdicts.WRONG_INFEASIBLE,
)
COLUMNS = ["solves", *WRONG, "needless failures", "float32 PRECISION_LIMIT", "judge lost"]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mirror_polyak_jax"


def sweep(family, dtype, count, seed=0, cache=None):
    """The outcome of each solve."""
    with jax.enable_x64(dtype == "float64"), np.errstate(all="ignore"):
        return list(FAMILIES[family].outcomes(dtype, count, seed, cache))


def fingerprint():
    """Of all that a result depends on, so that --resume never reports on other code."""
    digest = hashlib.sha256(f"{jax.__version__} {os.environ.get('XLA_FLAGS')}".encode())
    for folder in (Path(mp.__file__).parent, Path(verdicts.__file__).parent):
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def saved_sweep(family, dtype, count, arguments, code):
    file = arguments.cache / "results" / f"{family} {dtype} {count} {arguments.seed} {code}.json"
    if arguments.resume and file.exists():
        return [verdicts.Outcome(*fields) for fields in json.loads(file.read_text())]
    outcomes = sweep(family, dtype, count, arguments.seed, arguments.cache / "judges")
    draft = file.with_suffix(".draft")
    draft.write_text(json.dumps(outcomes))
    draft.replace(file)
    return outcomes


def summary(outcomes):
    """The columns, for pairs of a dtype and an outcome."""
    faults = collections.Counter(o.verdict for d, o in outcomes if verdicts.is_fault(o.verdict, d))
    limits = sum(o.verdict != verdicts.RIGHT for _, o in outcomes) - faults.total()
    failures = ", ".join(f"{n} {name}" for name, n in sorted(faults.items()) if name not in WRONG)
    lost = sum(o.judge_lost for _, o in outcomes)
    return [len(outcomes), *(faults[name] for name in WRONG), failures or 0, limits, lost]


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="families:\n  " + "\n  ".join(FAMILIES),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--solves", type=int, default=100_000, help="in all the batched families; 0 skips them")
    add("--cases", type=int, default=36, help="in each judged family and dtype; 0 skips them")
    add("--moved", type=int, default=360, help="in each moved family and dtype; 0 skips them")
    add("--seed", type=int, default=1)
    add("--only", nargs="+", default=[""], help="families by name, or else by a part of it")
    add("--dtype", nargs="+", default=list(verdicts.RTOL), choices=verdicts.RTOL)
    add("--case", type=int, help="print this one case of each judged family, and no table")
    add("--verbose", action="store_true", help="print each solve that was not right")
    add("--resume", action="store_true", help="reuse the rows that this same code has finished")
    add("--cache", type=Path, default=CACHE, help="for those rows and the judges' points")
    arguments = parser.parse_args()
    named = {name for name in arguments.only if name in FAMILIES}
    parts = set(arguments.only) - named
    arguments.only = [name for name in FAMILIES if name in named or any(p in name for p in parts)]
    if not arguments.only:
        parser.error("--only matches no family")
    return arguments


def main():
    arguments, code = parse(), fingerprint()
    if arguments.case is not None:
        for family in filter(JUDGED.__contains__, arguments.only):
            for dtype in arguments.dtype:
                outcome = JUDGED[family].outcome(arguments.case, dtype, arguments.seed)
                print(family, dtype, outcome.verdict, outcome.details, sep=" | ")
        return
    for folder in ("judges", "results"):
        (arguments.cache / folder).mkdir(parents=True, exist_ok=True)
    timing.print_machine()
    batches = -(-arguments.solves // (2 * len(BATCHED) * invariance.BATCH))
    rows, everything = [], []
    for family in arguments.only:
        count = arguments.cases if family in JUDGED else batches * invariance.BATCH
        count = arguments.moved if family in MOVED else count
        for dtype in arguments.dtype if count else ():
            began = time.perf_counter()
            outcomes = saved_sweep(family, dtype, count, arguments, code)
            everything += (pairs := [(dtype, outcome) for outcome in outcomes])
            rows.append([family, dtype, *summary(pairs)])
            timing.note([*rows[-1], f"{time.perf_counter() - began:.0f} s"])
            for index, (verdict, details, judge_lost) in enumerate(outcomes):
                if arguments.verbose and (verdict != verdicts.RIGHT or judge_lost):
                    print(f"  case {index} | {verdict} | {details}", file=sys.stderr)
        jax.clear_caches()  # Compiled programs would reach Linux's limit on memory maps.
    timing.print_table(["family", "dtype", *COLUMNS], [*rows, ["all", "", *summary(everything)]])


if __name__ == "__main__":
    main()
