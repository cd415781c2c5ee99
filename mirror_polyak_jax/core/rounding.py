"""Allowances for rounding that several layers share, in units of the dtype's epsilon.

A power of ``eps`` is a share of the digits. ``eps^(1/2)`` is where an error of first order meets a
rounding that is divided by it, as in a finite difference or a regularised solve. It is also the
accuracy of a minimiser whose value is right to rounding. ``eps^(1/4)`` is half of those digits.
"""

from typing import Any

import jax.numpy as jnp

# One operation on rounded operands.
OPERATION = 2
# A short formula, or an inner product measured against the sum of its terms' sizes.
FORMULA = 4
# A sum of formulas, such as an objective.
SUM = 8
# A quantity this far above its rounding error has digits that can be relied on.
SIGNIFICANT = 64
# Not in those units: data is often stored in float32, so rows that should agree differ by this.
STORED = 1e-7


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def reproducibility(x: Any) -> float:
    """The relative difference up to which two programs count as computing the same number."""
    return epsilon(x) ** (2 / 3)


def smallest_positive(dtype: Any) -> float:
    """The floor under positive coordinates: far enough above underflow to divide by."""
    return float(jnp.finfo(dtype).tiny) ** 0.85
