"""The constants of ``BayesDoLSBL``. The kernel is compiled with these values.

Unless one says otherwise, it was set on the twelve stated cases, the recordings and the other
packages' demos of ``benchmarks.cases``. Variances are for Y at unit power and unit columns in H.
"""

# The prior on the variances: see levels.py.

LEVELS = 12
"""Zero and eleven more. Twelve vectors are what the registers of AVX2 hold."""
LOWEST_LEVEL = 0.3
"""Over the typical cavity variance. A lower level could not be told from zero."""
LEAST_SPAN = 8.0
"""In nats, from that level to the highest."""
TOP_PER_ROW = 2.0
TOP_PER_CAVITY = 3.0
"""The highest level, from the strongest row's energy and the typical cavity variance."""
FIRST_DENSITY = 0.6
"""Active rows for each measurement, before anything is learned. Images start at twice that."""
LEVEL_DECAY = 3.2
"""How fast a move grows unlikely with each level that it crosses."""
BLOCK_ENDS = 0.35
"""The chance that a block ends, before anything is learned."""
PRIOR_COUNT = 2.0
"""The first transitions count as this many rows seen at each level."""
NEVER = 1e-7
"""Added to each transition, and squared to each likelihood, so that no message vanishes."""
TO_NOISE = 1.5
"""Times the noise's share of Y's power: the share of the rows too weak to see that count as idle.
Set on channels at 0 dB, whose noise such rows would otherwise take up."""
FEW_STARTS = 2.0
"""Idle rows count more by the sampler's ``IDLE_STAYS``, but by half of that where so few blocks
start. Below one expected row, EP lets all rows share the signal, and calls it noise."""
VISIBLE_BASE = 0.5
VISIBLE_PER_NUMBER = 0.1
"""How well a row's numbers tell a level from zero. Set for the calibration of ``p_active``."""
SEGMENT = 16
"""Rows that a pass walks one after another. It changes the speed, and no fixed point."""
LEARN_FROM = 2
"""The first iteration that learns the transitions and the correlation."""
WARM_UP = LEARN_FROM + 4
"""Iterations before the stopping test may end a problem."""

# The prior on the amplitudes: see amplitudes.py.

COHERENT = 0.15
"""The mean |hₙᴴhₙ₊₁|² above which neighbours' shared errors would pass for correlation. Learning
it there all the same cost up to 2.3 dB."""
MOST_CORRELATION = 0.97
SIGNIFICANT = 4.0
"""The squared z-score at which half of a correlation is believed."""

# A non-negative X: see amplitudes.py and gibbs.py. Set on the relaxation spectra, the minerals and
# `benchmarks.known`'s kinds, but for those that it holds out.

POSITIVE = 0.92
"""The mean of an amplitude of unit power. One in a hundred is then below zero."""
POSITIVE_IN_EACH = 0.8
"""The same in the sampler, where several snapshots differ: that of a half-normal law."""
POSITIVE_BLOCK_ENDS = 0.05
"""In place of ``BLOCK_ENDS``. With shorter blocks, a smooth spectrum breaks up."""
UNRESOLVED = 0.25
UNRESOLVED_SAMPLED = 0.3
"""From these predicted errors of EP and of the sampler, over the energy of x, EP's answer stays."""
SPOILED = 0.25
PROJECTION_STEPS = 5000
"""Keeping x above zero may change Hx by this share of the noise. It takes at most so many steps."""
BELOW_ZERO = 25.0
BELOW_ZERO_SHARE = 1e-3
"""Negative entries are reported if their squares are that many times their variances, and hold
this share of the energy of x."""

# Sites and cavities: see sites.py.

SUREST = 0.995
"""A row's variance stays below this share of its cavity's, so that γ stays positive."""
WIDEST = 2.0
"""γ stays below this many times the row's energy."""
LEAST_LEFT = 1e-4
"""The least 1 − γq that is trusted."""
SCALE_COUNT = 2.0
"""Rows' worth of belief that the cavities' variance is right as it is."""

# A slow start on a Kronecker product: see caution.py. Set on `benchmarks.operators --kronecker`.

