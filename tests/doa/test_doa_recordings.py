"""The sources in recordings, from Python and from the command line."""

import json

import numpy as np
import pytest
import torch
from scipy.io import wavfile
from scipy.signal import fftconvolve

from torch_dolsbl import DoLSBL, doa
from torch_dolsbl._cli import main
from torch_dolsbl.doa._speech import constants

RATE = 16000
OFFICE = {7: -22.2, 8: -1.6, 9: 19.7}
TALKERS = [(-90, 20), (-135, 35), (180, 50)]
SQUARE = 0.023 * np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])
RING = 0.05 * np.stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], 1)
LINE = np.stack([0.04 * np.arange(8), np.zeros(8)], 1)
SOLID = 0.02 * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def arriving(sound, xyz, angle_deg, elevation_deg=0):
    """It reaches the sensors nearer to its source earlier."""
    theta, phi = np.radians([angle_deg, elevation_deg])
    u = [np.sin(theta) * np.cos(phi), np.cos(theta) * np.cos(phi), np.sin(phi)]
    lead = xyz @ u[: xyz.shape[1]] / 343
    shift = np.exp(2j * np.pi * np.fft.rfftfreq(len(sound), 1 / RATE) * lead[:, None])
    return np.fft.irfft(np.fft.rfft(sound) * shift)


def syllables(rng, samples):
    """Bursts of noise that start at once and die away, about four a second."""
    starts = rng.random(samples) < 4 / RATE
    return fftconvolve(starts, np.exp(-np.arange(2400) / 600))[:samples] * rng.normal(size=samples)


def diffuse(rng, xyz, samples, level=False):
    """Waves of noise from 100 directions, all over the sphere or around the horizon."""
    n = np.arange(100)
    elevations = np.degrees(np.arcsin((2 * n + 1) / 100 - 1)) * (not level)
    waves = zip(137.508 * n, elevations, strict=True)
    return sum(arriving(rng.normal(size=samples), xyz, *wave) for wave in waves) / 10


def hear(audio, xyz, **settings):
    return doa.locate_wideband(audio, xyz, rate=RATE, **settings)


def assert_found(sources, truth, within):
    """Just these angles, in any order."""
    found = np.array([source.angle_deg for source in sources])
    assert len(found) == len(truth), sources
    assert abs((found[:, None] - truth + 180) % 360 - 180).min(0).max() < within, sources


