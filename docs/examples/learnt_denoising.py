"""Total-variation denoising of an image, whose weight is learnt by gradient descent."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import mirror_polyak_jax as mp

i, j = np.indices((24, 24))
clean = 0.9 * (np.hypot(i - 8, j - 9) < 6) + 0.5 * ((i > 13) & (j > 10))
noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)


def cost(x, weight):
    slopes = jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])
    return jnp.sum((x - noisy) ** 2) / 2 + weight * jnp.linalg.norm(slopes, axis=0).sum()


def error(log_weight):
    denoised = mp.minimize(cost, noisy, (jnp.exp(log_weight),)).x
    return jnp.log(jnp.mean((denoised - clean) ** 2)), denoised


optimizer = optax.sgd(0.4)


def train(carry, _):
    log_weight, state = carry
    (loss, denoised), slope = jax.value_and_grad(error, has_aux=True)(log_weight)
    update, state = optimizer.update(slope, state)
    return (log_weight + update, state), (jnp.exp(log_weight), jnp.exp(loss), slope, denoised)


start = jnp.log(0.02)
weights, errors, slopes, images = jax.lax.scan(train, (start, optimizer.init(start)), length=12)[1]
print(f"weight {weights[-1]:.3f}, mean squared error {errors[-1]:.4f}, from {errors[0]:.4f}")
assert abs(slopes[-1]) < 0.02 and errors[-1] < 1.001 * errors.min() < errors[0] / 3

figure, axes = plt.subplots(1, 3, figsize=(8.5, 2.9), layout="constrained")
for own, image, title in zip(axes, (noisy, images[-1]), ("noisy", "denoised"), strict=False):
    own.imshow(image, "gray", vmin=-0.2, vmax=1.1)
    own.set(title=title, xticks=[], yticks=[])
axes[2].plot(weights, errors, "o-", ms=3)
axes[2].set(xlabel="weight, step by step", ylabel="mean squared error")
figure.savefig("learnt_denoising.png", dpi=80)
