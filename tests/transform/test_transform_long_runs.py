"""Float32 parameters stay feasible for a long time, and come back from the boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mirror_polyak_jax as mp

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow

INSIDE = np.float32([0.1, 0.2, 0.3, 0.15, 0.25])
CORNER = np.float32([0.0, 0.0, 0.4, 0.0, 0.6])


def positive(x):
    return jnp.all(x > 0)


def sums_to_one(x):
    return jnp.abs(jnp.sum(x) - 1) < 1e-6


def train(mirror, feasible, start, targets, steps, **options):
    """Chases each target in turn, checks every step, and returns the iterates of each stage."""
    opt = mp.mirror_polyak(mirror, **options)

    def stage(carry, target):
        def step(carry, _):
            x, state = carry
            value, grads = jax.value_and_grad(lambda x: jnp.sum((x - target) ** 2))(x)
            updates, state = opt.update(grads, state, x, value=value)
            x = optax.apply_updates(x, updates)
            return (x, state), (x, feasible(x) & (state.status != mp.Status.NON_FINITE))

        return jax.lax.scan(step, carry, length=steps // len(targets))

    iterates, sound = jax.lax.scan(stage, (start, opt.init(start)), np.stack(targets))[1]
    assert sound.all()
    return np.asarray(iterates)


CASES = {
    "entropy": (mp.Entropy(), positive),
    "entropy-simplex": (
        mp.Entropy(constraint=mp.Simplex()),
        lambda x: positive(x) & sums_to_one(x),
    ),
    "burg": (mp.Burg(), positive),
    "burg-simplex": (mp.Burg(constraint=mp.Simplex()), lambda x: positive(x) & sums_to_one(x)),
    "binary-entropy": (mp.BinaryEntropy(), lambda x: positive(x) & positive(1 - x)),
    "box": (mp.Euclidean(constraint=mp.Box(0.0, 0.6)), lambda x: jnp.all((x >= 0) & (x <= 0.6))),
    "simplex": (
        mp.Euclidean(constraint=mp.Simplex()),
        lambda x: jnp.all(x >= 0) & sums_to_one(x),
    ),
    "l1-ball": (mp.Euclidean(constraint=mp.L1Ball()), lambda x: jnp.abs(x).sum() < 1 + 1e-6),
    "l2-ball": (mp.Euclidean(constraint=mp.L2Ball(0.73)), lambda x: x @ x < 0.73**2 + 1e-6),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cap"),
    [
        *((name, None) for name in CASES if name != "burg-simplex"),
        pytest.param("burg-simplex", None, marks=slow),
        pytest.param("entropy-simplex", 1.0, marks=slow),
    ],
)
def test_100_000_steps_to_the_boundary_and_back(name, cap):
    mirror, feasible = CASES[name]
    corner = np.ceil(CORNER) if name == "binary-entropy" else CORNER
    # The third target lies outside every set: f_min is wrong for a while.
    targets = [corner, INSIDE, 3 * corner - 0.01, INSIDE]
    run = train(mirror, feasible, np.full(5, 0.2, "f"), targets, 100_000, max_learning_rate=cap)
    ends = run[:, -1]
    # A capped step nears the boundary only like a power of the step count.
    np.testing.assert_allclose(ends[0], corner, atol=1e-3 if cap is None else 0.05)
    np.testing.assert_allclose(ends[[1, 3]], [INSIDE, INSIDE], atol=1e-4)


@pytest.mark.parametrize(
    "mirror",
    [
        mp.LogDet(),
        pytest.param(mp.VonNeumann(constraint=mp.Simplex()), marks=slow),
    ],
    ids=["log-det", "density"],
)
def test_matrices_stay_definite_near_a_singular_target_and_come_back(mirror):
    def feasible(x):
        unit_trace = mirror.constraint is None or sums_to_one(jnp.diagonal(x))
        return positive(jnp.linalg.eigvalsh(x)) & jnp.all(x == x.T) & unit_trace

    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    targets = [np.float32(basis * v @ basis.T) for v in ([0, 0.3, 0.7], [0.5, 0.3, 0.2])]
    run = train(mirror, feasible, np.eye(3, dtype="f") / 3, targets, 2_000)
    errors = np.abs(run[0] - targets[0]).max(axis=(1, 2))
    # A singular target is infinitely far away in the log-det geometry, so nothing makes the last
    # iterate converge: the error falls like 1 / steps, with spikes, in float64 too.
    assert (np.median(errors[-200:]) if isinstance(mirror, mp.LogDet) else errors[-1]) < 1e-2
    np.testing.assert_allclose(run[1, -1], targets[1], atol=1e-4)