WAKING = 32
CAUTION = 4.0
CAUTION_DECAY = 0.7
"""The idle row of that rank, or of half the active rows' count, shows the tail. The variance is
the second times what it suggests, which falls by the third in each iteration."""
CAUTIOUS_FLOOR = 0.5
CAUTIOUS_FLOOR_DECAY = 0.85
"""λ stays above this share of a sensor's predicted error, which falls in the same way."""
TRUSTED_SENSORS = 4
"""Iterations in which no sensor can be bad. Until then the residual is that of a few strong rows,
whose peaks would pass for hundreds of bad sensors."""

# Snapshots: see snapshots.py.

LEAST_FITTED = 0.01
"""The least share of the M dimensions that the rows are taken to fit."""
BULK = 16
"""With this many directions, the weak ones show the noise. Fewer may as well be weak signal."""
CHANCE_SPREAD = 2.0
"""The spread of the powers, over that of independent snapshots, at which half is believed."""
FAINT = 0.2
"""The signal, over the noise, at which a direction counts half."""
CLEAR_OF_NOISE = 100.0
"""The strongest direction over the noise's edge, at which half is believed that the weak directions
hold only noise, if most are weak. From 30 to 1,000 it makes no difference."""

# The noise: see noise.py.

WIDE = 8.0
PER_WIDTH = 0.25
WIDEST_START = 40.0
"""Beyond that N/M, each further one raises λ's start by this share, up to so many times. Set on
regressions with N/M up to 170, which from the usual start lose up to 3 dB."""
NOISE_RESERVE = 4.0
"""Real numbers' worth of belief that there is noise. Without it a few rows can fit all of it."""
BAD_LOG_ODDS = -6.0
"""Of a bad sensor with the level that fits best."""
ALONE = 0.6
ALONE_IN_A_BASIS = 0.49
"""A sensor that holds this much of a column cannot be found bad: that row would look the same. For
M ≥ N the bound takes in the finest Haar wavelets, whose two sensors hold a half each. For M < N
that would shield the strong sensors of an uneven array, and lose three times as many answers."""

# The error of H: see noise.py. Set on `benchmarks.inexact` and `benchmarks.mixed`.

EDGE_HEADROOM = 2.0
"""The factor by which chance may raise λ above what the weak directions show, and κ above what the
strongest one shows."""
LARGEST_KAPPA = 0.03
"""An error of 17%. Without a bound, a jammer or the whole signal passes for an error of H."""
USUAL_KAPPA = 0.003
"""An error of 5%. A larger one calls a given noise into question, unless Y bears that noise out."""
MOST_OF_GAINS = 0.9
GAINS_PACE = 4.0
"""The largest share of κ in the gains, or outside them, and the power in the update of its odds."""

# Damping and stopping: see damping.py and answer.py.

SHORTEST_STEP = 0.2
LONGEST_STEP = 0.8
"""The share of the way to the tilted moments that an iteration goes. A first step of 1 would save
3% of the time, and lose 1 dB more where a quarter of the sensors are jammed."""
USUAL_STEP = 0.6
"""A first run on a matrix starts with the longest, and any other with this. ``tol`` is stated for
it, and below it all that is learned moves more slowly."""
ADAPT_FROM = 4
ADAPT_RATE = 0.4
"""From this iteration on, the step's logarithm moves by this times the cosine of x's turn."""
AVERAGE_FROM = 20
LEAST_AVERAGED = 12
"""Where the running mean starts, and the fewest iterates whose mean may be the answer."""
LARGEST_ERROR = 0.03
"""Over the energy of x: the widest error bar that the running mean is held to. Set on the sweep."""
ERROR_WEIGHT = 0.25
"""In the stopping test, of a change in the logarithm of the predicted error."""

# When an answer gets a second look: see diagnostics.py. From here on, constants were set on the
# fifty kinds of `benchmarks.kinds` and on `benchmarks.fields`. A test that fires in vain costs a
# run, and no accuracy.

