"""How a solve or a step ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve (``Solution.status``) or of one update (``state.status``).

    The codes are stored in checkpoints, so they never change.

    >>> mp.Status(1)
    <Status.MAX_STEPS: 1>
    """

    SUCCESS = 0
    MAX_STEPS = 1
    PRECISION_LIMIT = 2
    NON_FINITE = 3
    F_MIN_TOO_HIGH = 4
    F_MIN_UNREACHABLE = 5
    ZERO_GRADIENT = 6
    INVALID_INPUT = 7
    STATIONARY = 8
    NOT_CONVEX = 9
    INFEASIBLE = 10

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


# Not an outcome, and never in a Solution: what a method or the driver says of a solve that goes on.
RUNNING = -1


class ConvergenceWarning(UserWarning):
    """Issued when a solve outside ``jax.jit`` ends without ``success``, unless ``STATIONARY``."""


_MESSAGES = {
    Status.SUCCESS: "The gap is within the tolerance.",
    Status.MAX_STEPS: (
        "max_steps was reached. Try a larger max_steps (resume=solution.state goes on from here), "
        "a looser rtol or rescaled data. If you gave f_min, check that it is not below the true "
        "minimum. Level and TwinPolyak have no gap without f_min, so they cannot stop sooner: "
        "leave out method, and minimize finds a bound or stops by itself."
    ),
    Status.PRECISION_LIMIT: (
        "Floating-point precision ran out before the gap met the tolerance. Try float64 "
        "(jax.config.update('jax_enable_x64', True)), rescaled data or a looser rtol."
    ),
    Status.NON_FINITE: (
        "The objective or its gradient became NaN or infinite. Try a mirror map whose domain is "
        "that of the objective, and check that f_min is not too low. If x is huge, the objective "
        "may have no minimum."
    ),
    Status.F_MIN_TOO_HIGH: (
        "A value below f_min was seen, so f_min is not the minimum. Try a lower f_min, or "
        "none if it is unknown. "
        "For a lifted problem, the gap went negative: check q, or your conjugate."
    ),
    Status.F_MIN_UNREACHABLE: (
        "The gradient proves that no feasible point of a convex objective reaches f_min. Try a "
        "higher f_min, or none if it is unknown."
    ),
    Status.ZERO_GRADIENT: (
        "The gradient is zero at a value above f_min. If the objective is convex this point is "
        "optimal: try its value as f_min. Otherwise try another start."
    ),
    Status.INVALID_INPUT: (
        "A traced input is invalid: NaN or infinity in the data, a bad lam, label or weight, a "
        "start outside the domain, or one triangle of P where the whole matrix is needed. "
        "Try the call outside jit and vmap to get the exact error. "
        "With resume=, the state came from a problem with other data: use warm_start instead."
    ),
    Status.STATIONARY: (
        "x has settled on an unbounded set. It is proved optimal only if success is true. "
        "Otherwise, for a certificate, add a Box or a ball, or pass strong_convexity."
    ),
    Status.NOT_CONVEX: (
        "A value lay below a tangent, so no bound holds. Check that the objective is convex, that "
        "its gradient is right, and that strong_convexity is not too large. A constraint must be "
        "convex for an upper side, concave for a lower side, and affine for both. mp.analyze "
        "shows the operation and the line at which the rules of convexity stop."
    ),
    Status.INFEASIBLE: (
        "No point satisfies all the constraints. The rows that conflict are those whose "
        "multipliers are not 0. Try loosening one of them."
    ),
}
