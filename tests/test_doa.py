"""Steering vectors, spectra and sources."""

import numpy as np
import pytest
import torch
from scipy.io import loadmat, wavfile
from scipy.signal import fftconvolve

from torch_dolsbl import DoLSBL, doa
from torch_dolsbl._problems.scores import kept, leaked
from torch_dolsbl._problems.synthetic import EXTENDED_SOURCES, extended_sources, normal
from torch_dolsbl.doa import _stft

ROOM = {7: -22.2, 8: -1.6, 9: 19.7}


def strongest(spectrum, count):
    return sorted(source.angle_deg for source in spectrum.sources[:count])


def plane_wave(rng, xy, angle_deg, samples, rate=16000):
    """White noise that reaches the sensors nearer to its source earlier."""
    lead = xy @ [np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))] / 343
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(samples, 1 / rate) * lead[:, None])
    return np.fft.irfft(np.fft.rfft(rng.normal(size=samples)) * shift)


def test_the_sign_convention_and_the_grids():
    sines = np.arange(-100, 100) / 100
    expected = np.exp(2j * np.pi * 0.4 * np.arange(5)[:, None] * sines)
    H = doa.steering(doa.line_array(5, 0.8), doa.sine_grid(), wavelength=np.array([2.0, 4.0]))
    assert H.shape == (2, 5, 200)
    np.testing.assert_allclose(H[0], expected, atol=1e-6)
    assert doa.angle_grid(30).tolist() == [-90, -60, -30, 0, 30, 60]


def test_the_papers_extended_sources_with_a_point_beside_them():
    truth = (*EXTENDED_SOURCES, (0.5, 0.5, 1.0))
    trials = extended_sources(9, 41, truth)
    spectra = [doa.locate(y, doa.line_array(20)) for y in trials.y]
    power = torch.stack([spectrum.power for spectrum in spectra])
    assert kept(power, trials.gamma).mean() >= 0.9
    assert leaked(power, trials.gamma).mean() < 0.01
    found = np.median([sorted(spectrum.sources) for spectrum in spectra], 0)
    np.testing.assert_allclose(
        np.sin(np.radians(found[:, 1:3])), np.array(truth)[:, :2], atol=0.011
    )
    assert found[2, 1] == found[2, 2]
    np.testing.assert_allclose(found[:, 3], 10 * np.log10([6, 11 / 4, 1]), atol=0.5)


@pytest.mark.parametrize("shape", [(4, 1), (10, 1), (8, 5), (20, 40), (12, 3000)])
def test_noise_alone_gives_no_source(shape):
    rng = np.random.default_rng(42)
    for _ in range(5):
        assert doa.locate(normal(rng, shape, False), doa.line_array(shape[0])).sources == []


def test_silence_and_wideband_noise_give_no_source():
    noise = np.random.default_rng(43).normal(size=(6, 20000))
    for audio in noise, 0 * noise:
        spectrum = doa.locate_wideband(audio, doa.line_array(6, 0.04), rate=16000, band=(500, 4000))
        assert spectrum.sources == []
        assert spectrum.power.isfinite().all()


def test_a_weak_source_is_found_in_many_snapshots():
    rng = np.random.default_rng(44)
    H = np.exp(1j * np.pi * np.arange(12)[:, None] * np.sin(np.radians(-40)))
    y = 1e-9 * (0.2 * H @ normal(rng, (1, 2000), False) + normal(rng, (12, 2000), False))
    assert strongest(doa.locate(y, doa.line_array(12)), 5) == pytest.approx([-40], abs=1.5)


@pytest.mark.parametrize("angles", [(-130, 40), (20, 180)])
def test_a_circular_array_hears_all_around(angles):
    rng, turn = np.random.default_rng(45), np.arange(8) * np.pi / 4
    xy = 0.05 * np.stack([np.cos(turn), np.sin(turn)], 1)
    audio = sum(plane_wave(rng, xy, angle, 8000) for angle in angles)
    spectrum = doa.locate_wideband(
        audio + 0.3 * rng.normal(size=audio.shape), xy, rate=16000, band=(1000, 4000)
    )
    assert sorted(a % 360 for a in strongest(spectrum, 5)) == pytest.approx(
        sorted(a % 360 for a in angles), abs=1.5
    )
    # Unit-power white noise has 3/8 of its power in this band.
    assert spectrum.sources[0].power_db == pytest.approx(10 * np.log10(3 / 8), abs=1)


def test_the_covariances_do_not_depend_on_the_blocks(monkeypatch):
    audio = torch.randn(3, 5000)
    whole = _stft.covariances(audio, 8000, (500, 3000), 128)[1]
    monkeypatch.setattr(_stft, "_BLOCK_SAMPLES", 700)
    torch.testing.assert_close(_stft.covariances(audio, 8000, (500, 3000), 128)[1], whole)


def test_aliasing_warns():
    with pytest.warns(doa.AliasingWarning, match="1715 Hz"):
        doa.locate_wideband(
            torch.randn(4, 4000), doa.line_array(4, 0.1), rate=8000, band=(500, 3000)
        )
    y = np.exp(2j * np.pi * np.arange(10) * np.sin(np.radians(12)))
    with pytest.warns(doa.AliasingWarning):
        assert strongest(doa.locate(y, doa.line_array(10, 1.0)), 5) == pytest.approx([12], abs=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"band": (1000, 9000)}, "band must be"),
        ({"audio": torch.ones(4000, 4)}, "4 sensors"),
        ({"audio": torch.ones(4, 10)}, "10 samples"),
        ({"positions": torch.zeros(4)}, "different places"),
        ({"positions": torch.ones(4, 3)}, "positions must have shape"),
        ({"angles_deg": torch.tensor([3.0, 2.0])}, "increasing"),
        ({"solver": DoLSBL()}, "wideband=True"),
    ],
)
def test_bad_input(change, message):
    good = {"audio": torch.randn(4, 4000), "positions": doa.line_array(4, 0.03), "rate": 8000}
    with pytest.raises(ValueError, match=message):
        doa.locate_wideband(**good | {"band": (500, 3000)} | change)


@pytest.mark.parametrize(("sensors", "within"), [(86, 0.5), (20, 0.5), (10, 1.5)])
def test_the_radar_snapshot(sensors, within, data_dir):
    y = loadmat(data_dir / "arrays" / "radar_two_reflectors.mat")["bv_final"][0, :sensors]
    assert strongest(doa.locate(y, doa.line_array(sensors)), 2) == pytest.approx([0, 7], abs=within)


def test_the_room_recordings(data_dir):
    def listen(audio):
        return doa.locate_wideband(audio, doa.line_array(8, 0.03), rate=48000, band=(1000, 5000))

    rng, mixture = np.random.default_rng(46), 0
    for number, angle in ROOM.items():
        response = wavfile.read(data_dir / "arrays" / f"room_source_{number}.wav")[1].T[12:20]
        assert strongest(listen(response), 1) == pytest.approx([angle], abs=2)
        mixture += fftconvolve(response, rng.normal(size=(1, 48000)), axes=1)
    assert strongest(listen(mixture), 3) == pytest.approx(list(ROOM.values()), abs=3)
