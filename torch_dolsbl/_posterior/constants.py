"""The constants of the posteriors and of where λ starts. The kernel is compiled with these values.

Variances are for Y at unit power and H with unit columns.
"""

FLOOR_MARGIN = 12.0
"""λ stays above this many roundings of ‖γ‖, times max(2, √(N/M)), which keeps q within about 1%."""
SINGULAR = 1e-10
"""Times M: the share of the mean eigenvalue of HHᴴ below which a direction may be none."""

USUAL_NOISE = 0.1
"""Where λ starts. From 0.01 the estimate collapses in the paper's setting, and stays there."""
WEAK_DIRECTION = 0.03
"""The share of the mean eigenvalue of HHᴴ below which a direction would hide under that start."""
RUNG_RATIO = 10**-0.5
RUNGS_SINGLE = 8
RUNGS_DOUBLE = 14
"""The lower starts that are then tried: steps of 5 dB, as far down as each precision resolves."""
START_HEADROOM = 3.0
START_NATS = 2.0
"""λ starts this factor above the highest rung whose likelihood is within so many nats of the best.
Set on the stated case "ill-conditioned"."""
WHITENESS_MARGIN = 5.0
"""About three standard deviations of L times the measure of whiteness."""

# The survey of an operator.

NORM_PROBES_FIRST = 4
NORM_PROBES = 64
"""Probes that show whether the columns' norms differ, and that then give each within about 10%."""
UNEQUAL_NORMS = 0.15
NORM_SPREADS = 6.0
"""The norms differ once the variance of ‖hₙ‖², over its squared mean, is above the first plus the
second over √N, which is about three standard deviations of its estimate."""
FAINT_COLUMN = 0.02
"""Over √N: a share of the mean energy so low that the first probes find it by chance in one of a
thousand real operators with equal columns."""
COLUMN_ROUNDINGS = 100.0
"""A column counts as zero unless it is this many times its own rounding error. One that is only
rounding measures about 1, and the dense posterior too wants 1% of accuracy. Not tuned."""
OPERATOR_COLUMNS = 8
"""Columns whose overlaps with all others are measured."""
ORTHOGONAL_WITHIN = 1e-3
"""Room for rounding in the test that rows are orthogonal. Not tuned."""

# The posteriors for operators.

PRODUCT_BUDGET = 50000
SOLVE_BUDGET = 10000
"""The most products for each snapshot and probe: of one problem, and of one of its solves. The
dearest problem known to be solved well, a blur at 120 dB, takes 28,000. The second ends a solve
that has stalled."""
GRADIENT_BUDGET = 150000
"""The same for a backward pass, which takes two to three times the products of the forward one."""
SOLVE_TOLERANCE = 0.003
PROBE_TOLERANCE = 0.03
"""The error of a solve for Y and for a probe, in the posterior's standard deviations. With the
second for both, a few of a hundred pairs of like columns are told apart wrongly."""
GRADIENT_TOLERANCE = 1e-5
"""A gradient's solve reduces its residual by this factor, which single precision still reaches."""
BELOW_THE_REST = 0.01
"""λ stays above this share of the largest γ outside the M strongest. Those rows act as noise, so a
λ that is 20 dB below them changes little, and a lower one only slows the solve."""
FIRST_FLOOR = 0.35
FLOOR_DECAY = 0.85
"""λ also stays above this share of the common cavity variance, which falls by the second in each
iteration. That halves the products, and saves the iterations in which a λ too low would recover."""
CAUTIOUS_SOLVES = 12
"""In so many iterations, which decide the support, the probes start from their new prior means.
Without that, three of five problems with overlapping windows end 8 to 19 dB too high."""
PROBED_SENSORS = 4096
OWN_PROBES = 8
MOST_PROBES = 16
"""In real numbers, of which a complex probe has two. One variance for all rows takes the first over
M, which gives it within about 3%. A variance for each row takes the second, or the third."""
UNDERSTATED = 1.5
FAR_UNDERSTATED = 4.0
"""The active rows' variance, over what one cavity variance makes of it, from which those two are
used. Random matrices and k-space stay below 1.2, radial lines reach 2, and a blur 20."""
MOST_UNDERSTATED = 12.0
"""The most that one row counts for there. Otherwise a few wavelets that the edge of cropped coil
maps makes parallel, and that no probe could tell apart, cost a scan 30 times its products."""
LEAST_OPERATOR_NOISE = 1e-13
OPERATOR_ROUNDINGS = 30.0
"""λ stays above the first, and above so many roundings, so that solves end for Y with no noise."""
DIVERGED_POWER = 1e3
"""An iteration has diverged once Y − Hμ has this many times the power of Y. Not tuned."""

