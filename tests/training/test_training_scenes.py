"""Each kind of scene has the property that it is named for."""

import numpy as np
import pytest
import torch

from torch_dolsbl.training import Scene
from torch_dolsbl.training._dictionaries import DICTIONARIES

TINY = {"rows": (10, 12), "columns": (24, 30), "snapshots": (1, 3)}


def draw(size=1, seed=0, **options):
    return Scene(**options).draw(np.random.default_rng(seed), size, 0)


@pytest.mark.parametrize("dictionary", DICTIONARIES)
@pytest.mark.parametrize("signal", ["blocks", "long_blocks", "smooth", "sources"])
def test_a_scene_keeps_its_ranges(signal, dictionary):
    scene, rng = Scene(signal, dictionary, snr_db=(10, 12), **TINY), np.random.default_rng(0)
    y, H, x, gamma, noise_var, _ = scene.draw(rng, 200, 0)
    assert 10 <= H.shape[0] <= 12
    assert 24 <= H.shape[1] <= 30
    assert torch.equal(x[..., 0] != 0, gamma > 0)
    snr = (H @ x).abs().square().mean((1, 2)) / noise_var
    assert ((snr > 10) & (snr < 10**1.2)).all()
    noise = (y - H @ x).abs().square().mean((1, 2)) / noise_var
    assert float(noise.mean()) == pytest.approx(1, abs=0.1)


def test_own_files_are_used_and_their_examples_are_split(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    H, X = np.random.default_rng(0).normal(size=(6, 9)), np.arange(20.0)[:, None] * np.ones(9)
    np.savez("own.npz", H=H, X=X)
    scene = Scene(f"{tmp_path}/own.npz:X", f"{tmp_path}/own.npz:H")
    samples = [scene.draw(np.random.default_rng(0), 200, split) for split in range(3)]
    assert np.array_equal(samples[0].H, H)
    assert [set(s.x[:, 0, 0].tolist()) for s in samples] == [set(range(1, 18)), {18}, {19}]
    np.save("short.npy", X[:, :6])
    with pytest.raises(ValueError, match="9 columns, but each X has 6 rows"):
        Scene(f"{tmp_path}/short.npy", f"{tmp_path}/own.npz:H")


@pytest.mark.parametrize(
    "options",
    [
        {"rows": (9, 3)},
        {"signal": "block"},
        {"real": 2},
        {"runs": [400]},
        {"weight": 0},
        {"row_correlation": (0, 2)},
        {"snr_db": (0, np.nan)},
        {"width": (0, 1)},
        {"dictionary_seed": -1},
    ],
)
def test_a_bad_scene(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Scene(**options)


@pytest.mark.parametrize("dictionary", DICTIONARIES)
@pytest.mark.parametrize(("M", "N"), [(1, 1), (1, 7), (7, 1), (9, 4)])
def test_odd_sizes(dictionary, M, N):
    for seed in range(4):
        y, H, *_ = draw(2, seed, dictionary=dictionary, rows=(M, M), columns=(N, N))
        assert H.shape == (M, N)
        assert y.isfinite().all()


def test_the_condition_number():
    H = draw(dictionary="ill_conditioned", condition=(1e3, 1e3)).H
    assert np.linalg.cond(H) == pytest.approx(1e3)


def test_oversampling_makes_neighbouring_delays_alike():
    for factor in 1, 2, 4:
        H = draw(dictionary="fourier", oversampling=(factor, factor), rows=(400, 400)).H
        assert float((H[:, 7].conj() @ H[:, 8]).abs() / 400) == pytest.approx(
            np.sinc(1 / factor), abs=0.1
        )


def test_blurs_and_convolutions_are_shifts_of_one_pulse():
    square = {"rows": (30, 30), "columns": (30, 30), "width": (1.5, 1.5), "real": 1}
    blur = draw(dictionary="blur", **square).H
    np.testing.assert_allclose(blur[0, :5], np.exp(-(np.arange(5) ** 2) / 4.5))
    for H in blur, *(draw(1, seed, dictionary="convolution", **square).H for seed in range(9)):
        np.testing.assert_allclose(H[1:, 1:], H[:-1, :-1], atol=1e-12)


def test_a_binary_dictionary_has_equally_many_ones_in_each_column():
    H = draw(dictionary="binary", real=1).H
    assert H.unique().tolist() == [0, 1]
    assert len(H.sum(0).unique()) == 1


def test_a_seed_fixes_the_dictionary_and_nothing_else():
    one, other = (draw(1, s, dictionary="fourier", dictionary_seed=3, **TINY) for s in (0, 1))
    assert torch.equal(one.H, other.H)
    assert one.noise_var != other.noise_var


def test_long_blocks_with_smooth_amplitudes_and_alike_snapshots():
    x = draw(
        300,
        signal="long_blocks",
        active=(1, 1),
        row_correlation=(0.9, 0.9),
        snapshot_correlation=(0.5, 0.5),
    ).x
    active = x[..., 0] != 0
    assert ((active.sum(1) - 40).abs() <= 2).all()
    assert (active.diff().sum(1) <= 10).all()

    def correlation(a, b):
        return float((a.conj() * b).sum().real / (a.norm() * b.norm()))

    both = active[:, 1:] & active[:, :-1]
    assert correlation(x[:, 1:][both], x[:, :-1][both]) == pytest.approx(0.9, abs=0.02)
    assert correlation(x[..., 1:], x[..., :-1]) == pytest.approx(0.5, abs=0.05)


def test_equal_snapshots():
    x = draw(snapshot_correlation=(1, 1)).x
    assert torch.equal(x, x[..., :1].expand_as(x))


def test_noise_alone():
    y, _, x, _, noise_var, _ = draw(20, signal="noise")
    assert not x.any()
    assert float(y.abs().square().mean() / noise_var.mean()) == pytest.approx(1, abs=0.1)
