"""Directions on hard arrays and on recordings, and the speed and memory of finding them.

python -m benchmarks.directions
"""

from .timing import print_table  # isort: skip

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat, wavfile
from scipy.signal import fftconvolve

from torch_dolsbl import doa
from torch_dolsbl._problems.synthetic import normal

from .outside_data import data_folder

TRIALS = 100
LINE, SPARSE = np.arange(16) / 2, np.array([0, 1, 2, 3, 7, 11]) / 2
CASES = {  # positions, angles, SNR, L, the array's fault
    "line of 8, 85°, 20 dB, L=200": (LINE[:8], [85], 20, 200, None),
    "6 sensors, 8 sources, 10 dB, L=1,000": (SPARSE, np.linspace(-60, 60, 8), 10, 1000, None),
    "line of 8, −15 dB, L=10,000": (LINE[:8], [20], -15, 10000, None),
    "line of 16, errors of 1 dB and 10°, 20 dB, L=500": (LINE, [-20, 25], 20, 500, "errors"),
    "line of 8, one dead, 20 dB, L=200": (LINE[:8], [20], 20, 200, "dead"),
    "line of 8, 17.3°, 30 dB, L=1,000": (LINE[:8], [17.3], 30, 1000, None),
    "line of 8, noise alone, L=20": (LINE[:8], [], 0, 20, None),
}


def snapshots(rng, xs, angles, snr_db, L, fault, trials=TRIALS):
    A = np.exp(2j * np.pi * xs[:, None] * np.sin(np.radians(angles))) * 10 ** (snr_db / 20)
    y = A @ normal(rng, (trials, len(angles), L), False)
    if fault == "errors":
        gain, phase = rng.normal(size=(2, trials, len(xs), 1))
        y *= 10 ** (gain / 20) * np.exp(1j * np.radians(10) * phase)
    if fault == "dead":
        y[np.arange(trials), rng.integers(len(xs), size=trials)] = 0
    return y + normal(rng, y.shape, False)


def hard_arrays(rng):
    rows = []
    for name, (xs, angles, snr_db, L, fault) in CASES.items():
        found = doa.locate(snapshots(rng, xs, angles, snr_db, L, fault), xs).sources
        right = [sorted(s.angle_deg for s in one) for one in found if len(one) == len(angles)]
        error = f"{np.sqrt(np.mean((np.array(right) - angles) ** 2)):.2g}°" if len(angles) else ""
        bound = ""
        if len(angles) == 1 and not fault:
            M, snr = len(xs), 10 ** (snr_db / 10)
            variance = 6 * (1 + 1 / (M * snr)) / (L * snr * M * (M * M - 1))
            bound = f"{np.degrees(variance**0.5 / np.pi / np.cos(np.radians(angles[0]))):.2g}°"
        rows.append([name, f"{len(right)} of {TRIALS}", error, bound])
    print_table(["", "count right", "RMS error", "Cramér–Rao bound"], rows)


def three_targets(rng, trials, snr_db=20, M=8, apart=0.3):
    """One snapshot of equal targets within ±50°, so far apart in sin θ or more. Also the angles."""
    sines = np.sort(rng.uniform(-0.766, 0.766 - 2 * apart, (trials, 3))) + apart * np.arange(3)
    waves = np.exp(1j * np.pi * np.arange(M)[:, None] * sines[:, None])
    y = waves @ np.exp(2j * np.pi * rng.random((trials, 3, 1))) * 10 ** (snr_db / 20)
    return y + normal(rng, y.shape, False), np.degrees(np.arcsin(sines))


def all_found(sources, angles, within=3):
    """The share of the scenes in which the strongest sources are the targets."""
    strongest = (sorted(s.angle_deg for s in one[: angles.shape[1]]) for one in sources)
    pairs = zip(strongest, angles, strict=True)
    return np.mean([len(a) == len(b) and np.abs(a - b).max() <= within for a, b in pairs])


def any_found(sources):
    return np.mean([len(one) > 0 for one in sources])


def radar_cells(folder):
    """Measured snapshots of eight antennas, and their noise variance."""
    with np.load(folder / "fields" / "radar_cells.npz") as file:
        return file["y"][..., None], float(file["noise_var"])


