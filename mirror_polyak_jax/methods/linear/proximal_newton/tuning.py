"""The thresholds of ``ProximalNewton``, fitted on a CPU. They affect its speed, never its gap."""

# Which columns.
FEW_COLUMNS = 32  # Up to this many, the Hessian is formed.
# And for tall data, if it costs this few products with A. A squared loss needs it only once.
GRAM_EACH_STEP, GRAM_ONCE = 32, 1000
GRAM_COLUMNS = 500  # But for no more columns than this.
ALL_UNKNOWNS_COUPLED = 300  # And for several outputs, where it is formed from products.
STAND_IN = 2**17  # A path is found on a square stand-in if that has this many entries fewer.

# The quadratic model.
FORCING = 0.3  # The most of the violation that may be left.
PATIENCE = 4  # Idle steps that end a solve. Each solves its model nearly to rounding.
MARGIN = 0.2  # The last step aims at this share of the tolerance.
SWEEPS = 5  # Of coordinate descent, before each Newton step on the signs.
MOST_ROUNDS, MOST_CG_ROUNDS = 40, 4  # Of both, with the Hessian formed and without.
SETTLED = 0.003  # The signs have settled if at most this share of them changes.
CG_FORCING, FEW_CG_ITERATIONS = 0.1, 20  # Until then.
MOST_CG_ITERATIONS = 400
SHIFTS = (1e-6, 1e-2)  # The range of the relative shift that makes a singular face regular.
SHIFT_GROWTH = 100
SHORT_STEP = 0.02  # A step cut to less than this shows that the face is singular.

# Where a loss has no curvature.
LEAST_DAMPING = 1e-3  # The share of its secant that is added far from the optimum.
DAMPING_GROWTH = 10  # After a short step.
