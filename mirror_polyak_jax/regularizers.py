"""Regularisers for ``mp.fenchel``."""

from mirror_polyak_jax.problems.linear.penalties.base import Regularizer
from mirror_polyak_jax.problems.linear.penalties.elastic_net import L2, ElasticNet

__all__ = ["L2", "ElasticNet", "Regularizer"]
