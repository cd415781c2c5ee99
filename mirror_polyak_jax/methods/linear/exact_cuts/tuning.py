"""The thresholds of ``ExactCuts``, fitted on a CPU. They affect its speed and never its gap."""

# The step.
GRACE_STEPS = 3  # Without a halving of the gap, before the gradient rejoins the directions.
SPAN_REDUCTION = 1e-2  # Of the Newton decrement over the span. More is wasted on the next step.
SPAN_ROUNDS = 4  # Newton iterations for that.

# When to build a preconditioner. Its cost is counted in steps.
CHEAP_BUILD = 12  # One that costs no more is built before the first step.
TRIAL = 4  # Gradient steps are judged after this many, and this fraction of a build.
STUCK_STEPS = 4  # Without gain, before an exact one is built whatever it costs.
FRESHNESS = 6  # A fresh one saves about this many steps, so it is renewed that much sooner.
FAIR_CURVATURE = (0.4, 4.0)  # Outside this ratio to the true curvature, it gets a strike.
STRIKES = 6  # After this many, the rough version gives way to the exact one.

# Where no square matrix fits.
FORCING = 0.3  # The most of the residual that conjugate gradients leave.
MOST_CG_ITERATIONS = 500
PLAIN_STEPS = 25  # Wide data takes this many steps with a fixed scaling before it uses them.
LARGE_UNITS = 1e4  # Squared entries this many times the usual show a column in unlike units.
CORRELATED = 20  # Below this ratio of variances, all columns are scaled.
SHARE = 0.01  # Of its curvature, by which a column is scaled.

# Costs, in units of one entry of a dense matrix-vector product.
ELEMENTWISE_COST = 300.0  # Of a step, for each prediction.
FIXED_COST = 2e5  # Of a step, however small the problem.
GATHER_COST = 4  # Of each entry of a sampled row.
CHOLESKY_OVERHEAD = 50  # For each entry, beside the arithmetic.
FLOAT32_SPEEDUP = 3.0  # Of a matrix product.

# Which preconditioner.
FREE_ENTRIES = 2**20  # A matrix may have as many entries as A holds, or this many.
FEWEST_KERNEL_COLUMNS = 128  # Below this the Hessian is as cheap, and better conditioned.

# The rough Hessian. Rows are counted for each column.
SAMPLED_ROWS, SAMPLED_ROWS_COUPLED = 24, 10
FEWEST_SAMPLED_ROWS = 8
WORTH_SAMPLING = 1.5  # All rows are used if there are at most this many times the sample.
ROUGH_QUADRATIC = 6  # An exact Hessian solves a quadratic in one step, so it may cost this many.
