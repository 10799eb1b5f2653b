"""Compressed measurements of real signals, from a folder of outside data."""

import os
from pathlib import Path

import numpy as np

from .._files import read_array, read_wav
from .._problems.synthetic import Trials, Values, gaussian_dictionary, measure

ROWS = {"guitar": 80, "ecg": 100, "camera": 100}


def data_folder() -> Path:
    return Path(os.environ.get("DOLSBL_DATA", "../shared/data"))


def _frames(name: str, folder: Path) -> Values:
    if name == "guitar":
        audio, rate = read_wav(str(folder / "guitar.wav"))
        return audio[0, rate + 15000 * np.arange(16)[:, None] + np.arange(256)]
    if name == "ecg":
        ecg = read_array(f"{folder / 'ecg.npz'}:data")
        return (ecg - ecg.mean()).reshape(4, 256)
    from matplotlib.image import imread

    return imread(folder / "camera.png")[::2, ::32].T


def recording(name: str, folder: Path, trials: int, seed: int) -> Trials:
    """Gaussian measurements at 30 dB of the 256 DCT coefficients of each frame, in turn.

    Each frame is scaled to unit norm, so that all have the same SNR, and each trial has its own H.
    """
    from scipy.fft import dct

    frames = dct(_frames(name, folder / "signals").astype(float), norm="ortho")
    x = frames[np.arange(trials) % len(frames)]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    rng = np.random.default_rng(seed)
    H = gaussian_dictionary(rng, (trials, ROWS[name], 256), real=True)
    return measure(rng, H, x[..., None], x**2, 30.0, double=False)
