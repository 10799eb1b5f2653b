"""``dolsbl doa``."""

import json
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import doa
from .._files import path_of, read_array, read_wav, require_memory
from .._solvers.fixed import DoLSBL
from ..doa._locate import memory_needed
from .options import AddCommand, add_shared, guard, network, numbers, positive, progress


def register(add: AddCommand) -> None:
    parser = add(
        "doa",
        help="find the directions of the sources in a recording",
        description="List the sources in complex snapshots (sensors in rows) or in a WAV file.\n"
        "Sensor n has the phase exp(+2πi n d sin θ / wavelength), with θ from broadside.",
        examples="""\
  dolsbl doa snapshots.mat:Y --spacing 0.5 --sensors 0:16 --plot spectrum.png
  dolsbl doa room.wav --spacing-m 0.03 --band 1000:5000 --sensors 12:20 --json
  dolsbl doa circle.wav --positions xy.csv --band 500:3000 --angles=-90:90:0.5""",
    )
    parser.add_argument("recording", help="FILE or FILE:VARIABLE")
    array = parser.add_mutually_exclusive_group(required=True)
    array.add_argument("--spacing", type=positive, help="of a line array, in wavelengths")
    array.add_argument("--spacing-m", type=positive, help="of a line array, in metres, for a WAV")
    array.add_argument(
        "--positions", metavar="FILE", help="x or x, y by sensor: wavelengths, or metres for a WAV"
    )
    parser.add_argument(
        "--band", type=numbers("LOW:HIGH"), metavar="LOW:HIGH", help="Hz, for a WAV"
    )
    parser.add_argument("--speed", type=positive, default=343.0, help="m/s (default: 343)")
    parser.add_argument("--sensors", help="use only these, counted from 0: 12:20 or 0,1,4,9")
    parser.add_argument(
        "--angles", type=numbers("FROM:TO:STEP"), metavar="FROM:TO:STEP", help="grid in degrees"
    )
    parser.add_argument("--transpose", action="store_true", help="the file has sensors in columns")
    parser.add_argument("--json", action="store_true", help="print the sources as JSON")
    add_shared(parser, "follows the number of snapshots")
    parser.set_defaults(run=run)


def _sensors(text: str | None, count: int) -> list[int]:
    if text is None:
        return list(range(count))
    try:
        if ":" in text:
            start, stop, *step = text.split(":")
            span = range(int(start or 0), int(stop or count), *map(int, step))
            chosen = list(span[: count + 1])
        else:
            chosen = [int(part) for part in text.split(",")]
    except (ValueError, TypeError):
        raise ValueError(f"--sensors must look like 12:20 or 0,1,4,9, got {text!r}") from None
    if len(set(chosen)) < max(2, len(chosen)) or min(chosen) < 0 or max(chosen) >= count:
        raise ValueError(f"--sensors {text} must name 2 or more of the {count} sensors, each once")
    return chosen


def _snapshots(args: Namespace) -> np.ndarray:
    y = read_array(args.recording, args.limit)
    if y.ndim not in (1, 2):
        raise ValueError(f"{args.recording} must hold sensors × snapshots, got shape {y.shape}")
    y = y.reshape(-1, 1) if y.size == max(y.shape) else y.T if args.transpose else y
    if len(y) > y.shape[1] > 1 and not args.transpose:
        warnings.warn(
            f"reading {len(y)} sensors and {y.shape[1]} snapshots; "
            "if the sensors are in columns, add --transpose",
            stacklevel=1,
        )
    if np.isrealobj(y):
        warnings.warn("the snapshots are real, so θ and −θ look the same", stacklevel=1)
    return y


def _positions(args: Namespace, count: int) -> Tensor:
    if not args.positions:
        return doa.line_array(count, args.spacing or args.spacing_m)
    xy = read_array(args.positions, args.limit).squeeze()
    xy = xy.T if xy.shape == (2, count) and count != 2 else xy
    if xy.shape not in ((count,), (count, 2)):
        raise ValueError(f"{args.positions} must hold x or x, y of {count} sensors, got {xy.shape}")
    return torch.from_numpy(xy)


def _locate(args: Namespace) -> doa.Spectrum:
    wideband = bool(args.band or args.spacing_m) or path_of(args.recording).suffix.lower() == ".wav"
    if wideband and (args.spacing or not args.band):
        raise ValueError("a WAV needs --band LOW:HIGH in Hz, and --spacing-m or --positions")
    if wideband and args.weights:
        raise ValueError("--weights is for snapshots: the network does not pool frequencies")
    settings: dict[str, Any] = {"solver": None, "angles_deg": None}
    if args.weights:
        settings["solver"] = network(args.weights)
    elif args.tau is not None:
        settings["solver"] = DoLSBL(args.tau, tol=0.01, wideband=True)
    if args.angles:
        low, high, step = args.angles
        if not (step > 0 and low + step <= high and (high - low) / step < 1e6):
            raise ValueError("--angles needs FROM < TO, and a STEP that gives 2 to 10⁶ angles")
        settings["angles_deg"] = doa.angle_grid(step, low, high + step / 2)

    y, rate = read_wav(args.recording, args.limit) if wideband else (_snapshots(args), 0)
    chosen = _sensors(args.sensors, len(y))
    y, positions = y[chosen], _positions(args, len(y))[chosen]
    audio = {"rate": rate, "band": args.band, "speed": args.speed} if wideband else {}
    needed = memory_needed(positions, settings["angles_deg"], **audio) + 4 * y.nbytes
    require_memory(needed, args.limit, f"an array of {len(y)} sensors")
    if wideband:
        return doa.locate_wideband(y, positions, **audio, **settings)
    return doa.locate(y, positions, **settings)


def run(args: Namespace) -> None:
    guard([args.plot], [args.recording, args.positions, args.weights])
    with progress():
        spectrum = _locate(args)
    if args.plot:
        from .. import _plots

        _plots.save(doa.plot(spectrum), args.plot)
    if args.json:
        print(json.dumps({"sources": [source._asdict() for source in spectrum.sources]}))
        return
    print(
        "   angle     from       to    power" if spectrum.sources else "no source above the noise"
    )
    for angle, low, high, power in spectrum.sources:
        print(f"{angle:7.2f}° {low:7.2f}° {high:7.2f}° {power:5.1f} dB")
