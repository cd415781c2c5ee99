"""``stochastic_mirror_polyak`` against tuned peers: python benchmarks/minibatch.py --data FOLDER

Each figure is a mean over five seeds of the loss on all the data after the last step, less the
least loss. The peers' runs take most of the time, so ``--cache`` keeps them for the next call.
"""

import argparse
import dataclasses
import re
import tempfile
from pathlib import Path

import datasets
import jax
import minibatch_problems as problems
import minibatch_runs as runs
import numpy as np
import timing
from minibatch_held_out import HELD_OUT
from minibatch_pitfalls import PITFALLS
from minibatch_unseen import WITH_UNSEEN_DATA

import mirror_polyak_jax as mp

GROUPS = {"tuning": problems.TUNING | PITFALLS, "held out": WITH_UNSEEN_DATA | HELD_OUT}
PEERS = "Prodigy", "schedule-free AdamW", "MoMo-Adam"
COLUMNS = "ours", "no `total_steps`", "given `f_min`", *PEERS
# The batch sizes to sweep, each with its number of epochs.
BATCHES = {1: 2, 4: 4, 32: 20, 256: 40, 1024: 100, 1797: 500}


class Cache:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, name, compute):
        path = self.folder / (re.sub(r"\W+", "_", name) + ".npy")
        if not path.exists():
            np.save(path, compute())
        return np.load(path)


def ours(task, lengths=None, *, told=True, f_min=None):
    """``both_losses`` after each number of steps, as a mean over the seeds."""

    def make(length):
        total = length if told else None
        return mp.stochastic_mirror_polyak(task.mirror, total_steps=total, f_min=f_min)

    ends = runs.train(task, make, lengths or [task.steps], ours=True)
    return runs.both_losses(task, ends).mean(axis=1)


def best_of_peer(name, task, peer, cache):
    """Its least training loss, and its least unseen loss, each at the rate that suits it."""
    losses = cache.get(f"{name} {peer}", lambda: runs.peer_losses(task, peer))
    return np.fmin.reduce(losses.mean(axis=1), axis=1)


@dataclasses.dataclass
class Result:
    """``excess`` has a figure for Adam and for each of ``COLUMNS``, and so has ``unseen``."""

    name: str
    task: problems.Task
    start: float
    excess: np.ndarray
    unseen: np.ndarray
    cost_of_no_end: np.ndarray


def measure(name, task, cache):
    least = cache.get(f"{name} least", lambda: runs.least_loss(task))
    lengths = [task.steps // 4, task.steps // 2, task.steps]
    told, untold = ours(task, lengths), ours(task, lengths, told=False)
    bounded = told if task.f_min is None else ours(task, f_min=task.f_min)
    adam, *others = (best_of_peer(name, task, peer, cache) for peer in ("Adam", *PEERS))
    seen, unseen = np.transpose([adam, told[:, -1], untold[:, -1], bounded[:, -1], *others])
    start, cost = runs.full_loss(task, task.start) - least, (untold[0] - least) / (told[0] - least)
    return Result(name, task, start, seen - least, unseen, cost)


def figures(ratios):
    texts = (f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}" for ratio in ratios)
    return [text.replace("nan", "diverges") for text in texts]


def geometric_mean(rows):
    """Of each column, without the runs that diverge."""
    return np.exp(np.nanmean(np.log(rows), axis=0))


def report_excess(title, results):
    ratios, rows = [r.excess[1:] / r.excess[0] for r in results], []
    for r, own in zip(results, ratios, strict=True):
        share = f"{r.excess[0] / r.start:.1e}"
        rows.append([r.name, r.task.batch, f"{r.task.steps:,}", share, *figures(own)])
    rows.append(["geometric mean", "", "", "", *figures(geometric_mean(ratios))])
    timing.print_table([title, "batch", "steps", "Adam's excess", *COLUMNS], rows)


def report(groups):
    for title, results in groups.items():
        report_excess(title, results)
    rows = []
    for title, results in groups.items():
        costs = [r.cost_of_no_end for r in results]
        rows.append([title, *figures([*geometric_mean(costs), np.max(costs)])])
    timing.print_table(["no `total_steps`", "a quarter", "a half", "the end", "the worst"], rows)
    tested = [r for results in groups.values() for r in results if r.task.unseen]
    rows = [[r.name, *(f"{loss:.4g}" for loss in r.unseen)] for r in tested]
    timing.print_table(["loss on unseen data", "Adam", *COLUMNS], rows)


def report_batch_sizes(cache):
    name, rows = "digits, softmax", []
    whole = problems.TUNING[name](None)
    least = cache.get(f"{name} least", lambda: runs.least_loss(whole))
    for batch, epochs in BATCHES.items():
        task = dataclasses.replace(whole, batch=batch, epochs=epochs)
        adam = best_of_peer(f"{name} {batch}", task, "Adam", cache)[0]
        start, found = runs.full_loss(task, task.start), ours(task)[0, 0]
        shares = [f"{(loss - least) / (start - least):.1e}" for loss in (adam, found)]
        rows.append([f"{batch:,}", f"{task.steps:,}", *shares])
    timing.print_table(["batch", "steps", "Adam's excess", "ours"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    default = Path(tempfile.gettempdir()) / "mirror_polyak_minibatch"
    parser.add_argument("--cache", type=Path, default=default, help="empty it if a problem changes")
    parser.add_argument("--only", default="", help="run the problems whose group or name has this")
    arguments = parser.parse_args()
    cache = Cache(arguments.cache)
    timing.print_machine("optax")
    groups = {}
    for group, makers in GROUPS.items():
        for name in (name for name in makers if arguments.only in f"{group}: {name}"):
            with jax.enable_x64(True):
                task = makers[name](arguments.data)
            result = measure(name, task, cache)
            timing.note([name, *figures(result.excess[1:] / result.excess[0])])
            kind = "Euclidean" if type(task.mirror) is mp.Euclidean else "other geometries"
            groups.setdefault(f"{group}, {kind}", []).append(result)
            jax.clear_caches()
    report(groups)
    if not arguments.only:
        report_batch_sizes(cache)


if __name__ == "__main__":
    main()