@pytest.mark.parametrize("xyz", [SQUARE, LINE], ids=["square", "line"])
def test_silence_noise_and_diffuse_fields_give_no_source(xyz):
    rng = np.random.default_rng(43)
    noise, room = rng.normal(size=(len(xyz), RATE)), diffuse(rng, xyz, RATE)
    swell = np.repeat(np.exp(1.5 * rng.normal(size=10)), RATE // 10)
    for audio in (
        noise,
        0 * noise + 1,
        room,
        room * swell,
        noise * swell,
        diffuse(rng, xyz, RATE, True),
    ):
        spectrum = hear(audio, xyz)
        assert spectrum.sources == []
        assert spectrum.power.isfinite().all()


@pytest.mark.parametrize(
    ("xyz", "truth", "snr_db", "band", "within"),
    [
        (SQUARE, [20], -5, (300, 3500), 3),
        (SQUARE, [20], 40, (300, 3500), 0.2),
        (RING, [-130, 40], 10, (1000, 4000), 1.5),
        (RING, [20, 180], 10, (1000, 4000), 1.5),
        (LINE, [90], 10, (1000, 4000), 4),
        (LINE, [0, 10], 30, (1000, 4000), 0.2),
    ],
)
def test_steady_sources(xyz, truth, snr_db, band, within):
    rng = np.random.default_rng(45)
    audio = sum(arriving(rng.normal(size=2 * RATE), xyz, angle) for angle in truth)
    spectrum = hear(audio + 10 ** (-snr_db / 20) * rng.normal(size=audio.shape), xyz, band=band)
    assert_found(spectrum.sources, truth, within)
    share = (band[1] - band[0]) / (RATE / 2)
    assert spectrum.sources[0].power_db == pytest.approx(10 * np.log10(share), abs=1)


def test_a_wide_band_resolves_what_each_frequency_aliases():
    rng, xyz = np.random.default_rng(46), LINE[:4] * 5
    audio = arriving(rng.normal(size=RATE), xyz, 60) + 0.1 * rng.normal(size=(4, RATE))
    with pytest.warns(doa.AliasingWarning, match="85[78] Hz"):
        assert_found(hear(audio, xyz, band=(1000, 4000)).sources, [60], 0.5)


def test_tones_between_bins_on_an_offset():
    time = np.arange(RATE) / RATE
    tones = (arriving(np.sin(2 * np.pi * f * time), LINE, a) for f, a in [(1010, 50), (2333, -20)])
    sources = hear(5 + sum(tones), LINE).sources
    assert_found(sources, [50, -20], 0.1)
    assert [source.power_db for source in sources] == pytest.approx([-3, -3], abs=0.3)


def test_an_extended_source_keeps_its_extent():
    rng = np.random.default_rng(47)
    audio = sum(arriving(rng.normal(size=RATE), LINE, angle) for angle in range(10, 31))
    (source,) = hear(audio + rng.normal(size=audio.shape), LINE).sources
    assert source[:3] == pytest.approx((20, 10, 30), abs=2.5)


@pytest.mark.parametrize(
    ("xyz", "truth"),
    [(SOLID, [(-120, -30), (45, 20)]), (RING, [(-120, 50), (45, 30)]), (LINE, [(-60, 0), (5, 0)])],
    ids=["solid", "ring", "line"],
)
def test_bursts_in_a_diffuse_field(xyz, truth):
    rng = np.random.default_rng(48)
    audio = sum(arriving(syllables(rng, 3 * RATE), xyz, *place) for place in truth)
    spectrum = hear(audio + 0.1 * np.tile(diffuse(rng, xyz, RATE // 2), 6), xyz)
    assert_found(spectrum.sources, [angle for angle, _ in truth], 2)
    elevations = [source.elevation_deg for source in sorted(spectrum.sources)]
    assert elevations == (
        [None] * 2 if xyz is LINE else pytest.approx([e for _, e in truth], abs=8)
    )
    assert [axes.name for axes in doa.plot(spectrum).axes] == [
        "rectilinear" if xyz is LINE else "polar",
        "rectilinear",
    ]


def test_a_talker_along_an_axis_has_no_twin_from_the_top_of_the_band():
    rng = np.random.default_rng(54)
    sound = np.diff(syllables(rng, 2 * RATE + 2), 2)
    audio = arriving(sound, SQUARE, -90) + 0.02 * rng.normal(size=(4, 2 * RATE))
    with pytest.warns(doa.AliasingWarning):
        assert_found(hear(audio, SQUARE, band=(500, 4500)).sources, [-90], 2)


def test_a_talker_beside_a_fan_and_a_dead_microphone():
    rng = np.random.default_rng(49)
    audio = arriving(4 * syllables(rng, 3 * RATE), RING, -70)
    audio += arriving(rng.normal(size=3 * RATE), RING, 100)
    audio[2] = 0
    with pytest.warns(doa.SensorWarning, match="sensor 2 "):
        assert_found(hear(audio + 0.1 * rng.normal(size=audio.shape), RING).sources, [-70, 100], 3)


def test_a_long_recording_is_read_in_blocks_and_keeps_a_brief_talker(monkeypatch):
    monkeypatch.setattr(constants, "MOST_VOTES", 3000)
    rng, reads = np.random.default_rng(50), []
    turns = [arriving(syllables(rng, 4 * RATE), SQUARE, 30 if n != 5 else -100) for n in range(9)]

    class Watched(np.ndarray):
        def __getitem__(self, index):
            reads.append(part := np.asarray(self)[index])
            return part

    audio = np.concatenate(turns, 1)
    spectrum = hear((audio + 0.01 * rng.normal(size=audio.shape)).view(Watched), SQUARE)
    assert_found(spectrum.sources, [30, -100], 2)
    assert max(part.shape[1] for part in reads) < 5 * RATE
    seconds, angle, weight = spectrum.timeline
    assert 1000 < len(seconds) <= 3000
    other = seconds[(angle < -50) & (weight > 0.5)]
    assert 20 <= other.quantile(0.05) < other.quantile(0.95) <= 24


def test_the_average_does_not_depend_on_the_blocks(monkeypatch):
    audio = arriving(np.random.default_rng(51).normal(size=RATE), LINE, 20)
    whole = hear(audio, LINE).delay_and_sum
    monkeypatch.setattr(constants, "BLOCK_FRAMES", 50)
    torch.testing.assert_close(hear(audio, LINE).delay_and_sum, whole, rtol=1e-3, atol=0)


def test_the_callers_solver_gives_the_spectrum():
    rng = np.random.default_rng(52)
    audio = arriving(rng.normal(size=4000), LINE, 20) + rng.normal(size=(8, 4000))
    solver, results = DoLSBL(2.0, wideband=True), []
    solver.register_forward_hook(lambda *call: results.append(call[-1]))
    spectrum = hear(audio, LINE, solver=solver)
    assert_found(spectrum.sources, [20], 1)
    assert spectrum.power.argmax() == results[0].gamma.sum((0, 1)).argmax()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"band": (1000, 9000)}, "band must be"),
        ({"audio": torch.ones(4000, 4)}, "4 sensors"),
        ({"audio": torch.ones(4, 10)}, "10 samples"),
        ({"audio": torch.ones(4, 4000, dtype=torch.cfloat)}, "must be real"),
        ({"audio": torch.ones(4, 4000).index_fill(1, torch.tensor(77), torch.nan)}, r"\(0, 77\)"),
        ({"positions": torch.zeros(4)}, "different places"),
        ({"angles_deg": torch.tensor([3.0, 2.0])}, "increasing"),
        ({"solver": DoLSBL()}, "wideband=True"),
        ({"count": 1.5}, "count must be"),
    ],
)
def test_bad_input(change, message):
    good = {"audio": torch.randn(4, 4000), "positions": doa.line_array(4, 0.03), "rate": 8000}
    with pytest.raises(ValueError, match=message):
        doa.locate_wideband(**good | {"band": (500, 3000)} | change)


