"""The parts of ``BayesDoLSBL``, each against enumeration or a dense formula."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torch_dolsbl._bayes import constants
from torch_dolsbl._bayes.ep import amplitudes, energies, levels, sites, snapshots, tilted
from torch_dolsbl._bayes.ep.lines import Lines
from torch_dolsbl._linalg.packed import PackedDictionary
from torch_dolsbl._posterior.dense import Dense
from torch_dolsbl._posterior.gaussian import Prior

REAL, COMPLEX = torch.float64, torch.complex128
LAYOUTS = [Lines((1, 7)), Lines((2, 7)), Lines((7, 3), vertical=True), Lines((1, 1))]


@pytest.fixture(params=[16, 3], ids=["one segment", "three with padding"])
def _segment(request, monkeypatch):
    monkeypatch.setattr(constants, "SEGMENT", request.param)


def rows_of_each_line(layout):
    cells = np.arange(layout.grid[0] * layout.grid[1]).reshape(layout.grid)
    return cells.T if layout.vertical else cells


@pytest.mark.usefixtures("_segment")
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_passes_equal_enumeration(layout):
    K, N = 3, layout.count * layout.length
    seen, T = torch.rand(1, K, N, dtype=REAL) ** 3, torch.randn(1, K, K, dtype=REAL).softmax(-1)
    initial = torch.randn(K, dtype=REAL).softmax(-1)
    ends = torch.stack([initial, torch.ones(K)])[None, ..., None].expand(
        -1, -1, -1, layout.segments
    )
    for _ in range(layout.pieces):
        found = levels.passes(layout.fold(seen, 1.0), T, ends, layout.linked(seen))
        ends = layout.hand_on(*found.leaving, initial, torch.ones_like(initial))

    seen, T, weights, counts = seen[0].numpy(), T[0].numpy(), np.zeros((K, N)), np.zeros((K, K))
    paths = np.array(list(itertools.product(range(K), repeat=layout.length)))
    steps = paths[:, :-1], paths[:, 1:]
    for rows in rows_of_each_line(layout):
        p = (initial.numpy() @ T)[paths[:, 0]] * T[steps].prod(1) * seen[paths, rows].prod(1)
        np.add.at(weights, (paths, rows), (p / p.sum())[:, None])
        np.add.at(counts, steps, (p / p.sum())[:, None])
    assert_allclose(layout.unfold(found.weights)[0], weights, rtol=1e-10)
    assert_allclose(found.counts[0], counts, rtol=1e-10)


@pytest.mark.usefixtures("_segment")
@pytest.mark.parametrize("c", [-0.9, 0.6 + 0.7j])
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_smoother_equals_the_dense_gaussian(layout, c):
    dtype, N = COMPLEX if isinstance(c, complex) else REAL, layout.count * layout.length
    messages = torch.randn(1, 3, N, dtype=dtype)
    messages[:, 0] = 3 * torch.rand(N)
    ends = amplitudes.unit(messages)[:, None].expand(1, 2, -1, layout.segments)
    for _ in range(layout.pieces):
        added, ends = amplitudes.smooth(
            messages, torch.full((1, 1, 1), c, dtype=dtype), ends, layout
        )

    lag = np.subtract.outer(np.arange(layout.length), np.arange(layout.length))
    prior = np.where(lag >= 0, c ** abs(lag), np.conj(c) ** abs(lag))
    for rows in rows_of_each_line(layout):
        for n, row in enumerate(rows):
            others = messages[0, :, rows].numpy() * (rows != row)
            covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(others[0]))
            expected = np.r_[1, others[1:] @ covariance[n]] / covariance[n, n]
            assert_allclose(added[0, :, row].numpy() + np.eye(3)[0], expected, atol=1e-10)


@pytest.mark.parametrize("c", [0.0, -0.6, 0.9j])
def test_the_correlation_is_found_through_noise(c):
    N, v = 4000, 0.5
    x = torch.randn(N, dtype=COMPLEX).numpy()
    for n in range(1, N):
        x[n] = c * x[n - 1] + np.sqrt(1 - abs(c) ** 2) * x[n]
    r = torch.tensor(x).view(1, 1, N) + v**0.5 * torch.randn(1, 1, N, dtype=COMPLEX)
    one, ones = torch.ones(1, 1, 1, dtype=REAL), torch.ones(1, 1, N, dtype=REAL)
    found = amplitudes.correlation(r, r.abs() ** 2, v * ones, ones, one, 2 * one, Lines((1, N)))
    assert abs(found.item() - c) < 0.1


def test_a_cavity_is_what_the_data_say_without_the_rows_own_prior():
    M, N, L = 5, 8, 2
    H, Y, mean = (torch.randn(*s, dtype=COMPLEX) for s in ((M, N), (M, L), (N, L)))
    gamma, lam = torch.rand(N, dtype=REAL), torch.rand(M, dtype=REAL)
    model = Dense(Y.mH[None], PackedDictionary.of(H.mH.resolve_conj(), table=False), L)
    posterior = model.infer(Prior(gamma[None], lam[None], mean.T[None]), accurate=True)
    weight = torch.full((1, L), 1 / L, dtype=REAL)
    row = sites.cavity(posterior, sites.Sites(gamma[None], mean.T[None]), weight, (M, N))
    for n in range(N):
        rest = H * (torch.arange(N) != n)
        gain = torch.linalg.solve(rest * gamma @ rest.mH + lam.diag(), H[:, n]).conj()
        assert_allclose(row.v[0, 0, n] / row.scale.item(), 1 / (gain @ H[:, n]).real, rtol=1e-8)
        assert_allclose(row.r[0, :, n], gain @ (Y - rest @ mean) / (gain @ H[:, n]), rtol=1e-8)


def test_the_moments_are_those_of_the_mixture_and_the_site_has_them():
    L, N, g = 3, 6, torch.tensor([0, 0.3, 1, 2], dtype=REAL).view(1, -1, 1)
    r, eta = torch.randn(2, 1, L, N, dtype=COMPLEX) * 0.7
    kappa, v = torch.rand(2, 1, 1, N, dtype=REAL) / 2 + 0.5
    weight = torch.full((1, L), 1 / L, dtype=REAL)
    products = (
        energies.energy(r, weight),
        energies.inner(r, eta, weight),
        energies.energy(eta, weight),
    )
    rows = torch.cat([kappa, v, *products], 1)
    cost, precision = tilted.surprise(g, rows)
    w = (-L * cost).softmax(1)
    found = tilted.moments(r, eta, rows, tilted.level_sums(g, w, precision))

    # Axes: level, snapshot, row.
    root, total = g.view(-1, 1, 1).sqrt(), g.view(-1, 1, 1) * kappa + v
    p = ((-((r - root * eta).abs() ** 2) / total).exp() / total).prod(1, keepdim=True)
    p = p / p.sum(0)
    theta_var = 1 / (1 / kappa + root**2 / v)
    theta = theta_var * (eta / kappa + root * r / v)

    def mixed(means, variances):
        mean = (p * means).sum(0)
        return mean, (p * (variances + (means - mean).abs() ** 2)).sum(0).mean(0)

    mean, variance = mixed(root * theta, root**2 * theta_var)
    assert_allclose(w[0], p[:, 0])
    assert_allclose((r - v * found.score)[0], mean)
    assert_allclose(found.variance[0, 0], variance)
    told = 1 / kappa + found.message[:, :1].real
    assert_allclose(((eta / kappa + found.message[:, 1:]) / told)[0], mixed(theta, theta_var)[0])
    assert_allclose(1 / told[0, 0], mixed(theta, theta_var)[1].minimum(kappa[0, 0]))

    one = torch.ones_like(v)
    gamma, mu = sites.update(
        sites.Cavity(r, v, one, one, 0 * r, one, one), *found[:2], 1e6 * one, one, N, one
    )
    assert_allclose(((mu * v + r * gamma) / (gamma + v))[0], mean)
    assert_allclose((gamma * v / (gamma + v))[0, 0], variance)


@pytest.mark.parametrize("shape", [(3, 6), (7, 4)])
def test_the_principal_directions_are_the_singular_vectors(shape):
    Yh = torch.randn(1, *shape, dtype=COMPLEX, requires_grad=True)

    def softened(Yh):
        P = snapshots.principal(Yh)
        return P * snapshots.powers(P.mH @ Yh, 1).sqrt().unsqueeze(-2) @ P.mH

    left, singular, _ = torch.linalg.svd(Yh.detach(), full_matrices=False)
    assert_allclose(softened(Yh).detach(), left * singular @ left.mH, atol=1e-10)
    assert torch.autograd.gradcheck(softened, Yh, fast_mode=True)
