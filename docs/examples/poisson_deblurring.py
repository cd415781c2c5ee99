"""Deblur the noisy photon counts of a star field, with no matrix and no optimal value.

This is the Poisson likelihood over a known sky. Its minimiser is dark but for a few pixels, whose
brightness spans decades, and that suits the entropy.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.special

import mirror_polyak_jax as mp

SIZE, WIDTH, SKY = 64, 1.5, 10.0
rng = np.random.default_rng(0)
truth = np.zeros((SIZE, SIZE))
truth[*rng.integers(2, SIZE - 2, (2, 60))] = 10 ** rng.uniform(2.5, 4.5, 60)


def blur_with_scipy(image):
    return scipy.ndimage.gaussian_filter(image, WIDTH, mode="wrap", truncate=6)


counts = rng.poisson(blur_with_scipy(truth) + SKY).astype(float)
frequencies = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.rfftfreq(SIZE))
transfer = np.exp(-2 * (np.pi * WIDTH * frequencies) ** 2)


def misfit(image, counts, transfer):
    mean = jnp.fft.irfft2(jnp.fft.rfft2(image) * transfer) + SKY
    return jnp.sum(mean - counts + counts * jnp.log(jnp.maximum(counts, 1) / mean))


start = np.full_like(counts, counts.mean())
solution = mp.minimize(misfit, start, (counts, transfer), mirror=mp.Entropy())

# The check: Richardson-Lucy in SciPy descends the same misfit. It gets as many gradients.
reference, restored = start, np.asarray(solution.x, float)
for _ in range(solution.steps):
    reference = reference * blur_with_scipy(counts / (blur_with_scipy(reference) + SKY))
ours, theirs = (
    scipy.special.kl_div(counts, blur_with_scipy(image) + SKY).sum()
    for image in (restored, reference)
)


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


print(solution)
print(f"relative error: {error(counts - SKY):.3f} blurred, {error(restored):.3f} restored")
print(f"Richardson-Lucy: {error(reference):.3f}, with a misfit of {theirs:.1f}")
assert solution.converged and ours < theirs and error(restored) < error(reference)

figure, axes = plt.subplots(1, 4, figsize=(10, 2.7), layout="constrained")
images = {"truth": truth, "restored": restored, "Richardson-Lucy": reference}
images = {"counts": counts} | {title: image + SKY for title, image in images.items()}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, norm="log", vmin=SKY, vmax=20_000, cmap="magma")
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="photons")
figure.savefig("poisson_deblurring.png", dpi=80)
