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
COLUMNS = "ours", "ours, given `f_min`", *PEERS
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


def ours(task, f_min=None):
    opt = mp.stochastic_mirror_polyak(task.mirror, total_steps=task.steps, f_min=f_min)
    return runs.full_loss(task, runs.train(task, lambda _: opt))


def best_of_peer(name, task, peer, cache):
    losses = cache.get(f"{name} {peer}", lambda: runs.peer_losses(task, peer))
    return np.nanmin(losses[0].mean(axis=0))


def measure(name, task, cache):
    """Adam's excess loss as a share of the start's, and the others' as multiples of Adam's."""
    least = cache.get(f"{name} least", lambda: runs.least_loss(task))
    adam = best_of_peer(name, task, "Adam", cache) - least
    free = ours(task).mean()
    bounded = free if task.f_min is None else ours(task, task.f_min).mean()
    losses = [free, bounded, *(best_of_peer(name, task, peer, cache) for peer in PEERS)]
    return adam / (runs.full_loss(task, task.start) - least), (np.array(losses) - least) / adam


def figures(ratios):
    return [f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}" for ratio in ratios]


def report(group, makers, folder, cache):
    rows, ratios = {True: [], False: []}, {True: [], False: []}
    for name, make in makers.items():
        with jax.enable_x64(True):
            task = make(folder)
        share, own = measure(name, task, cache)
        row = [name, task.batch, f"{task.steps:,}", f"{share:.1e}", *figures(own)]
        row[5] = "" if task.f_min is None else row[5]
        timing.note(row)
        rows[type(task.mirror) is mp.Euclidean].append(row)
        ratios[type(task.mirror) is mp.Euclidean].append(own)
        jax.clear_caches()
    for euclidean, kind in (True, "Euclidean"), (False, "other geometries"):
        if rows[euclidean]:
            mean = figures(np.exp(np.mean(np.log(ratios[euclidean]), axis=0)))
            header = [f"{group}, {kind}", "batch", "steps", "Adam's excess", *COLUMNS]
            timing.print_table(header, [*rows[euclidean], ["geometric mean", "", "", "", *mean]])


def report_batch_sizes(cache):
    name, rows = "digits, softmax", []
    whole = problems.TUNING[name](None)
    least = cache.get(f"{name} least", lambda: runs.least_loss(whole))
    for batch, epochs in BATCHES.items():
        task = dataclasses.replace(whole, batch=batch, epochs=epochs)
        adam = best_of_peer(f"{name} {batch}", task, "Adam", cache)
        start, found = runs.full_loss(task, task.start), ours(task).mean()
        shares = [f"{(loss - least) / (start - least):.1e}" for loss in (adam, found)]
        rows.append([f"{batch:,}", f"{task.steps:,}", *shares])
    timing.print_table(["batch", "steps", "Adam's excess", "ours"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    default = Path(tempfile.gettempdir()) / "mirror_polyak_minibatch"
    parser.add_argument("--cache", type=Path, default=default, help="empty it if a problem changes")
    parser.add_argument("--only", default="", help="run the problems whose names contain this")
    arguments = parser.parse_args()
    cache = Cache(arguments.cache)
    timing.print_machine("optax")
    for group, makers in GROUPS.items():
        chosen = {name: make for name, make in makers.items() if arguments.only in name}
        report(group, chosen, arguments.data, cache)
    if not arguments.only:
        report_batch_sizes(cache)


if __name__ == "__main__":
    main()
