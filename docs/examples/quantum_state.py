"""Estimate the state of three qubits from noisy counts, by maximum likelihood.

Each qubit is measured along X or along Z, 300 times for each of the eight settings. A state is a
positive semi-definite matrix of unit trace, which is a bounded set, so the answer is certified.
"""

import functools
import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

X, Z = np.array([[1.0, 1], [1, -1]]) / np.sqrt(2), np.eye(2)
settings = [functools.reduce(np.kron, axes) for axes in itertools.product((X, Z), repeat=3)]
outcomes = np.concatenate(settings)  # A row for each outcome of each setting.

entangled = (np.eye(8)[0] + np.eye(8)[7]) / np.sqrt(2)
truth = 0.95 * np.outer(entangled, entangled) + 0.05 * np.eye(8) / 8
rng = np.random.default_rng(0)
counts = np.concatenate([rng.multinomial(300, np.diag(s @ truth @ s.T)) for s in settings])


def surprise(state, outcomes, counts):
    probabilities = jnp.sum(outcomes @ state * outcomes, axis=1)
    return -counts @ jnp.log(probabilities) / counts.sum()


unit_trace = mp.VonNeumann(constraint=mp.Simplex())
solution = mp.minimize(surprise, np.eye(8) / 8, (outcomes, counts), mirror=unit_trace)
state = np.asarray(solution.x)

# The check: the same likelihood in CVXPY.
S = cp.Variable((8, 8), PSD=True)
model = -counts @ cp.log(cp.sum(cp.multiply(outcomes @ S, outcomes), axis=1)) / counts.sum()
best = cp.Problem(cp.Minimize(model), [cp.trace(S) == 1]).solve(cp.CLARABEL)
print(solution)
print(f"CVXPY {best:.8f}; overlap with the entangled state {entangled @ state @ entangled:.3f}")
assert solution.success and abs(solution.value - best) < 1e-6

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, (title, matrix) in zip(axes, {"truth": truth, "estimate": state}.items(), strict=True):
    shown = ax.imshow(matrix, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    ax.set(title=title)
figure.colorbar(shown)
figure.savefig("quantum_state.png", dpi=80)