SUSPECT_SENSOR = 3.0
"""A sensor with this many times the noise of the quietest counts as bad."""
FEW_BAD = 0.02
"""On the pooled posterior, a share of bad sensors below this gets no second look. Among hundreds of
good sensors one usually seems bad."""
UNEVEN_SENSORS = 0.3
"""The spread of the energies of H's rows, over their mean, from which bad sensors need the dense
posterior. With gains that span 40 dB the pooled one loses most such problems."""
HANDFUL = 4.0
FEW_NUMBERS = 30.0
SOME_NUMBERS = 50.0
"""With fewer real numbers left to the noise its level is open: always, if the answer is poor, and
if the problem is crowded."""
POOR_ERROR = 0.05
"""The predicted squared error of a poor answer, over the energy of x."""
CROWDED = 0.3
"""A crowded problem leaves less than this share of its M dimensions to the noise."""
AT_FLOOR = 0.5
NEAR_FLOOR = 0.01
"""The least λ that the dtype resolves, over the wanted one, from which rounding shapes the answer,
and from which it can mislead the sampler."""
MISFIT = 4.0
"""The factor between the residual and a given noise that calls it into question."""
MEAN_STANDS_OUT = 6.0
"""Y's energy along the constant, over what is usual, from which an intercept is tried."""
INFLATED = 3.5
"""The variance inflation from which columns are nearly parallel. Gaussian ones of the paper's size
stay below it."""

# The evidence: see evidence.py.

NATS_PER_SENSOR = 2.0
"""What a bad sensor pays for its own variance."""
MOST_NUMBERS = 20
MOST_GAIN = 2.0
"""The most real numbers that a row counts for, and the most nats that it gains from the shared
prior. Both bound the harm where the rows' cavities are far from independent."""

# The second look: see review/.

EVIDENCE_TEMPERATURE = 8.0
"""Nats are divided by this for the odds of a losing answer, since the evidence is rough."""
REFUTED_NATS = 15.0
"""The evidence that it takes to warn of the model or of a given noise."""
AS_QUIET = 1.5
FOR_GOOD_SENSORS = 15.0
"""An answer with no bad sensors, and at most that many times the noise, starts these nats ahead."""
DARK = 1e-3
DARK_SHARE = 0.15
"""Y is taken for counts if this share of the sensors has less than that of the mean power."""
IN_RANGE = 0.25
MANY_BAD = 0.1
"""Bad sensors of a tall H get a second look if that share of their residual lies in its range, or
if they are this share of all. From 15% on, leaving them out gains 1 to 3 dB."""
DELETIONS = 3
DELETION_NATS = 3.0
"""The most rounds of leaving out bad sensors, and the evidence that each must gain."""
LOW_NOISE = 1e-6
"""The share of Y's power from which λ starts again."""
FOR_SIGNAL = 1.0
FOR_NOISE = 10.0
"""The lead in nats of an answer with less noise where few numbers tell, and its handicap else."""
FAR_OFF = 100.0
"""A given noise that is this many times too low is reported, whatever the evidence."""
INTERCEPT_NATS = 6.0
"""What an intercept must gain at the present variances for a run to be made with it. Clean data
pass that once in 10,000 problems, and the 66 offsets that were reported all gained over 7."""
APART = 4.0
LEAST_OFFSET = 0.01
"""An offset is reported if it moves x by that many times its squared error, and holds this share
of Y's power."""
GAUSSIAN_NATS = 3.0
"""What a Gaussian prior pays for the choice of its scale and width."""
SHARPER = 0.1
"""Smooth peaks win a tie if their error bars are this share of the other answer's, squared."""
GAUSSIAN_COST = 1e9
"""The most min(M, N)² N at which those priors are tried."""
NO_ROWS = 0.5
"""An answer that expects fewer active rows has found nothing."""
SCORE_PROBES = 32
WHITE_SCORE = 3.0
"""On the pooled posterior, such an answer stands if Y is within that many standard deviations of
white noise. An empty frame would otherwise take a hundred times as long as any other."""

# The budget of work after the first run: see review/budget.py. Costs are in multiplications of a
# matrix product in real double precision, of which one core with AVX2 makes 16·10⁹ in a second.

BUDGET = 8.0
LEAST_BUDGET = 2e9
"""Times the work of the first run, and what a problem gets however small it is."""
PER_STEP = 1000.0
PER_SNAPSHOT = 150.0
"""The work of an iteration on each row, and on each of its entries."""
PER_ENTRY = 16.0
"""The same for an entry of H, which must be fetched for the products with it."""
SWEEP_COST = 2.0
"""One of the sampler's operations, which are on vectors."""
CACHED_ENTRIES = 1 << 17
"""An H of up to a megabyte stays in the cache, and its products count a quarter of that."""

# The last checks: see verdict.py.

