"""Bad input is refused with its name and what was expected."""

import numpy as np
import pytest
import torch
from helpers import BASELINES

from torch_dolsbl import DoLSBL, RecoveryLayer, UnrolledDoLSBL

Y, H = torch.ones(6, 2), torch.eye(6, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(5, 2), H), r"y must have shape .* M = 6"),
        ((torch.ones(4, 6), H), r"add an axis: y\[..., None\]"),
        ((torch.tensor(1.0), H), "y must have shape"),
        ((Y, torch.ones(6)), "H must have shape"),
        ((torch.ones(3, 6, 2), torch.ones(4, 6, 10)), "must broadcast"),
        ((torch.ones(6, 0), H), "y is empty"),
        ((torch.ones(0, 6, 1), H), "y is empty"),
        ((Y, torch.ones(6, 0)), "H is empty"),
        ((Y * torch.nan, H), r"y must be finite, but holds NaN at index \(0, 0\)"),
        ((Y, (H + 1) * torch.inf), "H must be finite, but holds infinity"),
        ((Y, H.to("meta")), "one device"),
        ((Y, H, -1.0), "noise_var must be at least 0"),
        ((Y, H, np.nan), "noise_var must be finite"),
        ((Y, H, 1j), "noise_var must be real"),
        ((Y, H, torch.ones(3)), "noise_var must be a number or broadcast"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        DoLSBL()(*arguments)


@pytest.mark.parametrize("y", [None, "y.npy", np.array(["a"]), [[1], [1, 2]]])
def test_what_is_no_array(y):
    with pytest.raises(TypeError, match="y must be a tensor or"):
        DoLSBL()(y, H)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        *((DoLSBL, "tau", value) for value in (-1, "best", np.nan, [1], torch.tensor(-1.0))),
        *((DoLSBL, "grid", value) for value in (10, (2, 0), (2, 2.5), (3, 3))),
        *((DoLSBL, "max_iter", value) for value in (0, 2.5, True)),
        (DoLSBL, "rho", 0),
        (DoLSBL, "a0", -2),
        (DoLSBL, "b0", -1),
        (DoLSBL, "tol", -1),
        (DoLSBL, "validate", "no"),
        (DoLSBL, "wideband", True),
        (DoLSBL.paper, "b0", 0),
        (DoLSBL.paper, "admm_iter", 0),
        (UnrolledDoLSBL, "layers", 0),
        (UnrolledDoLSBL.pretrained, "name", "../best"),
    ],
)
def test_bad_options(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})(Y, H)


@pytest.mark.parametrize("cls", BASELINES.values())
def test_a_baseline_asks_for_the_noise(cls):
    with pytest.raises(ValueError, match=f"{cls.__name__} needs the noise variance"):
        cls()(Y, H)


def test_the_layer_needs_a_matrix():
    with pytest.raises(ValueError, match="H must have shape"):
        RecoveryLayer(torch.ones(3))
