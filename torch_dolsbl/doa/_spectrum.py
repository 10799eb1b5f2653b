"""What is found, in snapshots and in recordings alike."""

from typing import Any, NamedTuple

from torch import Tensor

from .._engine.records import documented


class _Source(NamedTuple):
    angle_deg: float
    from_deg: float
    to_deg: float
    power_db: float


@documented
class Source(_Source):
    """A direction. A point source has ``from_deg == angle_deg == to_deg``.

    It unpacks as ``(angle_deg, from_deg, to_deg, power_db)``.

    Attributes:
        angle_deg: from broadside, in degrees.
        from_deg: where an extended source begins.
        to_deg: where it ends.
        power_db: its mean power at one sensor, in dB of the input's units.
    """

    elevation_deg: float | None = None
    """Above the xy plane, or None from a line array. It does not unpack."""

    def __new__(cls, *fields: float, elevation_deg: float | None = None, **named: float) -> Any:
        source = super().__new__(cls, *fields, **named)
        if elevation_deg is not None:
            source.elevation_deg = elevation_deg
        return source

    def _replace(self, **changes: Any) -> "Source":
        return Source(**{**self._asdict(), **vars(self), **changes})

    def __repr__(self) -> str:
        fields = ", ".join(f"{k}={v!r}" for k, v in (self._asdict() | vars(self)).items())
        return f"Source({fields})"


class Timeline(NamedTuple):
    """The direction of each patch of a recording's spectrogram that was solved."""

    seconds: Tensor
    angle_deg: Tensor
    weight: Tensor
    """From 0 to 1: how nearly the patch is one plane wave."""


class _Spectrum(NamedTuple):
    angles_deg: Tensor
    power: Tensor
    delay_and_sum: Tensor
    noise_var: Any
    sources: list[Any]


@documented
class Spectrum(_Spectrum):
    """Power by direction, with one entry for each grid point. The tensors are on the CPU.

    For a batch they are on its device. ``power``, ``delay_and_sum`` and ``noise_var`` then begin
    with the batch's axes, and ``sources`` is lists nested in the same way.

    Attributes:
        angles_deg: the grid, (N,).
        power: that arrives at a sensor from each angle, over all elevations, (..., N).
        delay_and_sum: the conventional beamformer's power on the same scale, (..., N).
        noise_var: the power at a sensor that comes from no listed source, a float or (...).
        sources: each a ``Source``, strongest first.
    """

    planar: bool = False
    """Whether the array is more than a line. It does not unpack."""
    timeline: Timeline | None = None
    """For a recording. It does not unpack."""

    def _replace(self, **changes: Any) -> "Spectrum":
        extras = {name: changes.pop(name, getattr(self, name)) for name in ("planar", "timeline")}
        spectrum = Spectrum(**self._asdict() | changes)
        vars(spectrum).update(extras)
        return spectrum