UNFIT = 10.0
"""The residual, over what the answer claims, that is reported."""
EXPLAINED = 0.5
"""Error bars that exceed x are reported if x explains this share of Y."""
COLLAPSED = 1e-5
NO_NOISE_LEFT = 0.1
NOT_SPARSE = 0.8
"""The noise has collapsed below this share of Y's power and of the M dimensions, and x is not
sparse with that many active rows for each measurement."""

# The sampler's prior: see gibbs.py. Doubling or halving any of these moves the mean error over the
# kinds that are sampled by 0.2 dB or less.

IDLE_STAYS = 0.5
IDLE_WAKES = 0.5
"""The beta prior on a block's start counts that many times N idle rows, and this many starts. One
that does not grow with N lets hundreds of faint rows stand in for the noise."""
BLOCK_STOPS = 1.0
BLOCK_GOES_ON = 0.1
"""The beta prior on a block's end. It favours single rows, which a parallel neighbour would split,
and one long block outweighs it."""
USUAL_ROWS = 4.0
CENTRE_VARIANCE = 3.0
"""The centre of log g is normal, around what this many rows would need to explain Y."""
SPREAD_SHAPE = 1.0
SPREAD_SCALE = 0.5
"""The inverse-gamma prior on the variance of log g."""

# The sampler's moves: see src/bayes/gibbs. They change how fast it mixes, and not what it samples.

WINDOW = 5
"""Rows that are redrawn at once, from all their patterns."""
PARTNERS = 12
PARTNER_WINDOWS = 0.2
"""A row shares windows with that many of the columns most like it. A sweep has N times this."""
EMPTY_WINDOWS = 0.05
"""The share of the windows that may be empty. The others are redrawn only if a row is active."""
BIRTHS_AND_DEATHS = 4
METROPOLIS_STEPS = 2
"""In a sweep: tries to add or drop a row anywhere, and steps on each log g."""
LEAST_NOISE = 1e-13
LEAST_ORTHOGONAL = 1e-14
LEAST_PIVOT = 1e-6
"""What double precision resolves: of λ, of the part of a column that the active ones leave, and of
that part for a row that is to be swept out without starting afresh."""
MOST_ACTIVE = 256
WHOLE_GRAM = 1024
ROOM_FOR_DRAWS = 1 << 14
"""Bounds on memory: the active rows, the N up to which HᴴH is held whole, and the numbers that
``explain`` keeps of each problem's states."""

# The sampler's chains: see src/bayes/gibbs/sampler.h.

CHAINS = 4
BURN_IN = 30
FIRST_EPOCH = 40
"""In sweeps. An epoch four times as long gains nothing on the kinds that are sampled."""
COOLING = 0.75
"""The share of the burn-in over which λ falls to EP's, in the chains that start from no rows."""
SWEEPS_PER_ITERATION = 4
"""Times ``max_iter``: the most sweeps."""
AGREEMENT = 5.0
UNMIXED = 2.0
"""The variance between the chains over that within them: they stop below ``tol`` times the first,
and are reported if they end above the second."""
STUCK_NATS = 3.0
STUCK_DEVIATIONS = 1.0
"""A chain is stuck if its mean log posterior is this far below the best one's."""

# What is sampled: see gibbs.py.

ABOVE_EDGE = 1.3
NOISE_LIKE = 1.5
"""Margins on the Marchenko–Pastur edge, and on the noise that active rows fit in a direction."""
SPARSE_PER_SENSOR = 0.5
SPARSE_PER_ROW = 0.33
"""The most active rows of a sparse answer, over M and over N. Denser ones gain nothing."""

# Credible sets and draws: see credible.py and draws.py.

TWINS = 0.99
KIN = 0.9
PURITY = 0.5
"""The least |correlation| of two columns in a set, in three passes. The last is SuSiE's."""
CANDIDATES = 1024
LARGEST_SET = 100
"""Bounds on the cost: the likeliest rows that may join sets, and the rows in one."""
CLUSTERS = 64
"""So many of the likeliest rows in no set are searched for an effect that was dropped."""
LEAST_SEED = 0.01
"""The least ``p_active`` from which a set grows."""
MATCHING_STEPS = 40
MATCHED = 0.9
"""Steps to find the sites of EP's variances, and the share of a variance that counts as reached."""
