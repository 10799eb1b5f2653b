"""Operators with zero, tiny or unusual columns, and the budget of products."""

import gc
import weakref

import pytest
import torch
from helpers import relative_error
from torch.fft import fft, fft2, ifft, ifft2

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, Operator
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._posterior import constants
from torch_dolsbl._posterior.gaussian import Prior
from torch_dolsbl._posterior.probed import Probed
from torch_dolsbl._posterior.products import Products
from torch_dolsbl._posterior.survey import survey

BOTH = pytest.mark.parametrize("cls", [DoLSBL, BayesDoLSBL])
PROBES = 4
SURVEY = 150
"""Products that the checks and the survey may take."""


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """No H counts as small, and each gets as few probes as a large one."""
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    monkeypatch.setattr(constants, "PROBED_SENSORS", 1 << 12)
    monkeypatch.setattr(constants, "OWN_PROBES", PROBES)
    monkeypatch.setattr(constants, "MOST_PROBES", PROBES)
    torch.manual_seed(0)


class Counted:
    def __init__(self, forward, adjoint, shape):
        self.products = 0
        self.H = Operator(self.counting(forward), self.counting(adjoint), shape)

    def counting(self, function):
        def counted(X):
            self.products += X.shape[1]
            return function(X)

        return counted


def counted(H):
    return Counted(H.matmul, H.mH.matmul, H.shape)


def surveyed(H, dtype=torch.complex64):
    return survey(Products(H, dtype), torch.empty(0, dtype=dtype))


def haar(images):
    """One level, with each wavelet in the place of one of its pixels. It is its own inverse."""
    for _ in range(2):
        even, odd = images.unflatten(-1, (-1, 2)).unbind(-1)
        images = torch.stack([even + odd, even - odd], -1).flatten(-2).mT / 2**0.5
    return images


def scanner(n, outside=0.0):
    """Four coils whose maps are scaled by ``outside`` beyond a disc, and that disc."""
    u, v = torch.meshgrid(*[torch.linspace(-1, 1, n)] * 2, indexing="ij")
    disc = torch.hypot(u, v) < 0.8
    maps = torch.stack([torch.exp((0.7 + 1j) * a) for a in (u, -u, v, -v)])
    maps = maps / maps.norm(dim=0) * torch.where(disc, 1, outside)
    kept = torch.rand(n, n) < 0.4

    def forward(X):
        spectra = fft2(maps * haar(X.T.reshape(-1, 1, n, n)), norm="ortho")
        return spectra[..., kept].flatten(1).T

    def adjoint(Y):
        spectra = Y.new_zeros(Y.shape[1], 4, n, n)
        spectra[..., kept] = Y.T.unflatten(1, (4, -1))
        return haar((maps.conj() * ifft2(spectra, norm="ortho")).sum(1)).flatten(1).T

    return Counted(forward, adjoint, (4 * int(kept.sum()), n * n)), disc


@BOTH
def test_cropped_coil_maps_cost_no_accuracy_and_few_products(cls):
    image, errors = torch.zeros(32, 32, dtype=torch.complex64), []
    image[9:22, 8:23], image[12:17, 11:16] = 1, 2
    for outside in 1.0, 0.0, 1e-5:
        torch.manual_seed(1)
        scan, disc = scanner(32, outside)
        y = scan.H.forward(haar(image).reshape(-1, 1))
        result = cls()(y + 0.01 * torch.randn_like(y), scan.H)
        assert result.converged
        assert scan.products < 3000
        errors.append(relative_error(haar(result.x.view(32, 32))[disc], image[disc]))
    assert max(errors[1:]) < min(1.2 * errors[0], 0.02)


@pytest.mark.parametrize("count", [1, 20, 500])
def test_columns_that_are_zero_or_only_rounding_are_found_and_tiny_ones_are_measured(count):
    H, gain = torch.randn(128, 512, dtype=torch.complex64), torch.ones(512, 1)
    gain[:count], gain[-1] = 0, 1e-3
    exact = counted(H * gain.T).H
    rounded = Operator(
        lambda X: exact.forward(ifft(fft(X, dim=0), dim=0)),
        lambda Y: ifft(fft(exact.adjoint(Y), dim=0), dim=0),
        H.shape,
    )
    for found in surveyed(exact), surveyed(rounded):
        assert torch.equal(found.seen, (gain[:, 0] > 0).float())
        assert 0.6 < found.scale[-1] / (1e-3 * H[:, -1].norm()) < 1.6


