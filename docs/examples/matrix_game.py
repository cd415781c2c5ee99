"""Solve a Colonel Blotto game: 8 units against 7, split over three fields.

The gap is the exploitability: the sum of what each player could gain by deviating.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import mirror_polyak_jax as mp


def splits(units):
    return np.array([(a, b, units - a - b) for a in range(units + 1) for b in range(units + 1 - a)])


ours, theirs, worth = splits(8), splits(7), np.array([1.0, 1.5, 2.0])
# Whoever sends more units takes the field. Entries are what the row player pays.
losses = np.sign(theirs - ours[:, None]) @ worth

solution = mp.solve(mp.matrix_game(losses), history=True)

# The check: the same game as a linear programme, in the row strategy and the value.
n, d = losses.shape
value = scipy.optimize.linprog(
    np.r_[np.zeros(n), 1],
    A_ub=np.c_[losses.T, -np.ones(d)],
    b_ub=np.zeros(d),
    A_eq=[np.r_[np.ones(n), 0]],
    b_eq=[1],
    bounds=[(0, None)] * n + [(None, None)],
).fun
print(solution)
print(f"linear programme: {value:.6f}")
assert solution.success and -1e-6 <= solution.value - value <= solution.gap + 1e-6

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.scatter(*ours.T[:2], 4, "grey")
left.scatter(*ours.T[:2], 3000 * np.asarray(solution.x), alpha=0.6)
left.set(xlabel="units on field 1", ylabel="units on field 2", title="strategy (area is chance)")
right.semilogy(np.asarray(solution.history.gap)[: int(solution.steps) + 1])
right.set(xlabel="step", ylabel="exploitability")
figure.savefig("matrix_game.png", dpi=80)
