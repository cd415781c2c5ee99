"""What the driver needs from a certificate."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import add_up, all_of, divide, largest_entry
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.problems.base import AbstractProblem, Answer
from mirror_polyak_jax.status import RUNNING, Status


class Score(NamedTuple):
    """How good a point is.

    Attributes:
        value: The primal objective.
        gap: An upper bound on ``value - f*``.
        noise: The rounding error of ``value``.
        excess: The height above the known optimal value, as computed: it may be negative.
        excess_noise: The rounding error of ``excess``.
        resolution: By how much rounding the point can change the objective.
        violation: With constraints, 0 if they hold, or else the largest miss over its allowance.
        scale: With constraints, the one of ``Certificate.scale``.
        is_tight: With constraints, whether they hold closely enough to stop early.
        lost: The part of the gap that is due to rounding in the slopes, or inside the function.
    """

    value: Array
    gap: Array
    noise: Array
    excess: Array
    excess_noise: Array
    resolution: Array
    violation: Any = None
    scale: Any = None
    is_tight: Any = None
    lost: Any = None

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & ~jnp.isnan(self.gap)


class Iterate(NamedTuple):
    """Points with their score, and whichever by-products of scoring them a method may use.

    Attributes:
        gradients: That of the lifted objective in each leaf, for the paper's step.
        pulled: ``A'y`` of a linear model.
        tangent: The ``Tangent`` of a function with no known optimal value.
        ledger: The cuts that the certificate keeps. A method may read them, but not change them.
    """

    points: Any
    score: Score
    gradients: Any = None
    pulled: Any = None
    tangent: Any = None
    ledger: Any = None


class Record(NamedTuple):
    """A primal point or a witness, with the score of the iterate that it came from."""

    variables: Any
    score: Score


class Certificate(abc.ABC):
    """Scores the points that a method proposes.

    Points split into a *primal* part, which has the value, and a *witness*, which proves the
    bound. The best of each may come from different steps.

    Attributes:
        is_on_trust: Whether the bound is the user's, so that the gap may never reach 0.
        typical_value: The size of the objective without its outliers, if that is known.
        leeway: For ``Contract.allowance``.
    """

    leeway = 0
    is_on_trust: bool = False
    typical_value: Any = jnp.inf

    def __init__(self, problem: AbstractProblem, contract: Contract) -> None:
        self.problem, self.contract = problem, contract

    @abc.abstractmethod
    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        """Scores a proposal, given the last iterate's ``ledger``.

        Under vmap, ``active`` is false for lanes that have finished.
        """

    @abc.abstractmethod
    def split(self, points: Any) -> tuple[Any, Any]:
        """The primal part and the witness."""

    @abc.abstractmethod
    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        """The score of a feasible pair, from nothing but the pair and the problem."""

    def conclude(
        self, best: Record, bound: Record, first: Record, ledger: Any
    ) -> tuple[Answer, Score]:
        """What a solve returns."""
        return self.certify(best.variables, bound.variables)

    def rounding(self, score: Score, change: Array) -> Array:
        """How much of its gap rounding can explain, from the terms at the scored point alone."""
        own = rounding.SUM * (score.resolution + score.excess_noise)
        return own if score.lost is None else own + score.lost

    def size(self, score: Score, change: Array) -> Array:
        """What ``rtol`` is relative to without an ``atol``: the value, unless it is often 0."""
        return jnp.abs(score.value)

    def admits(self, primal: Any, witness: Any) -> Any:
        """Whether the pair is feasible. No gap is reported for one that is not."""
        leaves = jax.tree.leaves((primal, witness))
        return all_of(m.admits(x) for m, x in zip(self.problem.maps, leaves, strict=True))

    @property
    def expects_proof(self) -> Any:
        """False on an unbounded set, where a solve may have to end as ``STATIONARY``."""
        return True

    @property
    def status_of_proof(self) -> Any:
        """Programs test for ``STATIONARY`` on an unbounded set, so a proof keeps that code."""
        return jnp.where(self.expects_proof, Status.SUCCESS, Status.STATIONARY)

    def trusted(self, estimate: Array, score: Score) -> Array:
        """A method's estimate of this point's gap, or infinity if that must not end the solve."""
        return jnp.where(self.expects_proof, jnp.inf, estimate)

    def is_convex(self) -> Any:
        """False if the data alone show that the problem is not."""
        return True

    def verdict(self, old: Iterate, new: Iterate, bound: Score, spread: Array) -> Any:
        """The status with which two iterates and the bound end the solve, or ``RUNNING``."""
        return RUNNING

    def seal(self, stored: Any) -> Array | None:
        """A fingerprint of the problem and a stored run, if ``certify`` cannot prove its bound."""
        return None

    def rescored(self, best: Record, fresh: Score) -> Record:
        """A stored best point, with whatever ``conclude`` would take on trust replaced."""
        return best

    def project(self, primal: Any, witness: Any) -> tuple[Any, Any]:
        """The nearest feasible pair, for one that was stored."""
        return self.split(self.problem.points(Answer(primal, witness)))

    def scale(self, iterate: Iterate) -> Array | None:
        """By how much the objective changes if ``x`` changes by its own size, if that is known."""
        return None

    def distance(self, iterate: Iterate) -> Array:
        """How far a minimiser seems to be, from one iterate alone. By default, no telling."""
        return jnp.full_like(iterate.score.gap, jnp.inf)

    @property
    def nan_means_bad_data(self) -> bool:
        """Whether nothing but NaN or infinity in the data can make the first score NaN."""
        return False


def are_tied(score: Score, best: Score) -> Array:
    rise = score.value - best.value
    # A value below the other's bound shows that the function rounds more than its size suggests.
    impossible = (rise > score.gap) & (rise <= rounding.reproducibility(rise) * jnp.abs(best.value))
    return (jnp.abs(rise) <= score.noise + best.noise) | impossible


def gap_between(bound: Score, best: Score) -> Array:
    """The gap of ``best`` by the witness that ``bound`` was scored with."""
    noise = bound.noise + best.noise
    moved = jnp.abs(bound.gap + (best.value - bound.value)) + 2 * noise
    return jnp.where(are_tied(bound, best), bound.gap, moved)


def polyak_distance(maps: Sequence[Geometry], iterate: Iterate) -> Array:
    """The largest entry of Polyak's step. Against a constraint the gradient would mislead."""
    unconstrained = all(m.constraint is None for m in maps)
    gap, size = iterate.score.gap, largest_entry(iterate.gradients)
    squares = add_up((jnp.sum(divide(g, size) ** 2) for g in iterate.gradients), gap.dtype)
    return jnp.where(unconstrained, divide(gap, size * squares, jnp.inf), jnp.inf)


def resolution(points: Sequence[Any], grads: Sequence[Array], dtype: Any) -> Array:
    total = add_up((jnp.sum(jnp.abs(g * p.x)) for p, g in zip(points, grads, strict=True)), dtype)
    return jnp.where(jnp.isfinite(total), rounding.FORMULA * rounding.epsilon(total) * total, 0)
