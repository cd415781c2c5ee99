"""What the points seen prove about the optimal value. Every gap comes from this folder."""

from typing import Any

from mirror_polyak_jax.certificates.base import Certificate
from mirror_polyak_jax.certificates.box_dual import BoxDualGap
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.cuts import CutBound
from mirror_polyak_jax.certificates.exploitability import Exploitability
from mirror_polyak_jax.certificates.fenchel import LiftedFenchelGap, PairGap, ResidualGap
from mirror_polyak_jax.certificates.gram import GramGap
from mirror_polyak_jax.certificates.known_value import KnownValue
from mirror_polyak_jax.certificates.lagrangian import LagrangianBound
from mirror_polyak_jax.certificates.weak_duality import WeakDuality
from mirror_polyak_jax.problems.base import AbstractProblem

_KINDS: tuple[type[Certificate], ...] = (
    LagrangianBound,
    GramGap,
    BoxDualGap,
    ResidualGap,
    PairGap,
    LiftedFenchelGap,
    Exploitability,
    WeakDuality,
    CutBound,
    KnownValue,
)


def certificate_for(problem: AbstractProblem, options: Any = None) -> Certificate:
    """Without a solve's ``options``, it has the default tolerances."""
    kind = next(kind for kind in _KINDS if kind.applies_to(problem))
    return kind(problem, Contract(options, problem.dtype))
