"""``Tracker``."""

import io
import pickle

import pytest
import torch
from helpers import median, relative_error

from benchmarks.hints import moving_blocks, noisy, tracked
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, Tracker
from torch_dolsbl._problems.scores import nse_db

pytestmark = pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")


def alone(y, H):
    return BayesDoLSBL()(y, H).x


def test_it_solves_frames_that_fail_alone_and_recovers_from_a_new_scene():
    _, H, x = moving_blocks(30, frames=16, streams=8)
    x[9:] = x[9:].roll(31, 2)
    errors = nse_db(tracked(noisy(H @ x, 20)[0], H), x)
    assert median(errors[4:9]) < -16
    assert median(errors[11]) < -14
    assert median(errors[12:]) < -16


def test_frames_that_share_nothing_lose_nothing():
    _, H, x = moving_blocks(42, frames=10, streams=8)
    x = torch.stack([a.roll(47 * t, 1) for t, a in enumerate(x)])
    y = noisy(H @ x, 20)[0]
    assert (nse_db(tracked(y, H), x) - nse_db(alone(y, H), x)).mean() < 0.5


def test_it_follows_the_level_of_the_signal_and_of_the_noise():
    y, H, x = moving_blocks(50, frames=16, streams=4)
    y[5:], x[5:] = 100 * y[5:], 100 * x[5:]
    y[9:] = noisy(H @ x[9:], 50)[0]
    y[7] = 0
    errors = nse_db(tracked(y, H), x)
    assert median(errors[5:7]) < -18
    assert median(errors[12:]) < -42


def test_streams_are_apart_and_the_past_is_saved_and_forgotten():
    y, H = (a.double() for a in moving_blocks(40, frames=7, streams=3)[:2])
    together, tracker = tracked(y, H), Tracker(H)
    for frame in y[:6, 1, :, 0]:
        tracker(frame.numpy())
    torch.save(tracker.state_dict(), file := io.BytesIO())
    loaded = Tracker(H)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for each in loaded, pickle.loads(pickle.dumps(tracker)), tracker:
        assert relative_error(each(y[6, 1, :, 0]).x, together[6, 1, :, 0]) < 1e-6
    with pytest.raises(ValueError, match=r"shape \(3, 40, 1\).*had \(40,\).*reset"):
        tracker(y[0])
    tracker.reset()
    assert relative_error(tracker(y[0]).x, alone(y[0], H)) < 1e-9


def test_it_takes_masks_a_known_noise_a_grid_and_passes_a_gradient():
    H, x = torch.randn(30, 64, dtype=torch.cfloat), torch.zeros(8, 8, 2, dtype=torch.cfloat)
    tracker = Tracker(H, BayesDoLSBL(grid=(8, 8), gradient="implicit"))
    for _ in range(6):
        x[2:5, 3:6] = torch.randn(3, 3, 2, dtype=torch.cfloat)
        mask, y = torch.rand(30) > 0.2, H @ x.view(64, 2) + 0.1 * torch.randn(30, 2, dtype=x.dtype)
        y = y.masked_fill(~mask[:, None], torch.nan).requires_grad_()
        found = tracker(y, 0.01, mask=mask)
        found.x.abs().sum().backward()
    assert relative_error(found.x, x.view(64, 2)) < 0.06
    assert found.noise_var == pytest.approx(0.01)
    assert torch.equal(y.grad.any(1), mask)


def test_a_bad_frame_leaves_the_past_as_it_was_and_failures_are_reported():
    y, H, _ = moving_blocks(40, frames=3, streams=2)
    tracker = Tracker(H)
    tracker(y[0])
    with pytest.raises(ValueError, match="y must be finite"):
        tracker(y[1] / 0)
    assert torch.equal(tracker(y[1]).x, tracked(y[:2], H)[1])
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        Tracker(H, BayesDoLSBL(max_iter=3))(y[0])
    with pytest.raises(TypeError, match="BayesDoLSBL"):
        Tracker(H, DoLSBL())
    with pytest.raises(ValueError, match="wideband"):
        Tracker(H, BayesDoLSBL(wideband=True))
