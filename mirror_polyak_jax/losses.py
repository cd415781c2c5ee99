"""Losses for ``mp.fenchel``."""

from mirror_polyak_jax.problems.linear.losses.base import Loss
from mirror_polyak_jax.problems.linear.losses.classification import (
    Logistic,
    Multinomial,
    SquaredHinge,
)
from mirror_polyak_jax.problems.linear.losses.regression import Huber, Poisson, Squared

__all__ = ["Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Squared", "SquaredHinge"]