def test_zero_columns_leave_the_other_rows_variances_alone():
    H = torch.randn(256, 768).double() / 16
    H[:, 384:] = 0
    found, gamma = surveyed(counted(H).H, H.dtype), torch.full((1, 768), 0.01).double()
    model = Probed(torch.randn(1, 1, 256).double(), found, 1)
    share = model.infer(Prior(gamma, gamma[:, :1])).share[0]
    H = H / found.scale
    exact = (H.T @ (H @ H.T + torch.eye(256)).inverse() @ H).diagonal()
    assert float(share.sum()) == pytest.approx(float(exact.sum()), rel=0.15)
    assert not share[384:].any()


def blurred(L=1, noise=1e-3):
    lag = torch.arange(64.0).double() - torch.arange(64)[:, None]
    H, x = torch.exp(-(lag**2) / 2), torch.zeros(64, L).double()
    x[20:24] = torch.randn(4, L)
    return H @ x + noise * torch.randn(64, L), counted(H), x


@BOTH
@pytest.mark.parametrize(("options", "L"), [({}, 1), ({}, 3), ({"tol": 0, "max_iter": 30}, 1)])
def test_past_the_budget_a_solver_returns_what_it_has(cls, options, L, monkeypatch):
    monkeypatch.setattr(constants, "PRODUCT_BUDGET", 300)
    y, blur, x = blurred(L)
    with pytest.warns(ConvergenceWarning, match="budget of products.*Pass a noise_var"):
        result = cls(**options)(y, blur.H, 1e-6)
    assert 0.8 * 300 * (L + PROBES) < blur.products < 300 * (L + PROBES) + SURVEY
    assert not result.converged
    assert relative_error(result.x, x) < 0.3


def test_the_budget_holds_for_orthogonal_rows_too(monkeypatch):
    monkeypatch.setattr(constants, "PRODUCT_BUDGET", 24)
    rows, x = fft(torch.eye(512), norm="ortho")[torch.randperm(512)[:256]], torch.zeros(512, 1)
    x[40:46] = 1
    y, products = rows @ (x + 0j) + 0.001 * torch.randn(256, 1, dtype=rows.dtype), []
    for max_iter in 15, 30:
        fourier = counted(rows)
        with pytest.warns(ConvergenceWarning, match="budget of products"):
            result = BayesDoLSBL(max_iter=max_iter, tol=0)(y, fourier.H)
        assert relative_error(result.x, x) < 0.01
        products.append(fourier.products)
    assert products[0] == products[1]


def test_each_problem_has_its_own_budget(monkeypatch):
    monkeypatch.setattr(constants, "PRODUCT_BUDGET", 400)
    y, blur, _ = blurred()
    with pytest.warns(ConvergenceWarning, match="1 of 2 problems used up"):
        result = DoLSBL()(torch.stack([y, y]), blur.H, torch.tensor([1e-6, 1.0]))
    assert result.converged.tolist() == [False, True]


def test_a_second_run_draws_on_the_same_budget():
    y, blur, _ = blurred()
    model = Probed(y.T[None], surveyed(blur.H, y.dtype), 1)
    for other in model.take(torch.tensor([0])), model.observing(model.Yh, 1):
        before = model.ledger.spent
        other.infer(Prior(torch.ones(1, 64).double(), torch.ones(1, 1).double()))
        assert model.ledger.spent > before


def test_all_solves_of_a_backward_pass_share_a_budget(monkeypatch):
    y, blur, _ = blurred(noise=0.1)
    loss = DoLSBL(max_iter=4, tol=0)(y.requires_grad_(), blur.H, 0.01).x.square().sum()

    def backward():
        blur.products = 0
        torch.autograd.grad(loss, y, retain_graph=True)
        return blur.products

    cost = backward() / (1 + PROBES)
    monkeypatch.setattr(constants, "GRADIENT_BUDGET", cost + 1)
    assert backward() == backward()
    monkeypatch.setattr(constants, "GRADIENT_BUDGET", 0.8 * cost)
    with pytest.raises(FloatingPointError, match="budget of products"):
        backward()
    assert blur.products <= 0.8 * cost * (1 + PROBES)


def test_a_graph_is_freed_with_its_result():
    y, blur, _ = blurred(noise=0.1)
    DoLSBL(max_iter=2, tol=0)(y.requires_grad_(), blur.H, 0.01)
    held = weakref.ref(y)
    del y
    gc.collect()
    assert held() is None
