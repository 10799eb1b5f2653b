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
"""Columns are scaled one by one once the variance of ‖hₙ‖², over its squared mean, is above the
first plus the second over √N, which is about three standard deviations of its estimate."""
FAINT_COLUMN = 0.02
"""Over √N: a share of the mean energy so low that the first probes find it by chance in one of a
thousand real operators with equal columns. It has all norms measured."""
COLUMN_ROUNDINGS = 100.0
"""A column counts as zero unless it is this many times its own rounding error. One that is only
rounding measures about 1, and the dense posterior too wants 1% of accuracy. Not tuned."""
MANY_SENSORS = 50.0
NEAR_COLUMN = 0.1
"""A column mixes only if it is spread over so many sensors, and if no |hₙᴴhₘ|² reaches the second.
A random filter's have 80 and 0.05 at M = 256, and a blur's 7 and 0.6."""
NEAREST_SHARE = 0.1
FAR_OVERLAP = 0.1
"""The second is the share of its overlaps that must also lie outside the nearest tenth of all
columns. Random k-space leaves 0.4 there at every size, a sparse matrix 0.03, and whole lines of
k-space nothing: where H acts on parts of X apart, each has its own variance."""
SURVEY_ROUND = 4
SURVEY_COLUMNS = 32
VOTE_AGAINST = 2
VOTE_LEAD = 8
"""Columns vote in rounds until one side has that lead, and one that does not mix counts twice. So
the rows share a variance if about two thirds mix. Sharing lost nothing on Gaussian matrices with
30% of spikes, blurred or coherent columns; at the edge of cropped coil maps 10% do not mix."""
ORTHOGONAL_WITHIN = 1e-3
"""Room for rounding in the tests that rows or columns are orthogonal. Not tuned."""

# The posteriors for operators.

PRODUCT_BUDGET = 50000
SOLVE_BUDGET = 10000
"""The most products for each snapshot and probe: of one problem, and of one of its solves. The
dearest problem known to be solved well, a blur at 120 dB, takes 28,000. The second ends a solve
that has stalled."""
GRADIENT_BUDGET = 150000
"""The same for a backward pass, which takes two to three times the products of the forward one."""
SOLVE_TOLERANCE = 0.1
"""A bound on a solve's error in HX, over the noise. It adds at most 1% to the residual's energy."""
GRADIENT_TOLERANCE = 1e-5
"""A gradient's solve reduces its residual by this factor, which single precision still reaches."""
BELOW_THE_REST = 0.01
"""λ stays above this share of the largest γ outside the M strongest. Those rows act as noise, so a
λ that is 20 dB below them changes little, and a lower one only slows the solve."""
LEAST_PROBES = 16
MOST_PROBES = 64
PROBED_ROWS = 262144
"""Where each row needs its own variance, there are this many probes over N, within those bounds.
16 real ones give a variance within about 50%, and 64 within 25%."""
POOLED_SENSORS = 16384
"""Where all rows share one variance, there are this many probes over M, which gives it within
about 2%."""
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
KEPT_COLUMNS = 2048
KEPT_WIDTH = 8
"""That needs all N² overlaps of a factor, which are kept up to this N, or this N/M."""
TIED = 1e-3
"""Rows whose leverage is within this share of one that is left out are left out too."""
TOO_NEAR = 0.5
"""The |hₙᴴhₘ|² from which an active row sends its problem to the dense posterior. A grid that is
twice too fine has 0.41, and a Ricker wavelet 0.65."""
LEAST_POOLED = 128
"""With fewer rows or columns the idle rows' q differ too much, and an exact iteration is cheap."""

# The cost model of `_engine/routing/costs.py`, in multiplications. Measured on one core with AVX2.

USUAL_OWN = 0.4
USUAL_ITERATIONS = 14
"""K over M, and the iterations, of a problem that has not been seen."""
MOST_OWN = 2048
"""For a Kronecker product, where nothing else bounds the memory of C."""
PER_CALL = 4e7
PER_EIGENVECTOR = 10.0
"""The millisecond that posing takes in Python, and an eigendecomposition over M³."""
PROBED_PRODUCTS = 1500
PER_ROW = 100
"""The products of one iteration with probes, and the work on a row of X that goes with each."""
