"""Deblur photon counts from a star field, with the Burg entropy and no matrix.

This is a solve with a known target. The best Poisson fit would fit the noise. At the true
image the misfit is about 1/2 a pixel, so we minimise the misfit above that level. This minimum is
0 as long as some image fits that well.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.special

import mirror_polyak_jax as mp

SIZE, WIDTH = 64, 1.5
rng = np.random.default_rng(0)
truth = np.full((SIZE, SIZE), 100.0)
truth[*rng.integers(2, SIZE - 2, (2, 40))] += rng.uniform(5_000, 20_000, 40)


def blur_with_scipy(image):
    return scipy.ndimage.gaussian_filter(image, WIDTH, mode="wrap", truncate=6)


counts = rng.poisson(blur_with_scipy(truth)).astype(float)
level = counts.size / 2
frequencies = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.rfftfreq(SIZE))
transfer = np.exp(-2 * (np.pi * WIDTH * frequencies) ** 2)


def misfit_above_level(image, counts, transfer):
    mean = jnp.fft.irfft2(jnp.fft.rfft2(image) * transfer)
    ratio = jnp.where(counts > 0, counts, 1) / mean  # A ratio of 0 would make the gradient NaN.
    return jnp.maximum(jnp.sum(counts * jnp.log(ratio) + (mean - counts)) - level, 0)


start = np.full_like(counts, counts.mean())
solution = mp.minimize(
    misfit_above_level, start, (counts, transfer), mirror=mp.Burg(), f_min=0.0, atol=0.01 * level
)


def misfit(image):
    return scipy.special.kl_div(counts, blur_with_scipy(image)).sum()


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


# The check: Richardson-Lucy in SciPy, stopped at the same misfit.
reference, iterations = start, 0
while misfit(reference) > 1.01 * level:
    reference = reference * blur_with_scipy(counts / blur_with_scipy(reference))
    iterations += 1

restored = np.asarray(solution.x, float)
print(solution)
print(f"relative error: {error(counts):.3f} blurred, {error(restored):.3f} restored")
print(f"Richardson-Lucy: {error(reference):.3f} after {iterations} iterations")
assert solution.success and misfit(restored) < 1.011 * level
assert error(restored) < min(error(counts) / 2, error(reference))

figure, axes = plt.subplots(1, 4, figsize=(10, 2.7), layout="constrained")
images = {"truth": truth, "counts": counts, "mirror Polyak": restored, "Richardson-Lucy": reference}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, norm="log", vmin=70, vmax=20_000, cmap="magma")
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="photons")
figure.savefig("poisson_deblurring.png", dpi=80)
