"""Source maps from a cross-spectral matrix."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.optimize import nnls

from benchmarks import maps
from torch_dolsbl import doa
from torch_dolsbl.doa import _powers


def scene(N=30, M=12, L=200):
    H, powers = (
        torch.randn(M, N, dtype=torch.cdouble),
        torch.rand(N).double() * (torch.arange(N) < 5),
    )
    y = H @ (powers.sqrt()[:, None] * torch.randn(N, L, dtype=H.dtype))
    return y @ y.mH / L + torch.diag(10 * torch.rand(M)), H, powers


def test_without_the_penalty_it_is_nnls_off_the_diagonal(monkeypatch):
    monkeypatch.setattr(_powers, "_SMOOTHING", 0)
    (C, H, _), off = scene(80), ~np.eye(12, dtype=bool)
    A, b = np.einsum("in,jn->ijn", H, H.conj().resolve_conj())[off], C.numpy()[off]
    expected = nnls(np.r_[A.real, A.imag], np.r_[b.real, b.imag])[0]
    assert relative_error(doa.source_powers(C, H), expected) < 1e-5


@pytest.mark.parametrize("grid", [None, (5, 6), (1, 30)])
def test_an_exact_matrix_gives_its_powers_in_any_units_and_batch(grid):
    _, H, powers = scene()
    H[:, -1] = 0
    C = (H * powers) @ H.mH + torch.diag(10 * torch.rand(12))
    scales = torch.tensor([1e-20, 0, 1e20]).double()[:, None]
    found = doa.source_powers((scales[..., None] * C).numpy(), 1e3 * H, grid=grid)
    assert not found[1].any()
    assert relative_error(1e6 * found[::2] / scales[::2], powers.expand(2, -1)) < 1e-6
    assert doa.source_powers(C.cfloat(), H.cfloat()).dtype == torch.float32


@pytest.mark.parametrize("kind", ["points", "a line", "a patch"])
def test_it_is_ahead_of_clean_sc(kind):
    rng = np.random.default_rng(5)
    scenes = [maps.simulated(rng, kind) for _ in range(4)]
    ours, theirs = (
        np.mean([maps.map_error_db(method(C, H), truth) for C, H, truth in scenes])
        for method in (doa.source_powers, maps.clean_sc)
    )
    assert ours < theirs


def test_gradients_reach_the_matrix_and_H(monkeypatch):
    monkeypatch.setattr(_powers, "_SMOOTHING", 0)
    given = [a.requires_grad_() for a in scene(8, 6)[:2]]
    assert torch.autograd.gradcheck(doa.source_powers, given, fast_mode=True)


def test_a_far_point_is_a_plane_wave_and_a_near_one_falls_with_distance():
    line, angle = doa.line_array(5) - 1, torch.tensor(0.4).double()
    far = doa.point_steering(line, 1e7 * torch.stack([angle.sin(), angle.cos()])[None], [1.0, 3.0])
    assert torch.allclose(far, doa.steering(line, angle.rad2deg()[None], [1.0, 3.0]), atol=1e-4)
    near = doa.point_steering([0.0, 2.0], [[-1.0, 0.0]], 4.0)
    assert torch.allclose(near[:, 0], torch.tensor([2j, -2j / 3]), atol=1e-6)


def test_bad_input_is_refused():
    C, H, _ = scene()
    for given, cause in [
        ((C.triu(), H), "Hermitian"),
        ((C[1:], H), r"\(\.\.\., M, M\)"),
        ((C, H.T), "M = 12"),
        ((C * torch.nan, H), "csm must be finite"),
        ((C.expand(2, -1, -1), H.expand(3, -1, -1)), "broadcast"),
    ]:
        with pytest.raises(ValueError, match=cause):
            doa.source_powers(*given)
    with pytest.raises(ValueError, match="grid"):
        doa.source_powers(C, H, grid=(4, 4))
    with pytest.raises(ValueError, match="on a sensor"):
        doa.point_steering([0.0, 1.0], [1.0])
