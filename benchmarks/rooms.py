"""Directions in simulated rooms, beside pyroomacoustics' NormMUSIC and SRP-PHAT.

python -m benchmarks.rooms [--rooms 24] [--first 100] [--cache FOLDER]
"""

from .timing import print_table  # isort: skip

import argparse
import time

import numpy as np
import torch

from torch_dolsbl import doa

from .shoebox import ARRAYS, RATE, SECONDS, recording

BAND = (500, 3700)


def ours(audio, xy, count=None):
    sources = doa.locate_wideband(audio, xy, rate=RATE, band=BAND, count=count).sources
    return [source.angle_deg for source in sources]


def peer(name, audio, xy, count):
    import pyroomacoustics as pra

    spectra = pra.transform.stft.analysis(audio.T, 512, 256, win=pra.hann(512)).transpose(2, 1, 0)
    grid = np.radians(np.arange(360 if np.ptp(xy[:, 1]) else 181))
    method = pra.doa.algorithms[name](xy.T, RATE, 512, c=343.0, num_src=count, azimuth=grid)
    method.locate_sources(spectra, freq_range=list(BAND))
    return 90 - np.degrees(method.azimuth_recon)


def hits(found, truth):
    """How many sources lie within 5° of one of as many of the strongest as there are."""
    found = np.asarray(found)[: len(truth), None]
    return int((abs((found - truth + 180) % 360 - 180) < 5).any(0).sum())


def row(array, seeds, cache, steady):
    xy, total, right, scores, seconds = ARRAYS[array], 0, 0, np.zeros(3, int), []
    for seed in seeds:
        audio, truth = recording(array, seed, cache, steady=steady)
        start = time.process_time()
        found = ours(audio, xy)
        seconds.append(time.process_time() - start)
        peers = [peer(name, audio, xy, len(truth)) for name in ("NormMUSIC", "SRP")]
        scores += [hits(angles, truth) for angles in (found, *peers)]
        total, right = total + len(truth), right + (len(found) == len(truth))
    kind, speed = "steady noise" if steady else "speech", SECONDS / np.median(seconds)
    return [kind, array, *map(str, (total, *scores)), f"{right} of {len(seeds)}", f"{speed:.0f}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, default=24, help="for each array")
    parser.add_argument("--first", type=int, default=100, help="seed; those below 100 set defaults")
    parser.add_argument("--cache", help="keep the simulated rooms in this folder")
    args = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(args.first, args.first + args.rooms)
    rows = [row(array, seeds, args.cache, False) for array in ARRAYS]
    rows += [row(array, seeds[: (len(seeds) + 1) // 2], args.cache, True) for array in ARRAYS]
    header = ["", "array", "sources", "ours", "NormMUSIC", "SRP-PHAT", "count right", "real time"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
