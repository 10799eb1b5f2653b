"""Directions of arrival, from snapshots or from a multichannel recording.

θ is measured from broadside, the y axis, towards the x axis along which a line array lies. A sensor
at (x, y) sees a plane wave from θ with the phase exp(+2πi (x sin θ + y cos θ) / wavelength).
"""

from .. import _compat
from ._geometry.steering import (
    AliasingWarning,
    angle_grid,
    line_array,
    point_steering,
    sine_grid,
    steering,
)
from ._plot import plot
from ._powers import source_powers
from ._snapshots.dead_sensors import SensorWarning
from ._snapshots.locate import locate
from ._spectrum import Source, Spectrum
from ._speech.locate import locate_wideband

__all__ = [
    "AliasingWarning",
    "SensorWarning",
    "Source",
    "Spectrum",
    "angle_grid",
    "line_array",
    "locate",
    "locate_wideband",
    "plot",
    "point_steering",
    "sine_grid",
    "source_powers",
    "steering",
]

_compat.allow_old_names()
