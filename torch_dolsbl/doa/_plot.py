"""The picture of a spectrum."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._spectrum import Spectrum, Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 55
_HEADROOM_DB = 11


def _levels(spectrum: Spectrum) -> tuple[Tensor, Tensor, float]:
    """Delay-and-sum and the power in dB, and the top of the scale."""
    beam, power = (10 * (p + 1e-300).log10() for p in (spectrum.delay_and_sum, spectrum.power))
    return beam, power, float(beam.max()) + _HEADROOM_DB


def _draw(axes: Any, spectrum: Spectrum, polar: bool) -> None:
    beam, power, top = _levels(spectrum)
    scale, bottom = torch.pi / 180 if polar else 1.0, top - _RANGE_DB
    angles = spectrum.angles_deg * scale
    if polar and angles[-1] - angles[0] > 1.9 * torch.pi:  # close the circle
        angles = torch.cat([angles, angles[:1] + 2 * torch.pi])
        beam, power = (torch.cat([p, p[:1]]) for p in (beam, power))
    axes.fill_between(angles, bottom, beam.clamp_min(bottom), color="0.85", label="delay-and-sum")
    axes.plot(angles, power.clamp_min(bottom), label="Exp-DoL SBL")
    for index, source in enumerate(spectrum.sources):
        angle, low, high, level = source
        if low != high:
            span = torch.linspace(low, low + (high - low) % 360, 50) * scale
            axes.fill_between(span, bottom, top, color="C1", alpha=0.2, linewidth=0)
        label = None if index else "sources"
        axes.plot(angle * scale, level, "oC1" if polar else "vC1", label=label)
        up = "" if source.elevation_deg is None else f"\n{source.elevation_deg:.0f}° up"
        axes.annotate(
            f"{angle:.1f}°{up}",
            (angle * scale, level),
            xytext=(0, 6),
            textcoords="offset points",
            rotation=0 if polar else 90,
            ha="center",
            fontsize="small",
        )
    axes.set_ylim(bottom, top)
    if polar:
        ticks = range(0, 360, 45)
        axes.set(theta_zero_location="N", theta_direction=-1, rlabel_position=22)
        axes.set_thetagrids(ticks, [f"{t - 360 * (t > 180)}°".replace("-", "−") for t in ticks])
        axes.yaxis.set_major_formatter("{x:.0f} dB")
        axes.tick_params("y", labelsize="x-small")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=3, fontsize="small")
    else:
        axes.set(xlabel="angle from broadside (°)", ylabel="power (dB)")
        axes.margins(x=0)
        axes.legend(loc="upper right")


def _draw_timeline(axes: Any, spectrum: Spectrum, timeline: Timeline) -> None:
    for source in spectrum.sources:
        axes.axhline(source.angle_deg, color="C1", linewidth=0.8)
    if len(timeline.seconds):
        opacity = (0.7 * timeline.weight**2).numpy()
        axes.scatter(timeline.seconds, timeline.angle_deg, s=6, alpha=opacity, linewidths=0)
    low, high = spectrum.angles_deg[[0, -1]].tolist()
    axes.set(xlabel="time (s)", ylabel="angle (°)", ylim=(low - 5, high + 5))


def plot(spectrum: Spectrum) -> "Figure":
    """The spectrum and its sources over delay-and-sum, as a figure to ``savefig``.

    It is polar for a planar or solid array. For a recording it also shows direction against time.

    Args:
        spectrum: of one problem, from ``locate`` or ``locate_wideband``.

    Returns:
        A Matplotlib ``Figure``.
    """
    from matplotlib.figure import Figure

    if spectrum.power.ndim > 1:
        raise ValueError("plot draws one spectrum, and this is a batch; locate one problem of it")
    polar, timeline = spectrum.planar, spectrum.timeline
    panels = 1 if timeline is None else 2
    size = (5.5 * panels, 5.2) if polar else (8, 3.4 * panels)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(*((1, panels) if polar else (panels, 1)))
    _draw(figure.add_subplot(grid[0], polar=polar), spectrum, polar)
    if timeline is not None:
        _draw_timeline(figure.add_subplot(grid[1]), spectrum, timeline)
    return figure
