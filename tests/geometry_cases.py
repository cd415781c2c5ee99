"""Every supported pair of map and constraint, and one compiled step that their tests share."""

import jax.numpy as jnp
import numpy as np
from helpers import quick_jit

import mirror_polyak_jax as mp
from mirror_polyak_jax.geometry.product import maps_for
from mirror_polyak_jax.step.projection import project_onto_cut

SHAPE = (2, 3)
SCALE = 2.5
DIAGONAL = np.array([0.5, 1.0, 4.0])
METRIC = np.array([[2.0, 0.75], [0.75, 1.0]])
L1_WEIGHT = np.array([0.5, 0.0, 0.25])


class Hyperbolic(mp.MirrorMap):
    """A user's map on all of space."""

    def h(self, x):
        return jnp.sum(x * jnp.arcsinh(x) - jnp.sqrt(1 + x**2))

    def h_conjugate(self, u):
        return jnp.sum(jnp.cosh(u))


class Relativistic(mp.MirrorMap):
    """A user's map whose conjugate is only defined on ``|u| <= 1``."""

    def h(self, x):
        return jnp.sum(jnp.sqrt(1 + x**2))

    def h_conjugate(self, u):
        return -jnp.sum(jnp.sqrt(1 - u**2))


MAPS = {
    "Euclidean": mp.Euclidean,
    "Diagonal": lambda **options: mp.Quadratic(DIAGONAL, **options),
    "Metric": lambda **options: mp.Quadratic(METRIC, **options),
    "Entropy": mp.Entropy,
    "BinaryEntropy": mp.BinaryEntropy,
    "Burg": mp.Burg,
    "PNorm": lambda **options: mp.PNorm(1.5, **options),
    "Quartic": mp.Quartic,
    "LogDet": mp.LogDet,
    "VonNeumann": mp.VonNeumann,
    "Hyperbolic": Hyperbolic,
    "Relativistic": Relativistic,
}
# Each takes the size of the coordinates that it is to hold.
CONSTRAINTS = {
    "Box": lambda unit: mp.Box(unit * np.array([0.0, 0.25, 0.125]), unit * 0.75),
    "NonNegative": lambda unit: mp.NonNegative(),
    "Simplex": lambda unit: mp.Simplex(2 * unit),
    "Rows": lambda unit: mp.Simplex(unit * np.array([1.0, 3.0]), axis=1),
    "L1Ball": lambda unit: mp.L1Ball(2 * unit),
    "L2Ball": lambda unit: mp.L2Ball(unit),
}
SUPPORTED = {
    "Euclidean": list(CONSTRAINTS),
    "Diagonal": ["Box", "NonNegative"],
    "Entropy": ["Box", "NonNegative", "Simplex", "Rows"],
    "BinaryEntropy": ["Box", "NonNegative"],
    "Burg": ["Box", "NonNegative", "Simplex", "Rows"],
    "VonNeumann": ["Simplex"],
}
# NonNegative is a Box, so one map is enough for it.
CONSTRAINED = [
    f"{name}-{constraint}"
    for name, constraints in SUPPORTED.items()
    for constraint in constraints
    if constraint != "NonNegative" or name == "Euclidean"
]
PENALISED = ["Euclidean--L1", "Euclidean-Box-L1"]
CASES = [*MAPS, *CONSTRAINED, *PENALISED]


class Case:
    """The geometry named ``map-constraint-penalty``, for coordinates of about ``unit``."""

    def __init__(self, name, unit=1.0, weight=1.0):
        self.name, self.set, penalty = [*name.split("-"), "", ""][:3]
        self.unit = unit
        self.constraint = CONSTRAINTS[self.set](unit) if self.set else None
        self.is_matrix = self.name in ("LogDet", "VonNeumann")
        self.shape = (3, 3) if self.is_matrix else SHAPE
        self.weight = weight * L1_WEIGHT if penalty else np.zeros(3)
        self.mirror = MAPS[self.name](scale=SCALE, constraint=self.constraint)
        term = mp.L1(self.weight) if penalty else None
        (self.map,) = maps_for(self.mirror, np.zeros(self.shape), term)

    def direction(self, rng):
        g = rng.standard_normal(self.shape)
        return g + g.T if self.is_matrix else g

    def point(self, rng):
        """A random point in the domain and the constraint."""
        x = self.unit * rng.uniform(0.25, 0.75, self.shape)
        if self.set == "NonNegative":
            x[0] /= 16
        elif self.is_matrix:
            basis = np.linalg.qr(rng.standard_normal(self.shape))[0]
            x = (basis * x[0]) @ basis.T
            x = (x + x.T) / 2
        elif self.name not in ("Entropy", "BinaryEntropy", "Burg") and self.set in ("", "L1Ball"):
            x *= rng.choice([-1, 1], self.shape)
        return self.rescale(x)

    def rescale(self, x):
        if self.set == "Simplex":
            return x * (2 * self.unit / (np.trace(x) if self.is_matrix else x.sum()))
        if self.set == "Rows":
            return x * (self.constraint.total / x.sum(1))[:, None]
        if self.set in ("L1Ball", "L2Ball"):
            norm = np.linalg.norm(x.ravel(), int(self.set[1]))
            return x * (0.95 * self.constraint.radius / norm)
        return x

    def penalty(self, x):
        return np.sum(self.weight * np.abs(x))

    def cut(self, rng, x):
        """A gradient, and a decrease from ``x`` that some feasible point achieves."""
        size = self.weight.max() / L1_WEIGHT.max() or 1.0
        while True:
            g, y = size * self.direction(rng), self.point(rng)
            excess = np.sum(g * (x - y)) + self.penalty(x) - self.penalty(y)
            if excess > 0.2 * size * self.unit:
                return g, excess


@quick_jit
def place(mirror_map, x):
    return mirror_map.place(x)


@quick_jit(static_argnames="sequential")
def step(mirror_map, point, g, excess, sequential):
    return project_onto_cut([mirror_map], [point], [g], excess, sequential=sequential)
