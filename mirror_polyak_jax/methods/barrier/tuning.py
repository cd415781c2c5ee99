"""The thresholds of ``Barrier``. They affect its speed and never its gap."""

# The start.
PUSH = 0.1  # The share of the way to the middle of the set that it is moved.
RETREAT = 0.01  # The factor on that, each time the objective is not finite there.
DRIFT = 100  # An entry that the objective ignores goes to this many times the start's size.

# The barrier weight.
FIRST_CENTERING = 0.3  # The factor by which it falls, in the first step.
LEAST_CENTERING = 0.02  # And after a full step.
BELOW_GAP = 0.01  # It stays above this share of the gap, for each inequality.

# The step.
TO_BOUNDARY = 0.995  # The share of the way to a bound that it may go.
SUFFICIENT_DECREASE = 1e-4  # Armijo's constant.
SHRINK = (0.05, 0.6)  # The range of factors on a rejected length.
FIRST_RADIUS = 10  # Without curvature or bounds, the first step is this many times the size of x.
RELAXATION = 8  # After a full step, the damping falls by this factor.
OVERSHOOT = 0.3  # A step that is cut to less than this share makes no progress.
GAIN = 1e-3  # A full step makes progress if it lowers the value by this share of the gap.
SNAP = 1e-2  # A relative slack this far below its relative multiplier counts as 0.

# The Newton system.
ALWAYS_DENSE = 48  # Up to this many unknowns the Hessian is always formed.
MOST_DENSE = 1024  # Up to this many it is formed once conjugate gradients prove slow.
DENSE_COST = 0.25  # Of forming it, in products for each unknown.
FORCING = 0.04  # The relative residual that conjugate gradients leave.
STIFF = 1e3  # An entry is stiff where the barrier is this many times as curved as the objective.
SLOW_ITERATIONS = 50  # Beyond MOST_DENSE, after this many the Hessian's diagonal is estimated.
MOST_ITERATIONS = 2000

# Giving up.
IDLE_TRIALS = 8  # Without progress, once the gap is as small as rounding could make it.
KINK_TRIALS, MOST_KINK_TRIALS = 10, 200  # Otherwise, beside half a trial for each unknown.
LONG_STEP = 0.03  # Of the size of x. Across a shorter one, a kink would pass for curvature.
STIFFER = 1e3  # The Hessian is believed up to this many times what long steps have shown.
RESTART = 0.01  # The push of a new start, once Newton's method is stuck.
