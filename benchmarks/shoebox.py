"""Talkers in simulated rooms, as three microphone arrays hear them.

Needs pyroomacoustics, and the program espeak-ng for the voices.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import wavfile
from scipy.signal import fftconvolve, resample_poly

RATE, SECONDS, SIZE = 16000, 5, (6.0, 5.0, 3.0)
_TURN = np.arange(6) * np.pi / 3
ARRAYS = {
    "ring of 6": 0.046 * np.stack([np.cos(_TURN), np.sin(_TURN)], 1),
    "square of 4": 0.023 * np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]]),
    "line of 8": np.stack([0.04 * (np.arange(8) - 3.5), np.zeros(8)], 1),
}
_VOICES = ["en-us", "en-gb+f3", "en-us+m3", "en-gb+f2", "en-gb-scotland+m1", "en-us+f4", "de+m2"]
_WORDS = """a bright copper kettle stood beside the window while seven children counted boats
on the river and nobody asked why the station clock had stopped just after midnight because
fresh bread with yellow cheese makes every long journey through cold mountains seem short""".split()  # noqa: SIM905


def _speech(rng, voice):
    text = " ".join(word + rng.choice(["", ","], p=[0.9, 0.1]) for word in rng.choice(_WORDS, 24))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "voice.wav"
        manner = ["-s", str(rng.integers(130, 180)), "-p", str(rng.integers(30, 70))]
        subprocess.run(["espeak-ng", "-v", voice, *manner, "-w", path, text], check=True)
        rate, sound = wavfile.read(path)
    sound = np.pad(resample_poly(sound.astype(float), RATE, rate), (rng.integers(RATE // 3), 0))
    sound = np.resize(sound, SECONDS * RATE)
    return sound / sound.std()


def _angles(rng, count, widest):
    while True:
        angles = rng.uniform(-widest, widest, count)
        gaps = abs((angles[:, None] - angles + 180) % 360 - 180)
        if (gaps + 360 * np.eye(count)).min() >= 30:
            return angles


def simulate(array, seed):
    """Each talker as the microphones hear it (K, M, samples), the responses, and the true angles.

    The seed also sets the number of talkers, 1 to 3, and the reverberation time, 0.3 or 0.6 s.
    """
    import pyroomacoustics as pra

    pra.constants.set("num_threads", 1)
    rng = np.random.default_rng([seed, list(ARRAYS).index(array)])
    count, line = 1 + seed % 3, array.startswith("line")
    absorption, order = pra.inverse_sabine((0.3, 0.6)[seed % 2], SIZE)
    room = pra.ShoeBox(SIZE, RATE, materials=pra.Material(absorption), max_order=order)
    centre = np.array([3.0, 2.5, 1.1]) + rng.uniform(-1, 1, 3) * [0.6, 0.25, 0.2]
    room.add_microphone_array((centre + np.pad(ARRAYS[array], ((0, 0), (0, 1)))).T)
    angles = _angles(rng, count, 65 if line else 180)
    theta, distance = np.radians(angles), rng.uniform(1.2, 2, count)
    height = rng.uniform(0, 0.6, count)
    places = np.stack([distance * np.sin(theta), distance * np.cos(theta), height], 1)
    if line:  # it sees only the angle from broadside, whatever the height
        angles = np.degrees(np.arcsin(places[:, 0] / np.linalg.norm(places, axis=1)))
    for place in places:
        room.add_source(centre + place)
    room.compute_rir()
    length = min(len(response) for microphone in room.rir for response in microphone)
    responses = np.array([[r[:length] for r in microphone] for microphone in room.rir])
    responses = responses.swapaxes(0, 1)
    voices = np.array([_speech(rng, voice) for voice in rng.permutation(_VOICES)[:count]])
    heard = fftconvolve(responses, voices[:, None], axes=-1)[..., : SECONDS * RATE]
    return heard.astype(np.float32), responses.astype(np.float32), angles


def recording(array, seed, cache=None, *, steady=False, snr_db=20):
    """The mixture (M, samples) and the true angles. With ``steady`` each talker plays noise."""
    path = cache and Path(cache) / f"{array.split()[0]}_{seed}.npz"
    if path and path.exists():
        with np.load(path) as saved:
            heard, responses, angles = saved.values()
    else:
        heard, responses, angles = simulate(array, seed)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, heard, responses, angles)
    rng = np.random.default_rng(seed)
    if steady:
        noise = rng.normal(size=(len(angles), 1, (SECONDS + 1) * RATE))
        heard = fftconvolve(responses, noise, axes=-1)[..., RATE : (SECONDS + 1) * RATE]
    audio = heard.sum(0)
    return audio + audio.std() * 10 ** (-snr_db / 20) * rng.normal(size=audio.shape), angles
