"""The time and memory of one update against Adam's: python benchmarks/minibatch_update.py"""

import itertools

import jax
import optax
import timing
from update import make_inputs

import mirror_polyak_jax as mp

STEPS = 10**9
OPTIMISERS = {
    "Adam": optax.adam(optax.linear_schedule(1e-3, 0, STEPS)),
    "ours": mp.stochastic_mirror_polyak(total_steps=STEPS),
}
# The number of leaves, and the size of each.
TREES = (10, 1000), (100, 10_000), (10, 10**6)


class Loop:
    """Updates as a training loop makes them, each from the result of the last."""

    def __init__(self, opt, donate, grads, params, value):
        def step(params, state, grads, value):
            updates, state = opt.update(grads, state, params, value=value)
            return optax.apply_updates(params, updates), state

        self.carry, self.batch = (optax.tree.scale(1, params), opt.init(params)), (grads, value)
        jitted = jax.jit(step, donate_argnums=(0, 1) if donate else ())
        self.step = jitted.lower(*self.carry, *self.batch).compile()

    def __call__(self):
        self.carry = self.step(*self.carry, *self.batch)
        return self.carry

    def memory(self):
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(self.carry[1]))
        return f"{state:,} + {self.step.memory_analysis().temp_size_in_bytes:,}"


def main():
    timing.print_machine("optax")
    rows = []
    for donate, (leaves, size) in itertools.product((False, True), TREES):
        inputs = make_inputs(leaves, size)
        loops = {name: Loop(opt, donate, *inputs) for name, opt in OPTIMISERS.items()}
        adam, ours = timing.interleaved(loops, rounds=7, budget=0.2).values()
        times = [*map(timing.milliseconds, (adam, ours)), f"{ours / adam:.2f}"]
        memory = [loop.memory() for loop in loops.values()]
        rows.append([f"{leaves} of {size:,}", "yes" if donate else "no", *times, *memory])
    header = ["leaves", "donated", "Adam, ms", "ours, ms", "ratio", "Adam, bytes", "ours, bytes"]
    timing.print_table(header, rows)


if __name__ == "__main__":
    main()
