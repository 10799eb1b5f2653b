"""The flags of ``dolsbl doa``. The work, and its imports, are in ``doa_run``."""

from argparse import ArgumentTypeError, Namespace

from .options import AddCommand, add_columns, add_shared, numbers, positive


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def register(add: AddCommand) -> None:
    parser = add(
        "doa",
        help="find the directions of the sources in a recording",
        description="List the sources in complex snapshots (sensors in rows) or in a WAV file.\n"
        "The angle runs from broadside, the y axis, towards the x axis: sensor n of a line\n"
        "has the phase exp(+2 pi i n d sin(angle) / wavelength).",
        examples="""\
  dolsbl doa snapshots.mat:Y --spacing 0.5 --sensors 0:16 --plot spectrum.png
  dolsbl doa room.wav --spacing-m 0.03 --band 1000:5000 --sensors 12:20 --json
  dolsbl doa meeting.wav --positions xy.csv --sensors 1:5 --count 2 --plot talkers.png""",
    )
    parser.add_argument("recording", help="FILE or FILE:VARIABLE")
    array = parser.add_mutually_exclusive_group(required=True)
    array.add_argument("--spacing", type=positive, help="of a line array, in wavelengths")
    array.add_argument("--spacing-m", type=positive, help="of a line array, in metres, for a WAV")
    array.add_argument(
        "--positions",
        metavar="FILE",
        help="x or x,y or x,y,z of every sensor, or of those in --sensors: "
        "in wavelengths, or in metres for a WAV",
    )
    parser.add_argument(
        "--band",
        type=numbers("LOW:HIGH"),
        metavar="LOW:HIGH",
        help="in Hz, for a WAV (default: follows the array)",
    )
    parser.add_argument("--count", type=_count, help="the number of sources, if it is known")
    parser.add_argument(
        "--noise-var", type=positive, help="at a sensor, in snapshots, if it is known"
    )
    parser.add_argument("--speed", type=positive, default=343.0, help="m/s (default: 343)")
    parser.add_argument("--sensors", help="use only these, counted from 0: 12:20 or 0,1,4,9")
    parser.add_argument(
        "--angles", type=numbers("FROM:TO:STEP"), metavar="FROM:TO:STEP", help="grid in degrees"
    )
    parser.add_argument("--transpose", action="store_true", help="the file has sensors in columns")
    parser.add_argument("--json", action="store_true", help="print the sources as JSON")
    add_shared(parser, "follows the number of snapshots")
    add_columns(parser)
    parser.set_defaults(run=run)


def run(args: Namespace) -> None:
    from . import doa_run

    doa_run.run(args)
