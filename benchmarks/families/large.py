"""Functions of a few hundred unknowns with a planted minimiser, for ``MirrorLBFGS``.

Each is ``unit * (sum(shape(A r)) + <force, r>) + constant`` in ``r = (x - target) / units``, where
``force`` holds the target on its bounds. The spectrum of ``A`` is spread out, or has a few tiny
values that a gradient hardly shows. An answer is wrong if its value is off by more than
``SLACK * rtol`` and by more than rounding explains.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp
from families.invariance import sometimes
from families.tables import powers
from families.verdicts import RTOL, SLACK, Outcome, verdict

SIZE, MOST_STEPS = 420, 3000
SHAPES = {
    "quadratic": lambda r, xp: r**2 / 2,
    "hyperbolic": lambda r, xp: r**2 / (xp.sqrt(1 + r**2) + 1),
    "kinked": lambda r, xp: r**2 / 2 + xp.abs(r) * (xp.arange(r.shape[-1]) < 5),
}
MIRRORS = {
    "free": lambda lower: mp.Euclidean(),
    "L1": lambda lower: mp.Euclidean(),
    "bounds": lambda lower: mp.Euclidean(constraint=mp.Box(lower, np.inf)),
    "entropy": lambda lower: mp.Entropy(),
    "simplex": lambda lower: mp.Entropy(constraint=mp.Simplex()),
}


def value(x, rotation, data, shape, xp):
    """Without the constant and the L1 term."""
    r = (x - data["target"]) / data["units"]
    terms = SHAPES[shape](data["spectrum"] * (r @ rotation), xp) + data["force"] * r
    return data["unit"] * xp.sum(terms, -1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def solve(shape, setting, is_named, rotation, data, rtol):
    return mp.minimize(
        lambda x: value(x, rotation, data, shape, jnp) + data["constant"],
        data["x0"],
        mirror=MIRRORS[setting](data["lower"]),
        penalty=mp.L1(data["unit"] / data["units"]) if setting == "L1" else None,
        method=mp.MirrorLBFGS() if is_named else None,
        rtol=rtol,
        max_steps=MOST_STEPS,
    )


def draw(rng, setting, dtype, size=SIZE):
    decades = rng.uniform(0, 2 if dtype == "float32" else 4)
    spectrum = powers(rng, -decades, 0, size)
    if rng.random() < 0.5:
        spectrum = np.where(rng.random(size) < 0.01, spectrum, rng.uniform(0.5, 1, size))
    # All variables have units of their own, or only a few, or none.
    units = powers(rng, -4, 4, size) ** (rng.random(size) < rng.choice([0, 0.01, 1]))
    is_held = (rng.random(size) < 0.4) & (setting != "free")
    target, force = powers(rng, -1, 0.5, size) * ~is_held, rng.random(size) * is_held
    x0 = powers(rng, -1, 0.5, size) * 10 ** sometimes(rng, rng.uniform(-3, 3))
    if rng.random() < 0.2:
        x0 = target + powers(rng, -4, -1, 1) * x0 / x0.max()
    origin = np.zeros(size)
    if setting in ("free", "bounds"):
        origin += sometimes(rng, powers(rng, 0, 2 if dtype == "float32" else 5, 1))
    if setting == "L1":
        force = np.where(is_held, 2 * force - 1, -1)
    if setting == "simplex":
        units = np.full(size, 1 / target.sum())
        x0 *= target.sum() / x0.sum()
    unit = 10 ** rng.uniform(-6, 6)
    placed = {"target": target + origin, "x0": x0 + origin, "lower": origin}
    data = {name: units * a for name, a in placed.items()}
    data |= {"units": units, "spectrum": spectrum, "force": force, "unit": unit}
    data["constant"] = unit * sometimes(rng, 10 ** rng.uniform(-1, 3))
    return {name: np.asarray(a, dtype) for name, a in data.items()}


def judge(solution, rotation, data, shape, setting, rtol):
    eps, x = np.finfo(data["x0"].dtype).eps, np.asarray(solution.x, float)
    data = {name: a.astype(float) for name, a in data.items()}
    weights = data["unit"] / data["units"] * (setting == "L1")
    least = data["constant"] + weights @ abs(data["target"])
    excess = value(x, rotation.astype(float), data, shape, np)
    excess += weights @ (abs(x) - abs(data["target"]))
    sizes = (abs(x) + abs(data["target"])) / data["units"]
    slopes = abs(data["force"]) + (shape == "kinked") + (setting == "simplex")
    rounding = 8 * eps * (least + data["unit"] * (slopes @ sizes + 8 * eps * sizes @ sizes))
    # A value of 0 is met as the side of a row is.
    allowed = SLACK * rtol * (least or min(data["unit"], 1)) + rounding
    status, gap = mp.Status(int(solution.status)), float(solution.gap)
    return Outcome(
        verdict(status, excess > gap + rounding, excess > allowed),
        f"{status.name} in {solution.steps} steps, gap {gap:.3g}, excess {excess:.3g} where "
        f"{allowed:.3g} is allowed",
    )


@dataclasses.dataclass(frozen=True)
class Planted:
    """Every other solve is given a loose ``rtol``. A tenth as many are solved as were asked for."""

    shape: str
    setting: str
    is_named: bool

    def outcomes(self, dtype, count, seed, cache=None):
        rng = np.random.default_rng(seed)
        rotation = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0].astype(dtype)
        for k in range(-(-count // 10)):
            data, rtol = draw(rng, self.setting, dtype), 100 * RTOL[dtype] if k % 2 else None
            solution = solve(self.shape, self.setting, self.is_named, rotation, data, rtol)
            yield judge(solution, rotation, data, self.shape, self.setting, rtol or RTOL[dtype])


KINDS = [*(("quadratic", s) for s in MIRRORS), ("hyperbolic", "free"), ("hyperbolic", "entropy")]
FAMILIES = {
    **{f"large {shape}, {setting}": Planted(shape, setting, False) for shape, setting in KINDS},
    **{
        f"MirrorLBFGS {shape}, {setting}": Planted(shape, setting, True)
        for shape, setting in [*KINDS, ("kinked", "free"), ("kinked", "bounds")]
    },
}
