"""``log_evidence`` against enumeration and against the rules that any density obeys."""

import math

import pytest
import torch
from helpers import median, small

from benchmarks import hints as problems
from torch_dolsbl import BayesDoLSBL, Operator
from torch_dolsbl._problems.scores import nse_db

pytestmark = pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
evidence = BayesDoLSBL().log_evidence


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("M", "L"), [(7, 1), (7, 3), (14, 2)])
def test_it_and_its_gradients_are_near_those_of_enumeration(M, L, dtype):
    gaps, cosines = [], []
    for _ in range(6):
        H, noise_var = torch.randn(M, 10, dtype=dtype), torch.tensor(0.04).double()
        y = H[:, [2, 7]] @ torch.randn(2, L, dtype=dtype) + 0.1 * torch.randn(M, L, dtype=dtype)
        given = H.requires_grad_(), noise_var.requires_grad_()
        ours, exact = evidence(y, *given), problems.enumerated(y, *given)
        (a, c), (b, d) = (torch.autograd.grad(value, given) for value in (ours, exact))
        gaps.append(ours - exact), cosines.append((a.conj() * b).sum().real / a.norm() / b.norm())
        assert abs(0.04 * (c - d)) < 0.2 * M * L  # for log λ
    assert torch.stack(gaps).abs().mean() < 1.5
    assert median(torch.stack(cosines)) > 0.9


def test_idle_columns_cost_what_it_takes_to_name_the_active_ones():
    H = torch.randn(30, 300).double()
    y = H[:, [1, 5, 9]] @ torch.randn(8, 3, 2).double() + 0.05 * torch.randn(8, 30, 2)
    price = math.log(301 * math.comb(300, 3) / (31 * math.comb(30, 3)))
    assert median(evidence(y, H[:, :30]) - evidence(y, H)) == pytest.approx(price, abs=2.5)


@pytest.mark.parametrize("real", [True, False])
def test_it_changes_with_y_as_a_density_does(real):
    (y, H), parts = small(real=real)[:2], 1 if real else 2
    plain, scale = evidence(y, H), torch.linspace(0.5, 9, 14).double()[:, None]
    assert plain.shape == (3,)
    assert torch.allclose(evidence(y, 50 * H), plain)
    assert torch.allclose(evidence(8 * y, H), plain - parts * 14 * 3 * math.log(8))
    found = evidence(scale * y, scale * H, noise_cov=scale[:, 0] ** 2)
    assert torch.allclose(found, plain - parts * 3 * scale.log().sum())
    root = 0.9 * torch.eye(14).to(y) + 0.1
    found = evidence(root @ y, root @ H, noise_cov=root @ root)
    assert torch.allclose(found, plain - parts * 3 * root.real.logdet())
    assert torch.allclose(evidence(y, H, mask=torch.arange(14) > 1), evidence(y[:, 2:], H[2:]))


def test_noise_alone_has_the_gaussian_density_under_every_option():
    y, H = torch.randn(4, 40, 2, dtype=torch.cdouble), torch.randn(40, 20, dtype=torch.cdouble)
    exact = -(y.abs().square() + math.log(math.pi)).sum((1, 2))
    for options in {}, {"constraint": "real"}, {"groups": torch.arange(20) % 5}:
        assert (BayesDoLSBL(**options).log_evidence(y, H, 1.0) - exact).abs().max() < 5
    assert abs(BayesDoLSBL(wideband=True).log_evidence(y, H, 1.0) - exact.sum()) < 5


def test_it_prefers_true_hints():
    y, H, x, labels = problems.grouped(8, M=70)
    plain, on = evidence(y, H), (x != 0)[..., 0]
    assert (BayesDoLSBL(groups=labels).log_evidence(y, H) > plain + 10).all()
    assert (evidence(y, H, p_prior=torch.where(on, 0.9, 0.01)) > plain + 10).all()
    assert (evidence(y, H, p_prior=torch.where(on.roll(1, 0), 0.9, 0.01)) < plain).all()


def test_an_operators_parameter_gets_the_matrixs_gradient():
    (y, H), gain = small()[:2], torch.ones(14, 1, dtype=torch.float64, requires_grad=True)
    operator = Operator(lambda X: gain * (H @ X), lambda Y: H.mH @ (gain * Y), H.shape)
    ours, theirs = (
        torch.autograd.grad(evidence(y, a).sum(), gain)[0] for a in (operator, gain * H)
    )
    assert torch.allclose(ours, theirs)
    large = Operator(lambda X: X[:6000], lambda Y: torch.cat([Y, 0 * Y]), (6000, 12000))
    with pytest.raises(TypeError, match="log_evidence needs H as a matrix"):
        evidence(torch.randn(6000), large)


def test_an_array_calibrates_itself():
    y, H, true, x = problems.uncalibrated(64)
    learned, best = (nse_db(BayesDoLSBL()(y, a).x, x) for a in (problems.calibrated(y, H), true))
    assert median(learned - best) < 0.5
