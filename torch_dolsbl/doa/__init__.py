"""Directions of arrival, from snapshots or from a multichannel recording.

θ is measured from broadside, the y axis, towards the x axis along which a line array lies. A sensor
at (x, y) sees a plane wave from θ with the phase exp(+2πi (x sin θ + y cos θ) / wavelength).
"""

from ._faults import SensorWarning
from ._geometry import AliasingWarning, angle_grid, line_array, sine_grid, steering
from ._locate import Spectrum, locate
from ._plot import plot
from ._sources import Source
from ._wideband import locate_wideband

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
    "sine_grid",
    "steering",
]
