"""The work of ``dolsbl doa``."""

import json
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from torch import Tensor

from .. import DoLSBL, doa
from .._files import Columns, Loaded, is_recording, load, open_wav, path_of, require_memory
from ..doa._geometry.sensors import Sensors
from ..doa._geometry.steering import coordinates
from ..doa._snapshots.locate import bytes_needed, checked_count, locate_named
from ..doa._speech.locate import WidebandLocator
from ..doa._speech.stft import Recording
from .options import columns, guard, network, progress, say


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


def _dense(loaded: Loaded, limit: int) -> np.ndarray:
    if isinstance(loaded.array, np.ndarray):
        return loaded.array
    require_memory(16 * int(np.prod(loaded.array.shape)), limit, loaded.name)
    return loaded.array.toarray()


def _positions(args: Namespace, total: int, chosen: list[int]) -> tuple[Tensor, list[Loaded]]:
    """Those of the chosen sensors, and the file that they came from."""
    if not args.positions:
        return coordinates(doa.line_array(total, args.spacing or args.spacing_m)[chosen]), []
    loaded = load(args.positions, args.limit, Columns(pair="none", coordinates=True))
    table = _dense(loaded, args.limit).squeeze()
    for count, rows in (total, chosen), (len(chosen), slice(None)):
        for xyz in table, table.T:
            if xyz.shape in ((count,), (count, 2), (count, 3)):
                return coordinates(xyz[rows]), [loaded]
    either = f"all {total} sensors, or of the {len(chosen)} in --sensors"
    if not args.sensors:
        either = f"all {total} sensors, unless --sensors says which of them it lists"
    raise ValueError(
        f"{args.positions} has shape {table.shape}, and must hold x or x,y or x,y,z of {either}"
    )


def _report(files: list[Loaded]) -> None:
    for loaded in files:
        say("read", loaded.describe())
        for doubt in loaded.doubts:
            warnings.warn(doubt, stacklevel=1)


def _from_snapshots(args: Namespace, settings: dict[str, Any]) -> doa.Spectrum:
    loaded = load(args.recording, args.limit, columns(args))
    if args.band or args.spacing_m:
        raise ValueError(
            f"--band and --spacing-m are for a WAV, and {args.recording} is not one; "
            "for snapshots give --spacing or --positions, in wavelengths"
        )
    y = _dense(loaded, args.limit)
    if y.ndim not in (1, 2):
        raise ValueError(f"{args.recording} must hold sensors x snapshots, got shape {y.shape}")
    y = y.reshape(-1, 1) if y.size == max(y.shape) else y.T if args.transpose else y
    chosen = _sensors(args.sensors, len(y))
    xyz, files = _positions(args, len(y), chosen)
    checked_count(args.count, len(chosen), y.shape[1])
    sensors = Sensors.at(xyz, 1.0, narrowband=True)
    needed = bytes_needed(sensors, settings["angles_deg"], y.shape[1]) + 4 * y.nbytes
    require_memory(needed, args.limit, f"an array of {len(chosen)} sensors")

    _report([loaded, *files])
    if len(y) > y.shape[1] > 1 and not args.transpose:
        warnings.warn(
            f"reading {len(y)} sensors and {y.shape[1]} snapshots; "
            "if the sensors are in columns, add --transpose",
            stacklevel=1,
        )
    if np.isrealobj(y):
        warnings.warn("the snapshots are real, so opposite angles look the same", stacklevel=1)
    found = locate_named(y[chosen], xyz, noise_var=args.noise_var, names=chosen, **settings)
    if not found.sources and y.shape[1] == 1 and args.noise_var is None:
        say("note", "one snapshot shows its noise poorly; with --noise-var, weaker sources show")
    return found


def _from_sound(args: Namespace, settings: dict[str, Any]) -> doa.Spectrum:
    if args.spacing:
        raise ValueError("a WAV needs --spacing-m or --positions, in metres, and not --spacing")
    if args.weights:
        raise ValueError("--weights is for snapshots: the network does not pool frequencies")
    if args.noise_var:
        raise ValueError("--noise-var is for snapshots: a recording's noise varies with frequency")
    if args.columns or args.pair:
        raise ValueError("--columns and --pair are for tables; --sensors picks a WAV's channels")
    wav = open_wav(args.recording)
    chosen = _sensors(args.sensors, wav.channels)
    xyz, files = _positions(args, wav.channels, chosen)
    checked_count(args.count, len(chosen))
    recording = Recording(lambda start, stop: wav.read(start, stop)[chosen], wav.frames, wav.rate)
    locator = WidebandLocator.of(recording, xyz, args.band, args.speed)
    needed = locator.bytes_needed(settings["angles_deg"])
    require_memory(needed, args.limit, f"an array of {len(chosen)} sensors")

    channels = f"channels {', '.join(map(str, chosen))} and " if args.sensors else ""
    low, high = locator.band
    say("read", f"{wav.describe()}; using {channels}{low:.4g} to {high:.5g} Hz")
    _report(files)
    return locator.locate(names=chosen, **settings)


def _settings(args: Namespace) -> dict[str, Any]:
    settings: dict[str, Any] = {"solver": None, "angles_deg": None, "count": args.count}
    if args.weights:
        settings["solver"] = network(args.weights)
    elif args.tau is not None:
        settings["solver"] = DoLSBL(args.tau, tol=0.01, wideband=True)
    if args.angles:
        low, high, step = args.angles
        if not (step > 0 and low + step <= high and (high - low) / step < 1e6):
            raise ValueError(
                "--angles needs FROM < TO, and a STEP that gives 2 to 1,000,000 angles"
            )
        settings["angles_deg"] = doa.angle_grid(step, low, high + step / 2)
    return settings


def run(args: Namespace) -> None:
    guard([args.plot], [args.recording, args.positions, args.weights])
    path = path_of(args.recording)
    is_sound = path.suffix.lower() == ".wav" or is_recording(path)
    with progress():
        spectrum = (_from_sound if is_sound else _from_snapshots)(args, _settings(args))
    if args.plot:
        from .. import _plots

        _plots.save(doa.plot(spectrum), args.plot)
    if args.json:
        print(json.dumps({"sources": [s._asdict() | vars(s) for s in spectrum.sources]}))
        return
    header = "   angle     from       to    power" + "  elevation" * spectrum.planar
    print(header if spectrum.sources else "no source above the noise")
    for source in spectrum.sources:
        angle, low, high, power = source
        elevation = f" {source.elevation_deg:9.1f}°" if spectrum.planar else ""
        print(f"{angle:7.2f}° {low:7.2f}° {high:7.2f}° {power:5.1f} dB{elevation}")
