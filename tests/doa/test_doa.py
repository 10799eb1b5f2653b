"""Steering vectors, and the sources in narrowband snapshots."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.optimize import minimize

from benchmarks import directions
from torch_dolsbl import DoLSBL, doa
from torch_dolsbl._problems.scores import kept, leaked
from torch_dolsbl._problems.synthetic import EXTENDED_SOURCES, extended_sources, normal

SQUARE = np.stack(np.meshgrid(np.arange(4) / 2, np.arange(4) / 2), -1).reshape(-1, 2)
CUBE = np.stack(np.meshgrid(*[[0, 0.4]] * 3), -1).reshape(-1, 3)


def angles(sources):
    return sorted(source.angle_deg for source in sources)


def snapshots(seed, positions, thetas, snr_db, shape, elevations=0.0, gains=1):
    """Gaussian sources in noise of unit power: (*shape[:-1], M, shape[-1])."""
    rng, xyz = np.random.default_rng(seed), np.reshape(positions, (len(positions), -1))
    theta, phi = np.broadcast_arrays(np.radians(thetas), np.radians(elevations))
    u = np.stack([np.sin(theta) * np.cos(phi), np.cos(theta) * np.cos(phi), np.sin(phi)])
    A = np.exp(2j * np.pi * xyz @ u[: xyz.shape[1]]) * 10 ** (np.array(snr_db) / 20)
    waves = gains * (A @ normal(rng, (*shape[:-1], len(thetas), shape[-1]), False))
    return waves + normal(rng, waves.shape, False)


def line(sensors, spacing=0.5):
    return spacing * np.arange(sensors)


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


@pytest.mark.parametrize("shape", [(10, 1), (32, 1), (4, 2), (8, 5), (20, 40), (12, 3000)])
def test_noise_alone_gives_no_source(shape):
    rng = np.random.default_rng(42)
    for _ in range(5):
        assert doa.locate(normal(rng, shape, False), doa.line_array(shape[0])).sources == []


def test_a_weak_source_is_found_in_many_snapshots():
    rng = np.random.default_rng(44)
    H = np.exp(1j * np.pi * np.arange(12)[:, None] * np.sin(np.radians(-40)))
    y = 1e-9 * (0.2 * H @ normal(rng, (1, 2000), False) + normal(rng, (12, 2000), False))
    assert angles(doa.locate(y, doa.line_array(12)).sources) == pytest.approx([-40], abs=1.5)


@pytest.mark.parametrize(
    ("positions", "truth", "snr_db", "L", "within"),
    [
        (line(8), [85], 20, 200, 0.6),
        (line(8), [-86], 20, 200, 0.8),
        (line(8, 0.45), [89.5], 20, 200, 3),
        (np.array([0, 1, 2, 3, 7, 11]) / 2, np.linspace(-60, 60, 8), 10, 1000, 1),
        (line(8), [20], -15, 10000, 1.5),
        (line(8), [-30, 20], [10, -15], 10000, 1.5),
        (line(12), [-25, 10], [5, 30], 100, 0.5),
        (np.stack([np.zeros(8), line(8)], 1), [50], 10, 50, 1),
    ],
    ids=["endfire", "other end", "dense", "sparse", "weak", "weak beside", "range", "along y"],
)
def test_every_source_is_listed_once(positions, truth, snr_db, L, within):
    spectrum = doa.locate(snapshots(1, positions, truth, snr_db, (3, L)), positions)
    for sources, power in zip(spectrum.sources, spectrum.power, strict=True):
        assert angles(sources) == pytest.approx(list(truth), abs=within)
        found = [source.power_db for source in sorted(sources)]
        assert found == pytest.approx(np.broadcast_to(snr_db, len(truth)), abs=2)
        for source in sources:
            near = (
                spectrum.angles_deg.deg2rad().sin() - np.sin(np.radians(source.angle_deg)) + 1
            ) % 2
            assert power[(near - 1).abs() < 0.05].sum() > 0.4 * 10 ** (source.power_db / 10)


@pytest.mark.parametrize(("M", "snr_db"), [(16, [20, 20]), (8, [20, 20]), (16, [20, 20, 0])])
def test_errors_of_gain_and_phase_make_no_ghosts(M, snr_db):
    errors = np.random.default_rng(2).normal(size=(2, 4, M, 1))
    gains = 10 ** (errors[0] / 20) * np.exp(1j * np.radians(10) * errors[1])
    truth = [-20, 25, 55][: len(snr_db)]
    y = snapshots(3, line(M), truth, snr_db, (4, 500), gains=gains)
    for sources in doa.locate(y, line(M)).sources:
        assert angles(sources) == pytest.approx(truth, abs=3)


@pytest.mark.parametrize("echo", [0.15, 1.0])
def test_an_echo_is_no_ghost_and_its_nulls_are_no_dead_sensors(echo, recwarn):
    rng = np.random.default_rng(4)
    waves = np.exp(1j * np.pi * np.arange(12)[:, None] * np.sin(np.radians([10, 22])))
    y = 10 * (waves @ [[1], [-echo]]) * normal(rng, (1, 200), False) + normal(rng, (12, 200), False)
    assert angles(doa.locate(y, line(12)).sources) == pytest.approx([10, 22], abs=0.5)
    assert not recwarn


@pytest.mark.parametrize(
    ("snr_db", "noise", "sensor"), [(20, 0, 3), (20, 1, 7), (0, 1, 0), (10, 30, 2)]
)
def test_a_dead_sensor_is_named_and_left_out(snr_db, noise, sensor):
    y = snapshots(5, line(8), [20], snr_db, (300,), gains=np.arange(8)[:, None] != sensor)
    y[sensor] *= noise
    with pytest.warns(doa.SensorWarning, match=f"sensor {sensor} "):
        assert angles(doa.locate(y, line(8)).sources) == pytest.approx([20], abs=1)


def test_a_dead_sensor_shows_in_a_batch_of_single_snapshots():
    y = snapshots(6, line(8), [20], 30, (40, 1), gains=np.arange(8)[:, None] != 5)
    with pytest.warns(doa.SensorWarning, match="sensor 5 "):
        found = doa.locate(y, line(8)).sources
    assert np.mean([angles(sources) == pytest.approx([20], abs=1) for sources in found]) > 0.9


def test_a_point_source_reaches_the_cramer_rao_bound():
    M, L, snr, theta = 8, 1000, 1000, 17.3
    found = doa.locate(snapshots(7, line(M), [theta], 30, (24, L)), line(M)).sources
    error = np.radians([source.angle_deg - theta for (source,) in found])
    variance = 6 * (1 + 1 / (M * snr)) / (L * snr * M * (M * M - 1))
    assert np.sqrt(np.mean(error**2)) < 1.5 * np.sqrt(variance) / np.pi / np.cos(np.radians(theta))


def test_the_sources_maximize_the_likelihood():
    y = snapshots(8, line(6), [5, 20], [12, 6], (200,))
    R, spectrum = y @ y.conj().T / 200, doa.locate(y, line(6))

    def cost(x):
        A = np.exp(1j * np.pi * np.arange(6)[:, None] * np.sin(np.radians(x[:2])))
        sigma = (A * 10 ** (x[2:4] / 10)) @ A.conj().T + x[4] * np.eye(6)
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, R)).real

    ours = [*np.array(spectrum.sources)[:, [0, 3]].T.flat, spectrum.noise_var]
    best = minimize(cost, [5, 20, 12, 6, 1], method="BFGS")
    np.testing.assert_allclose(ours, best.x, atol=0.02)


@pytest.mark.parametrize(
    ("positions", "truth"),
    [
        (SQUARE, [(-100, 25), (170, 60)]),
        (SQUARE, [(40, 15), (40, 65)]),
        (np.insert(SQUARE, 1, 0, 1), [(-30, -20), (20, 10)]),
        (CUBE, [(-130, -40), (20, 10)]),
    ],
    ids=["level", "one above the other", "upright", "solid"],
)
def test_elevations(positions, truth):
    thetas, phis = zip(*truth, strict=True)
    spectrum = doa.locate(snapshots(9, positions, thetas, 15, (100,), phis), positions)
    found = sorted(spectrum.sources, key=lambda source: source.elevation_deg)
    np.testing.assert_allclose([(s.angle_deg, s.elevation_deg) for s in found], truth, atol=1.5)
    assert doa.plot(spectrum).axes[0].name == "polar"


def test_steering_with_an_elevation():
    H = doa.steering(np.eye(3) / 4, np.array([90.0]), elevation_deg=30)
    np.testing.assert_allclose(H[:, 0].angle().rad2deg(), [90 * 0.75**0.5, 0, 45], atol=1e-4)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_known_count(count):
    y = snapshots(10, line(12), [-40, 10, 13], [25, 15, 15], (6, 100))
    for sources in doa.locate(y, line(12), count=count).sources:
        assert len(sources) == count
        assert sources[0].angle_deg == pytest.approx(-40, abs=0.2)
        if count == 3:
            assert angles(sources) == pytest.approx([-40, 10, 13], abs=0.7)


def test_a_batch_is_solved_as_one_and_as_each_alone(device):
    y = torch.tensor(snapshots(11, line(10), [-20, 31.5], 10, (2, 3, 8)), device=device)
    y[0, 1], y[1, 0] = 0, torch.randn_like(y[1, 0])
    solver, shapes = DoLSBL(1.0), []
    solver.register_forward_hook(lambda _, given, __: shapes.append(given[0].shape))
    spectrum = doa.locate(y, line(10), solver=solver)
    assert shapes == [(5, 10, 8)]
    assert (spectrum.power.shape, spectrum.power.device.type) == ((2, 3, 200), device.type)
    assert [[len(cell) for cell in row] for row in spectrum.sources] == [[2, 0, 2], [0, 2, 2]]
    for i, j in np.ndindex(2, 3):
        alone = doa.locate(y[i, j], line(10), solver=solver)
        np.testing.assert_allclose(spectrum.sources[i][j], alone.sources, atol=1e-4)
        assert float(spectrum.noise_var[i, j]) == pytest.approx(alone.noise_var, rel=1e-4)
    with pytest.raises(ValueError, match="batch"):
        doa.plot(spectrum)


def test_the_callers_grid_chooses_among_aliases_and_sides():
    y = snapshots(12, line(10, 1.0), [50], 20, (30,))
    with pytest.warns(doa.AliasingWarning):
        found = [
            doa.locate(y, line(10, 1.0), angles_deg=grid).sources
            for grid in (None, doa.angle_grid(0.5, 20, 70), doa.angle_grid(0.5, 110, 160))
        ]
    alias = np.degrees(np.arcsin(np.sin(np.radians(50)) - 1))
    assert [source.angle_deg for (source,) in found] == pytest.approx([alias, 50, 130], abs=0.2)


def test_a_known_count_is_of_the_sources_on_the_callers_grid():
    y = snapshots(13, line(12), [-8, 30], [25, 10], (50,))
    found = doa.locate(y, line(12), angles_deg=doa.angle_grid(0.5, -4, 60), count=1).sources
    assert angles(found) == pytest.approx([30], abs=0.5)


def test_the_elevation_does_not_unpack_and_is_never_lost():
    source = doa.Source(1.0, 0.0, 2.0, power_db=-3.0, elevation_deg=40.0)
    assert (tuple(source), doa.Source(*source).elevation_deg) == ((1, 0, 2, -3), None)
    for twin in pickle.loads(pickle.dumps(source)), copy.deepcopy(source), source._replace():
        assert (twin, twin.elevation_deg) == (source, 40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(30, 4)}, "add an axis"),
        ({"y": torch.full((4, 3), torch.nan)}, "NaN"),
        ({"y": torch.eye(4)[:, :1]}, "2 sensors that work"),
        ({"positions": torch.ones(4, 4)}, "positions must have shape"),
        ({"positions": torch.eye(3)[2] * torch.arange(4)[:, None]}, "not level"),
        ({"count": 0}, "count must be"),
        ({"count": 4}, "at most 3"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        doa.locate(**{"y": torch.ones(4, 3), "positions": line(4)} | change)


@pytest.mark.parametrize(("sensors", "within"), [(86, 0.5), (20, 0.5), (10, 1.5)])
def test_the_radar_snapshot(sensors, within, data_dir):
    y = loadmat(data_dir / "arrays" / "radar_two_reflectors.mat")["bv_final"][0, :sensors]
    assert angles(doa.locate(y, line(sensors)).sources[:2]) == pytest.approx([0, 7], abs=within)


@pytest.mark.parametrize("noise_var", [None, 1.0])
def test_one_snapshot_shows_three_targets_and_seldom_one_in_noise(noise_var):
    rng, positions = np.random.default_rng(5), doa.line_array(8)
    y, truth = directions.three_targets(rng, 60)
    assert directions.all_found(doa.locate(y, positions, noise_var=noise_var).sources, truth) > 0.95
    noise = doa.locate(normal(rng, (200, 8, 1), False), positions, noise_var=noise_var)
    assert directions.any_found(noise.sources) <= 0.05


def test_measured_cells_with_their_noise(data_dir):
    y, noise_var = directions.radar_cells(data_dir)
    found = doa.locate(y[::4], doa.line_array(8), noise_var=noise_var)
    assert directions.any_found(found.sources) >= 0.95


def test_each_problem_has_its_noise_var_and_many_snapshots_overrule_a_low_one():
    positions = np.arange(8) / 2
    y = snapshots(0, positions, [20.0], 0, (3, 400))
    found = doa.locate(y, positions, noise_var=[1.0, 0.2, 30.0]).sources
    assert [len(sources) for sources in found] == [1, 1, 0]
    with pytest.raises(ValueError, match=r"noise_var must be a number or broadcast .* \(3,\)"):
        doa.locate(y, positions, noise_var=[1.0, 2.0])
    with pytest.raises(ValueError, match="noise_var must be at least 0"):
        doa.locate(y, positions, noise_var=-1)
