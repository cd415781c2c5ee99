"""Timing and reporting that the benchmarks share."""

import os
import platform
import re
import statistics
import sys
import time
from importlib.metadata import version
from pathlib import Path

import jax

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def once(run):
    """Seconds for one call, waiting for JAX's results."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def interleaved(runs, *, rounds=3, budget=0.06):
    """Seconds per call for each named run: the best of its medians in several rounds.

    Taking turns keeps a slow spell of the machine from falling on one contender.
    """
    times = {name: [] for name in runs}
    for run in runs.values():
        once(run)
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(0.1)  # Lets the previous contender's BLAS threads stop spinning.
            calls = [once(run)]
            while sum(calls) < budget:
                calls.append(once(run))
            times[name].append(statistics.median(calls))
    return {name: min(medians) for name, medians in times.items()}


def first_call(run):
    """Seconds for a call with nothing traced or compiled yet."""
    jax.clear_caches()
    return once(run)


def milliseconds(seconds):
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:,.0f}"


def note(row):
    """Shows a row as soon as it is measured, apart from the report."""
    print(*row, sep=" | ", file=sys.stderr, flush=True)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def print_machine(*packages):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    processor = model[1] if model else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}\n")