def test_the_office(data_dir):
    def listen(audio):
        xs = doa.line_array(8, 0.03)
        return doa.locate_wideband(audio, xs, rate=48000, band=(1000, 5000)).sources

    rng, mixture, together = np.random.default_rng(46), 0, 0
    for number, angle in OFFICE.items():
        response = wavfile.read(data_dir / "arrays" / f"room_source_{number}.wav")[1].T[12:20]
        assert_found(listen(response)[:1], [angle], 2)
        mixture += fftconvolve(response, rng.normal(size=(1, 48000)), axes=1)
        together += response
    assert_found(listen(mixture)[:3], list(OFFICE.values()), 2.2)
    assert_found(listen(together)[:3], list(OFFICE.values()), 4.5)


def run(capsys, *words):
    assert main(["doa", *map(str, words)]) == 0
    return capsys.readouterr()


@pytest.mark.parametrize("name", ["one", "two_a", "two_b", "three_a", "three_b"])
def test_recorded_talkers(name, data_dir, capsys):
    folder, truth = data_dir / "talkers", TALKERS[: {"on": 1, "tw": 2, "th": 3}[name[:2]]]
    out, err = run(
        capsys, folder / f"{name}.wav", "--positions", folder / "positions.csv", "--json"
    )
    sources = [doa.Source(**source) for source in json.loads(out)["sources"]]
    assert_found(sources, [angle for angle, _ in truth], 5)
    for angle, elevation in truth:
        (source,) = (s for s in sources if abs((s.angle_deg - angle + 180) % 360 - 180) < 5)
        assert source.elevation_deg == pytest.approx(elevation, abs=12)
    assert f"{name}.wav: 4 channels" in err
    assert "warning" not in err


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_known_count_of_talkers(count, data_dir):
    audio = wavfile.read(data_dir / "talkers" / "two_a.wav")[1].T
    sources = hear(audio, SQUARE, count=count).sources
    assert len(sources) == count
    assert_found(sources[:2], [-90, -135][:count], 5)


def test_positions_for_just_the_chosen_channels(data_dir, capsys):
    wav, xy = data_dir / "as_saved" / "six_channels.wav", data_dir / "talkers" / "positions.csv"
    header, row = run(capsys, wav, "--sensors", "1:5", "--positions", xy).out.splitlines()
    assert header.split()[-1] == "elevation"
    assert float(row.split("°")[0]) == pytest.approx(-90, abs=5)
    assert main(["doa", str(wav), "--positions", str(xy)]) == 1
    assert "--sensors" in capsys.readouterr().err


def test_the_command_names_a_dead_channel_as_the_file_counts_it(tmp_path, capsys):
    rng, wav, xyz = np.random.default_rng(53), tmp_path / "a.wav", tmp_path / "xyz.csv"
    audio = arriving(rng.normal(size=8000), RING, 40, 30) + 0.1 * rng.normal(size=(8, 8000))
    audio[5] = 0
    wavfile.write(wav, RATE, audio.T)
    np.savetxt(xyz, np.pad(RING, ((0, 0), (0, 1))), delimiter=",", header="x,y,z", comments="")
    out, err = run(capsys, wav, "--positions", xyz, "--sensors", "2:8", "--count", "1", "--json")
    (source,) = json.loads(out)["sources"]
    assert (source["angle_deg"], source["elevation_deg"]) == pytest.approx((40, 30), abs=1)
    assert "sensor 5 " in err
