"""One solve of ours against peers, each at the loosest tolerance that is accurate enough."""

import contextlib
import functools
import json
import signal
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import timing

ACCURACY = 1e-8
# A peer is dropped once an inaccurate fit takes twice the best peer's time, or this many times
# ours. Where we take seconds, that is too long to wait: it then gets 4 s, or as long as we take.
PATIENCE = 8
# Seconds, more than any compilation takes, beyond which a solve is not repeated.
LONG = 30
# Peers within this factor of the fastest are timed again, taking turns with us.
CLOSE = 2.5


@contextlib.contextmanager
def time_limit(seconds):
    """Ends the block early, as soon as Python is in control. Some peers would go on for hours."""

    def interrupt(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    with contextlib.suppress(TimeoutError, SystemError):  # Numba turns the one into the other.
        yield
    signal.setitimer(signal.ITIMER_REAL, 0)


def loosest_tolerance(fit, is_accurate, give_up):
    """``(tolerance, seconds)``, or None if the peer is too slow or never accurate."""
    fit(1e6)  # Compiles, if it is jitted.

    def attempt(half_decades):
        tolerance, found = 10 ** (-half_decades / 2), []
        seconds = give_up + 2
        with time_limit(seconds):
            seconds = timing.once(lambda: found.append(fit(tolerance)) or found)
        return bool(found) and is_accurate(found[0]), tolerance, seconds

    coarse, failed = 0, -7
    while coarse < 30:
        accurate, *best = attempt(coarse)
        if accurate:
            for finer in range(coarse - 1, failed, -1):
                accurate, *looser = attempt(finer)
                if not accurate:
                    break
                best = looser
            return best
        if best[1] > give_up:
            break
        # Small strides near the limit, since a tighter fit can take many times longer.
        failed, coarse = coarse, coarse + (4 if best[1] < max(give_up / 5, 0.1) else 2)
    return None


def solved(ours):
    """Its result, and the seconds that it takes once compiled."""
    results = []
    own = timing.once(lambda: results.append(ours()) or results)
    return jax.device_get(results[0]), own if own > LONG else timing.once(ours)


def race(ours, own, peers, judge, tuned=None):
    """The times of a case. ``judge(name)`` gives that peer's test of accuracy.

    ``tuned`` is from an earlier race.
    """
    limit = give_up = min(PATIENCE * own, max(own, 4.0))
    if tuned is None:
        tuned = {}
        for name, peer in peers.items():
            if found := loosest_tolerance(peer, judge(name), give_up + 0.01):
                tuned[name] = found
                give_up = min(give_up, 2 * found[1])
    best = min((seconds for _, seconds in tuned.values()), default=own)
    close = {
        name: functools.partial(peers[name], tolerance)
        for name, (tolerance, seconds) in tuned.items()
        if seconds <= CLOSE * best
    }
    if max(own, best) < 1:
        times = timing.interleaved({"ours": ours, **close})
    else:
        for name in close:
            peers[name](1e6)  # Compiles, if it is jitted.
        times = {"ours": own, **{name: timing.once(run) for name, run in close.items()}}
    return {"ours": times.pop("ours"), "peers": times, "tuned": tuned, "limit": limit}


def jitted_time(solve, A, *rest):
    """Seconds for a ``solve`` that is jitted whole, with dense data already on the device."""
    if not isinstance(A, np.ndarray):
        return None
    run = functools.partial(solve, jnp.asarray(A), *map(jnp.asarray, rest))
    own = solved(run)[1]
    return own if own > 1 else timing.interleaved({"jitted": run})["jitted"]


def fastest(row):
    """Its time and name. If none was accurate, the time that they were given, and None."""
    times = [(seconds, name) for name, seconds in row["peers"].items()]
    return min(times, default=(row["limit"], None))


def ratio(row):
    return row["ours"] / fastest(row)[0]


def cells(row):
    """Our plain time and our jitted one, the fastest peer's, and the plain call's ratio."""
    seconds, name = fastest(row)
    peer = f"{timing.milliseconds(seconds)} ({name})" if name else "none in time"
    return [
        timing.milliseconds(row["ours"]),
        timing.milliseconds(row["jitted"]) if row.get("jitted") else "",
        peer,
        f"{'' if name else '< '}{ratio(row):.2f}",
    ]


def print_summary(groups):
    """``groups`` maps a title to its ratios."""
    rows = [
        [title, len(ratios), f"{mean:.2f}", f"{max(ratios):.2f}", sum(r > 1 for r in ratios)]
        for title, ratios in groups.items()
        if ratios and (mean := statistics.geometric_mean(ratios))
    ]
    timing.print_table(["", "cases", "geometric mean", "worst", "cases lost"], rows)


def add_arguments(parser):
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    parser.add_argument("--json", type=Path, help="keep the times here; skip the cases that it has")
    parser.add_argument("--tuned", type=Path, help="take the peers' tolerances from this --json")


def run_cases(arguments, labels, measure):
    """``measure(label, tuned)`` for each case that is wanted, as a dict in their order."""
    results, earlier = (
        json.loads(path.read_text()) if path and path.exists() else {}
        for path in (arguments.json, arguments.tuned)
    )
    for label in labels:
        if label not in results and any(part in label for part in arguments.only):
            results[label] = measure(label, earlier.get(label, {}).get("tuned"))
            timing.note([label, *cells(results[label])])
            if arguments.json:
                arguments.json.write_text(json.dumps(results, indent=1))
    return {label: results[label] for label in labels if label in results}
