"""The tuning constants of the search for sources in sample covariances.

Where a value has a derivation or a measured effect, its entry gives it. The others have no
calibration of their own: ``benchmarks.directions`` measures them all together. The settings of the
solver on the grid are in ``steering_solver``.
"""

# The spectrum on the grid, and its hills

CHUNK_BYTES = 1 << 28
"""A batch is solved in chunks that take about this much memory."""
MOST_SNAPSHOTS = 1024
"""For the solver, over all frequencies. With more, it would fit the errors of the array's model."""
DYNAMIC_RANGE = 1e-3
"""Sources weaker than this share of the strongest are dropped."""
VALLEY_DB = 7.0
"""Two peaks are two sources if the spectrum between them dips this far below the weaker."""
HILL_EDGE = 0.1
"""A source ends where the spectrum falls to this share of its height above the floor."""
EXTENDED_WIDTH = 0.12
"""A hill this many beamwidths wide, and over two grid points, may be an extended source."""
WIDEST_IN_A_ROOM = 0.6
"""A hill of a recording that is wider than this, in v, is made of echoes."""
LEAST_FIRST_NOISE = 0.03
"""The fit starts with at least this share of the power as noise."""

# Fisher scoring

LOADING = 1e-8
"""Of the total power, added to data and model. It keeps Σ invertible where there is no noise."""
LOADING_OF_SOUND = 1e-3
"""In a recording it also covers what the mixing of frequencies leaves unexplained."""
SETTLED_NATS = 0.01
"""The fit stops when a step gains less than this..."""
SETTLED_SHARE = 5e-4
"""...plus this share of the misfit that chance does not explain."""
MOST_STEPS = 40
"""It also stops after this many steps..."""
LEAST_DAMPING = 1e-3
"""...or when failed steps have cut the step to this share of a full one."""
POWER_STEP = (-0.9, 30)
"""The bounds on a power's relative change in one step. The lower keeps it positive."""
STEPS_PER_BEAM = 3
"""A direction takes at least this many steps to cross a beamwidth."""
LEAST_POWER = 1e-14
"""A part that is on keeps this power, since 0 means that it is off."""
RIDGE = 1e-9
"""The share of its diagonal that is added to the Fisher information, which twins make singular."""

# Model selection

NATS_PER_SOURCE = 6.0
"""Beyond what the best direction in noise gains. Noise gets past it a few times in a thousand."""
NATS_PER_EXTENT = 5.0
"""What an extended source must gain over a point."""
NEAR_MISS = 1.5
"""Dropping sources goes on while the cost stays within this many penalties of the best."""
GAIN_OF_FITTING = 3
"""A new wave is fitted if this many times its gain on the grid would pay its penalty."""
MOST_ADDED = 6
"""How many waves may be added to those that the solver found."""
MOST_FAINT = 3
"""In a room, a wave may be too faint to list until the next one has joined it."""
BESIDE_EXTENDED = 0.1
"""No wave is added where an extended source's beam pattern is above this share of its peak."""
OVER_DIFFUSE = 0.17
"""A diffuse field is never even. Sources have this share of its power together, and half each."""
ECHO_POWER = 0.4
"""An echo has under this share of the strongest source's power, and of all the other echoes'."""
REVERBERANT = 0.1
"""Above this share of diffuse power, a wide hill is a source and its echoes, or two sources."""

# One snapshot, and a noise variance that is known

SHORT_ARRAY = 24
LOOK_AHEAD = 4
"""Up to so many sensors, so many waves are added before they are judged."""
BY_CHANCE = 0.015
"""How often noise may pass each of those tests."""
ARRAY_ERRORS = 0.05
"""The share of the power that may count as noise beyond a known one: errors of 1 dB and 10°."""
SHOWS_THE_NOISE = 4
"""From so many snapshots for each sensor, their weakest direction overrules too low a noise."""

# Ghosts

GHOST_POWER = 0.6
"""Over M, the strongest ghost as a share of its source: errors of about 1.5 dB and 15°."""
STRONGEST_GHOST = 0.25
"""However few the sensors, a source that adds this share of the strongest one is no ghost."""
NATS_OVER_GHOST = 8.0
"""With log M, the evidence that a doubted source needs to be listed."""
IN_BEAM = 0.4
"""A ghost gives its power back to a source whose beam pattern there is above this."""
SUBSPACE_EDGE = 0.01
"""An extended source spans the eigenvectors that have this share of its largest eigenvalue."""
INCOHERENT_ECHO = 0.05
"""This share of the power that is copied into a beam counts as noise there."""

# Dead sensors

DEAD_POWER = 0.02
"""A sensor with less than this share of the median power is dead..."""
LIVE_POWER = 0.3
"""...but at one frequency only if all others have over this share."""
ENOUGH_SNAPSHOTS = 8
"""With fewer, waves that cancel can leave a sound sensor as quiet as that."""
UNRELATED = 0.02
"""A sensor is examined if its best coherence with another is less than this above chance..."""
LESS_COHERENT = 50
"""...and is dead if that excess is this many times less than the coherence of other pairs."""
