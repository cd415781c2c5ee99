"""Model predictive control of a cart inside lax.scan. Each plan starts from the one before."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

horizon, dt = 20, 0.2
motion, push = np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt])
# A plan has a row for each step ahead: the position, the speed, and the force that led there.
limits, weights = np.array([10.0, 0.8, 0.5]), np.array([1.0, 0.1, 0.05])


def plan(state, warm_start=None):
    def dynamics(z):
        return z[:, :2] - jnp.vstack([state, z[:-1, :2]]) @ motion.T - z[:, 2:] * push

    return mp.minimize(
        lambda z: jnp.sum(weights * z**2),
        jnp.zeros((horizon, 3)),
        mirror=mp.Euclidean(constraint=mp.Box(-limits, limits)),
        constraints=mp.Constraint(dynamics, equal=0.0),
        warm_start=warm_start,
    )


def step(carry, gust):
    state, last = carry
    solution = plan(state, last)
    following = motion @ state + push * (solution.x[0, 2] + gust)
    return (following, solution), (state, solution)


start, gusts = jnp.array([4.0, 0.0]), 0.05 * jax.random.normal(jax.random.key(0), 50)
states, warm = jax.lax.scan(step, (start, plan(start)), gusts)[1]

# The check: cold solves from the same states find plans of the same cost.
cold = jax.vmap(plan)(states)
print(f"steps for each plan: {warm.steps.mean():.1f} warm, {cold.steps.mean():.1f} cold")
assert warm.success.all() and np.all(np.abs(warm.value - cold.value) <= warm.gap + cold.gap)
assert abs(states[-1, 0]) < 0.05

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
times = dt * np.arange(len(gusts))
left.plot(times, np.c_[states, warm.x[:, 0, 2]], label=["position", "speed", "force"])
left.hlines([-0.8, -0.5, 0.5], 0, times[-1], ["C1", "C2", "C2"], "dotted")
right.plot(times, np.c_[cold.steps, warm.steps], ".", label=["cold start", "warm start"])
left.set(xlabel="time")
right.set(xlabel="time", ylabel="steps of the solver", ylim=(0, None))
left.legend(frameon=False)
right.legend(frameon=False)
figure.savefig("predictive_control.png", dpi=80)