# The pooled posterior. These were set on `benchmarks.sweep --scale 5` and `benchmarks.large`.

OWN_ROW = 0.3
"""A row keeps its own γ once its share is this far on the way from the mean share to 1. At 0.5
crowded problems lose 2 dB, and at 0.15 channels take twice as long."""
OWN_SENSOR = 1.15
"""A sensor keeps its own λ from this multiple of the least. At 2, clipped sensors are missed."""
ROWS_TO_A_SENSOR = 4
"""Beside its room for rows, C has room for one sensor to so many of them."""
CAVITY_STEPS = 6
"""Newton's steps towards the typical cavity, which only sorts the rows."""
LEAST_IDLE = 1e-4
"""The share of a trace that is left to the idle rows or sensors whatever the rounding."""
POOLED_FLOOR = 0.01
"""The share of the dense posterior's least λ that this one resolves: C is scaled row by row."""
TIGHT = 1e-5
"""HHᴴ counts as a multiple of I within this share of its norm: room for single precision."""
SPREAD_APART = 1e-10
"""The least gap between eigenvalues that need a gradient, over their mean. In double precision that
leaves the answer and the gradient each right to about six digits."""
UNEVEN = 5.0
"""The kurtosis of a column's hₙᴴhₘ from which idle rows among active ones get their own q, as they
do for any Kronecker product. A random matrix has 2 or 3, and two of them on a diagonal 6."""
SURVEY_COLUMNS = 32
"""Columns of a matrix on which that is measured."""
KEPT_COLUMNS = 2048
KEPT_WIDTH = 8
"""That needs all N² overlaps of a factor, which are kept up to this N, or this N/M."""
TIED = 1e-3
"""Rows whose leverage is within this share of one that is left out are left out too."""
FILLING_STEPS = 60
FILLING_DAMPING = 0.6
"""The most steps that fill in what a mask or covariates leave out, and the share of each that is
taken. A random mask takes 5 to 25. At 0.8 Gaussian factors take hundreds where λ is low."""
TOO_NEAR = 0.5
"""The |hₙᴴhₘ|² from which an active row sends its problem to the dense posterior. A grid that is
twice too fine has 0.41, and a Ricker wavelet 0.65."""
LEAST_POOLED = 128
"""With fewer rows or columns the idle rows' q differ too much, and an exact iteration is cheap."""

# A tall matrix.

MANY_SENSORS = 1024
"""From this M on, the good sensors share one λ. The kernel has no such way, and ends below it."""
HIGH_LEVERAGE = 0.05
"""A sensor that least squares would fit by this share keeps its own, and its exact leverage."""

# The cost model of `_engine/routing/costs.py`, in multiplications. Measured on one core with AVX2.

USUAL_OWN = 0.4
USUAL_ITERATIONS = 14
"""K over M, and the iterations, of a problem that has not been seen."""
MOST_OWN = 2048
"""For a Kronecker product, where nothing else bounds the memory of C."""
FEW_OWN = 256
"""The room of a first attempt in the kernel, whose iterations must be short enough to interrupt."""
PER_CALL = 4e7
PER_EIGENVECTOR = 10.0
"""The millisecond that posing takes in Python, and an eigendecomposition over M³."""
PROBED_PRODUCTS = 1500
PER_ROW = 100
"""The products of one iteration with probes, and the work on a row of X that goes with each."""
