"""The native kernel against the torch path, which defines the mathematics."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import small

from torch_dolsbl import BayesDoLSBL, DoLSBL
from torch_dolsbl._engine.inputs.known import Given
from torch_dolsbl._native import library
from torch_dolsbl._problems.synthetic import block_sparse, extended_sources, normal

pytestmark = [
    pytest.mark.skipif(not library.usable(), reason="the native kernel is not built"),
    pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning"),
]

# Around every vector width, and around the sizes of the register tiles.
SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 13, 15, 16, 17, 25, 31, 32, 33, 47, 49]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture
def on_each_instruction_set(monkeypatch):
    def results(solve):
        for name in library.usable():
            monkeypatch.setenv("DOLSBL_ISA", name)
            library.load.cache_clear()
            assert library.load().name == name
            yield solve()

    yield results
    library.load.cache_clear()


def assert_same(found, wanted, tolerance):
    assert found.x.shape == wanted.x.shape
    for name, a, b in zip(found._fields, found, wanted, strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape), name
        if a.is_floating_point() or a.is_complex():
            size = wanted.gamma if name == "x_var" else b  # x_var is a difference from gamma
            assert (a - b).norm() <= tolerance * size.norm(), name
        elif tolerance < 1e-5:  # in single precision, rounding can tip a decision
            assert torch.equal(a, b), name


def laid_out(rng, a):
    """The same values as a transposed, spaced, conjugated or negated view."""
    if rng.random() < 0.3:
        a = a.mT.contiguous().mT
    if rng.random() < 0.3:
        a = a.repeat_interleave(2, -1)[..., 1::2]
    if rng.random() < 0.3:
        a = a.conj().resolve_conj().conj()
    if rng.random() < 0.2 and not a.is_complex():
        a = torch.complex(a, -a).conj().imag
    return a


def drawn(rng, dtype):
    """A problem of odd sizes, and options that every solver takes."""
    M, N, L = (int(rng.choice(SIZES)) for _ in range(3))
    N, L = N * int(rng.choice([1, 3])), L if rng.random() < 0.5 else int(rng.integers(1, 4))
    batches = [((), ()), ((2,), ()), ((19,), ()), ((3,), (3,)), ((), (2,)), ((2, 1), (3,))]
    of_y, of_H = batches[rng.integers(len(batches))]
    real, shape = not dtype.is_complex, np.broadcast_shapes(of_y, of_H)
    H = normal(rng, (*of_H, M, N), real) * np.exp(rng.normal(size=N))
    x = normal(rng, (*of_y, N, L), real) * (rng.random((*of_y, N, 1)) < 0.3 * M / N)
    y = H.reshape(-1, M, N)[0] @ x + 0.3 * normal(rng, (*of_y, M, L), real)
    noise_var = [None, None, 0.09, torch.tensor(rng.uniform(0.05, 0.2, shape))][rng.integers(4)]
    options = {"max_iter": int(rng.choice([1, 2, 6])), "tol": 0}
    if dtype.to_real() == torch.float64 and rng.random() < 0.5:
        options = {"max_iter": 20}
    y, H = (laid_out(rng, torch.tensor(a, dtype=dtype)) for a in (y, H))
    return (y, H, noise_var), options, shape


def fixed_options(rng, N, shape, double):
    rows = int(rng.choice([n for n in range(1, N + 1) if N % n == 0]))
    pairs = {tuple(sorted(pair)) for pair in rng.integers(N, size=(2 * N, 2)).tolist()}
    edges = [pair for pair in pairs if pair[0] != pair[1]]
    each = torch.tensor(rng.uniform(0, 2, shape))
    neighbours = [{}, {}, {"grid": (rows, N // rows)}, {"edges": edges} if edges else {}]
    priors = [{}, {"tau": each, "a0": -each / 2}, {"tau": 0.0}, {"b0": 1e-3, "rho": 0.5}]
    if double and N > 3:  # with fewer rows the candidates can tie
        priors += [{"tau": "auto"}, {"tau": "auto", "pool": True}]
    return neighbours[rng.integers(4)] | priors[rng.integers(len(priors))]


@pytest.mark.filterwarnings("ignore:H has one column")
@pytest.mark.parametrize("seed", range(160))
def test_dolsbl_at_odd_sizes_and_layouts(seed, on_each_instruction_set):
    rng = np.random.default_rng(seed)
    inputs, options, shape = drawn(rng, DTYPES[seed % 4])
    options |= fixed_options(rng, inputs[1].shape[-1], shape, double=seed % 2)
    wanted = DoLSBL(backend="torch", **options)(*inputs)
    for found in on_each_instruction_set(lambda: DoLSBL(backend="native", **options)(*inputs)):
        assert_same(found, wanted, 1e-7 if seed % 2 else 3e-3)


@pytest.mark.filterwarnings("ignore:H has one column")
@pytest.mark.parametrize("seed", range(120))
def test_bayes_at_odd_sizes_and_layouts(seed, on_each_instruction_set):
    rng = np.random.default_rng(seed)
    inputs, options, _ = drawn(rng, DTYPES[seed % 4])
    N, options["method"] = inputs[1].shape[-1], "ep"
    if rng.random() < 0.4:
        rows = int(rng.choice([n for n in range(1, N + 1) if N % n == 0]))
        options["grid"] = rows, N // rows
    wanted = BayesDoLSBL(backend="torch", **options).explain(*inputs)
    # With one measurement, each path in single precision is itself 2e-3 from the double's answer.
    rounding = 1e-2 if inputs[1].shape[-2] == 1 else 3e-3
    solver, tolerance = BayesDoLSBL(backend="native", **options), 1e-7 if seed % 2 else rounding
    for found in on_each_instruction_set(lambda: solver.explain(*inputs)):
        assert_same(found.result, wanted.result, tolerance)
        assert (found.p_active - wanted.p_active).abs().max() < 10 * tolerance
        assert (found.sensor_noise / wanted.sensor_noise - 1).abs().max() < 10 * tolerance


def awkward(kind):
    y, H = small(5)[:2]
    if kind == "ill-conditioned":
        weights = torch.logspace(0, -3, len(H), dtype=torch.float64).unsqueeze(-1)
        return weights * y, weights * H
    if kind == "repeated and zero rows":
        return tuple(torch.cat([a, a[..., :3, :], 0 * a[..., :2, :]], -2) for a in (y, H))
    if kind == "one singular H among others":
        y, H = small(5, shared_H=False)[:2]
        y[3, 0], H[3, 0] = y[3, 1] + y[3, 2], H[3, 1] + H[3, 2]
    if kind == "noise alone":
        y = torch.randn(5, len(H), 40, dtype=H.dtype)
    if kind == "crowded":
        y, H = small(5, runs=[9, 8])[:2]
    if kind == "collapsing":
        y, H = small(12, size=(6, 40, 1), runs=[4, 2], real=True, snr_db=50)[:2]
    if kind in ("alike snapshots", "equal snapshots"):
        # So crowded that BayesDoLSBL tries some twice.
        _, H, x = small(8, size=(14, 50, 4), runs=[1] * 9, real=True)[:3]
        y = H @ (x[..., :1] + 0.1 * x) + 1e-4 * torch.randn(8, 14, 4)
        y = y if kind == "alike snapshots" else y[..., [0, 0, 0]]
    if kind == "zeros":
        y[1], H[:, 4] = 0, 0
    if kind == "steering":
        y, H = (a.to(torch.complex128) for a in extended_sources(4, 0)[:2])
    if kind == "wide":  # several blocks along each axis of every product
        y, H = small(4, size=(70, 450, 2))[:2]
    return (1e120 * y, 1e100 * H) if kind == "huge" else (y, H)


AWKWARD = [
    *("ill-conditioned", "repeated and zero rows", "one singular H among others", "noise alone"),
    *("crowded", "collapsing", "zeros", "steering", "wide", "huge"),
    *("alike snapshots", "equal snapshots"),
]


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("solver", [DoLSBL, BayesDoLSBL])
def test_awkward_problems(solver, kind, on_each_instruction_set):
    y, H = awkward(kind)
    solver = partial(solver, method="ep") if solver is BayesDoLSBL else solver
    wanted = solver(max_iter=40, backend="torch")(y, H)
    for found in on_each_instruction_set(lambda: solver(max_iter=40, backend="native")(y, H)):
        assert_same(found, wanted, 1e-6)


@pytest.mark.parametrize("kind", ["crowded", "collapsing"])
@pytest.mark.parametrize("options", [{}, {"tau": 1.5, "a0": -0.8}, {"b0": 1e-9, "a0": -0.5}])
def test_dolsbl_sees_the_same_failures(kind, options):
    found, wanted = (
        DoLSBL(max_iter=40, backend=backend, **options)._call(Given(*awkward(kind)))
        for backend in ("native", "torch")
    )
    assert_same(found.result, wanted.result, 1e-6)
    assert torch.equal(found.status, wanted.status)


@pytest.mark.parametrize("snr_db", [5, 20, 60])
@pytest.mark.parametrize("solver", [DoLSBL, BayesDoLSBL])
def test_single_precision_is_as_accurate(solver, snr_db):
    y, H, x = block_sparse(8, seed=snr_db, snr_db=snr_db)[:3]
    wanted = (solver(backend="torch")(y, H).x - x).norm()
    together = solver(backend="native")(y, H).x
    alone = torch.stack([solver(backend="native")(one, H).x for one in y])
    for found in together, alone:
        assert 20 * ((found - x).norm() / wanted).log10() < 0.05