def one_snapshot(rng, folder):
    def row(name, y, noise_var, score):
        found = (doa.locate(y, LINE[: y.shape[1]], noise_var=a).sources for a in (None, noise_var))
        return [name, *(f"{score(sources):.1%}" for sources in found)]

    rows = []
    for M, snr_db in (8, 20), (8, 15), (12, 10):
        y, angles = three_targets(rng, 400, snr_db, M)
        name = f"{M} sensors, three targets of {snr_db} dB: all within 3°"
        rows.append(row(name, y, 1.0, partial(all_found, angles=angles)))
    rows.append(row("8 sensors, noise: any", normal(rng, (1000, 8, 1), False), 1.0, any_found))
    if folder.is_dir():
        rows.append(row("200 measured cells: any", *radar_cells(folder), any_found))
    print_table(["one snapshot", "noise unknown", "`noise_var` given"], rows)


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def batch(rng):
    y = snapshots(rng, LINE, [-20, 25], 10, 8, None, 512)
    together = seconds(lambda: doa.locate(y, LINE)) / len(y)
    alone = seconds(lambda: [doa.locate(one, LINE) for one in y[:32]]) / 32
    print(f"16 × 8 snapshots: {1e3 * together:.1f} ms in a batch of 512, {1e3 * alone:.0f} alone\n")


def listing(sources):
    def one(s):
        return f"{s.angle_deg:.1f}°" + (f" ({s.elevation_deg:.0f}°)" if s.elevation_deg else "")

    return ", ".join(map(one, sorted(sources)))


def recordings(rng, folder):
    xy, rows = np.loadtxt(folder / "talkers" / "positions.csv", delimiter=",", skiprows=1), []

    def add(name, sources, count):
        weaker = (
            f"{sources[count].power_db - sources[0].power_db:.0f} dB" if sources[count:] else ""
        )
        rows.append([name, listing(sources[:count]), str(len(sources)), weaker])

    for name, count in {"one": 1, "two_a": 2, "two_b": 2, "three_a": 3, "three_b": 3}.items():
        rate, audio = wavfile.read(folder / "talkers" / f"{name}.wav")
        add(f"talkers, {name}", doa.locate_wideband(audio.T, xy, rate=rate).sources, count)
    y = loadmat(folder / "arrays" / "radar_two_reflectors.mat")["bv_final"][0]
    for M in 86, 20, 10:
        add(f"radar, {M} elements", doa.locate(y[:M], doa.line_array(M)).sources, 2)

    def office(audio):
        xs = doa.line_array(8, 0.03)
        return doa.locate_wideband(audio, xs, rate=48000, band=(1000, 5000)).sources

    paths = [folder / "arrays" / f"room_source_{n}.wav" for n in (7, 8, 9)]
    responses = [wavfile.read(path)[1].T[12:20] for path in paths]
    for n, response in enumerate(responses):
        add(f"office, response {n + 1}", office(response), 1)
    noises = (fftconvolve(r, rng.normal(size=(1, 96000)), axes=1) for r in responses)
    add("office, three noises", office(sum(noises)), 3)
    add("office, the responses added", office(sum(responses)), 3)
    print_table(["", "strongest (elevation)", "listed", "the next"], rows)


def long_recordings(folder):
    """Whole runs of the command after its imports, with the peak memory that Linux reports."""
    script = (
        "import sys, time, torch_dolsbl._cli.doa_run, scipy.signal;"
        "from torch_dolsbl._cli import main; start = time.process_time(); main(sys.argv[1:]);"
        "print(time.process_time() - start);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    rate, audio = wavfile.read(folder / "talkers" / "three_a.wav")
    rows = []
    for times in 1, 10, 60:
        with tempfile.TemporaryDirectory() as scratch:
            wavfile.write(path := Path(scratch) / "long.wav", rate, np.tile(audio, (times, 1)))
            words = ["doa", path, "--positions", folder / "talkers" / "positions.csv"]
            out = subprocess.check_output([sys.executable, "-c", script, *words], text=True)
        spent, peak = map(float, out.split()[-2:])
        length = times * len(audio) / rate
        sources = str(out.count(" dB"))
        rows.append([f"{length:.0f} s", sources, f"{length / spent:.0f}×", f"{peak / 1024:.0f}"])
    print_table(["four microphones", "talkers", "real time", "peak MB, with torch"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", doa.SensorWarning)
    generator = np.random.default_rng(2026)
    hard_arrays(generator)
    one_snapshot(np.random.default_rng(7), data_folder())
    batch(generator)
    if data_folder().is_dir():
        recordings(generator, data_folder())
        if sys.platform == "linux":
            long_recordings(data_folder())
