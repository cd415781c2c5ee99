"""Convex optimisation in JAX with no step size to tune and a certified answer."""

from mirror_polyak_jax import losses, regularizers
from mirror_polyak_jax.data.matrix_free import LinearOperator
from mirror_polyak_jax.geometry.base import MirrorMap
from mirror_polyak_jax.geometry.binary_entropy import BinaryEntropy
from mirror_polyak_jax.geometry.burg import Burg
from mirror_polyak_jax.geometry.entropy import Entropy
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.matrix import LogDet, VonNeumann
from mirror_polyak_jax.geometry.norms import PNorm, Quartic
from mirror_polyak_jax.geometry.penalty import L1
from mirror_polyak_jax.geometry.product import divergence
from mirror_polyak_jax.geometry.quadratic import Quadratic
from mirror_polyak_jax.geometry.sets.balls import L1Ball, L2Ball
from mirror_polyak_jax.geometry.sets.box import Box, NonNegative
from mirror_polyak_jax.geometry.sets.simplex import Simplex
from mirror_polyak_jax.methods.barrier.method import Barrier
from mirror_polyak_jax.methods.baselines.level import Level
from mirror_polyak_jax.methods.baselines.norm_polyak import NormPolyak
from mirror_polyak_jax.methods.baselines.twin_polyak import TwinPolyak
from mirror_polyak_jax.methods.bundle.method import Bundle
from mirror_polyak_jax.methods.linear.exact_cuts.method import ExactCuts
from mirror_polyak_jax.methods.mirror_polyak import MirrorPolyak
from mirror_polyak_jax.methods.quasi_newton.method import MirrorLBFGS
from mirror_polyak_jax.plotting import plot_history
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.constrained.constraint import Constraint
from mirror_polyak_jax.problems.constrained.quadratic import quadratic_program
from mirror_polyak_jax.problems.game import matrix_game
from mirror_polyak_jax.problems.lifted import lift
from mirror_polyak_jax.problems.linear.fenchel import fenchel
from mirror_polyak_jax.problems.linear.named import (
    elastic_net,
    hinge,
    huber,
    lasso,
    logistic,
    multinomial,
    poisson,
    quantile,
    ridge,
    squared_hinge,
)
from mirror_polyak_jax.solution import History, Solution
from mirror_polyak_jax.solvers.analysis import analyze
from mirror_polyak_jax.solvers.entry import minimize, solve
from mirror_polyak_jax.solvers.path import solve_path
from mirror_polyak_jax.status import ConvergenceWarning, Status
from mirror_polyak_jax.stochastic import (
    StochasticMirrorPolyakState,
    averaged_params,
    stochastic_mirror_polyak,
)
from mirror_polyak_jax.transform import MirrorPolyakState, mirror_polyak

__all__ = [
    "L1",
    "Barrier",
    "BinaryEntropy",
    "Box",
    "Bundle",
    "Burg",
    "Constraint",
    "ConvergenceWarning",
    "Entropy",
    "Euclidean",
    "ExactCuts",
    "History",
    "L1Ball",
    "L2Ball",
    "Level",
    "LinearOperator",
    "LogDet",
    "MirrorLBFGS",
    "MirrorMap",
    "MirrorPolyak",
    "MirrorPolyakState",
    "NonNegative",
    "NormPolyak",
    "PNorm",
    "Problem",
    "Quadratic",
    "Quartic",
    "Simplex",
    "Solution",
    "Status",
    "StochasticMirrorPolyakState",
    "TwinPolyak",
    "VonNeumann",
    "analyze",
    "averaged_params",
    "divergence",
    "elastic_net",
    "fenchel",
    "hinge",
    "huber",
    "lasso",
    "lift",
    "logistic",
    "losses",
    "matrix_game",
    "minimize",
    "mirror_polyak",
    "multinomial",
    "plot_history",
    "poisson",
    "quadratic_program",
    "quantile",
    "regularizers",
    "ridge",
    "solve",
    "solve_path",
    "squared_hinge",
    "stochastic_mirror_polyak",
]
