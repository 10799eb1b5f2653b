"""The picture of a spectrum."""

from typing import TYPE_CHECKING

from ._locate import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(spectrum: Spectrum) -> "Figure":
    """The spectrum and its sources over delay-and-sum, as a figure to ``savefig``."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    angles = spectrum.angles_deg
    beam, power = (10 * (p + 1e-300).log10() for p in (spectrum.delay_and_sum, spectrum.power))
    top = float(beam.max()) + 11
    axes.fill_between(angles, top - 60, beam, color="0.85", label="delay-and-sum")
    axes.plot(angles, power, label="Exp-DoL SBL")
    for index, source in enumerate(spectrum.sources):
        axes.axvspan(source.from_deg, source.to_deg, color="C1", alpha=0.2)
        axes.plot(source.angle_deg, source.power_db, "vC1", label=None if index else "sources")
        axes.annotate(
            f"{source.angle_deg:.1f}°",
            (source.angle_deg, source.power_db),
            xytext=(0, 6),
            textcoords="offset points",
            rotation=90,
            ha="center",
            fontsize="small",
        )
    axes.set(xlabel="angle from broadside (°)", ylabel="power (dB)", ylim=(top - 55, top))
    axes.margins(x=0)
    axes.legend(loc="upper right")
    return figure
