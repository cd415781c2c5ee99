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
from mirror_polyak_jax.certificates.minorant import MinorantBound
from mirror_polyak_jax.certificates.weak_duality import WeakDuality
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.game import MatrixGame
from mirror_polyak_jax.problems.lifted import Lifted
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.least_squares import LeastSquares
from mirror_polyak_jax.problems.linear.lifting import LiftedModel
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed

_FOR_PROBLEM: dict[type, type[Certificate]] = {
    Epigraph: MinorantBound,
    Constrained: LagrangianBound,
    Probed: CutBound,
    Objective: KnownValue,
    LeastSquares: GramGap,
    KinkedModel: BoxDualGap,
    LinearModel: ResidualGap,
    LiftedModel: LiftedFenchelGap,
    MatrixGame: Exploitability,
    Lifted: WeakDuality,
}


def certificate_for(problem: AbstractProblem, options: Any = None) -> Certificate:
    """Without a solve's ``options``, it has the default tolerances."""
    kind = next(_FOR_PROBLEM[base] for base in type(problem).__mro__ if base in _FOR_PROBLEM)
    if type(problem) is LinearModel and not problem.penalty.is_elastic_net:
        kind = PairGap
    return kind(problem, Contract(options, problem.dtype))
