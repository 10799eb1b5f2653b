"""Every way to solve with an operator, held to the exact answer for its matrix."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from test_kronecker import scene, some_rows

from benchmarks import transforms
from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.routing import costs, native, route
from torch_dolsbl._native import library
from torch_dolsbl._posterior import constants
from torch_dolsbl._problems.scores import claimed_db, nse_db

pytestmark = pytest.mark.filterwarnings("ignore:.*error bars that are larger")


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """No operator is formed, and a matrix gets the exact posterior."""
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    monkeypatch.setattr(constants, "PROBED_SENSORS", 1 << 9)
    monkeypatch.setattr(costs.Sizes, "pays", lambda sizes, _: not sizes.formed)


def behind(found, exact, x, norms=1):
    """In dB: the error over the exact answer's, and the error bars over the error."""
    errors = [relative_error(a.x * norms, x * norms) for a in (found, exact)]
    claim = claimed_db((found.x * norms)[:, None], found.x_var * norms**2, (x * norms)[:, None])
    return 20 * np.log10(errors[0] / errors[1]), float(claim)


@pytest.mark.parametrize("cls", [BayesDoLSBL, DoLSBL])
@pytest.mark.slow
def test_random_products_stacks_and_subsamplings(cls):
    losses, claims = [], []
    for seed in range(24):
        case = transforms.composed(np.random.default_rng(seed), 20)
        H, solver = case.H.matrix(), cls(method="ep") if cls is BayesDoLSBL else cls()
        loss, claim = behind(
            solver(case.y, case.H.operator), solver(case.y, H), case.x, H.norm(dim=0)
        )
        losses.append(loss)
        claims.append(claim)
    assert np.median(losses) < 0.3
    assert np.mean(np.array(losses) > 2) < 0.1
    assert cls is DoLSBL or abs(np.median(claims)) < 1.5


@pytest.mark.parametrize("kind", ["separable", "lines", "radial", "blurred_stars", "windows"])
@pytest.mark.slow
def test_kinds_from_users_fields(kind):
    losses = []
    for seed in range(3):
        case = transforms.KINDS[kind](
            np.random.default_rng(seed), 16 if kind == "blurred_stars" else 32
        )
        solver = BayesDoLSBL(method="ep", grid=case.grid)
        losses.append(
            behind(solver(case.y, case.H.operator), solver(case.y, case.H.matrix()), case.x)
        )
    loss, claim = np.median(losses, 0)
    assert loss < 1
    assert -3 < claim < 6


@pytest.mark.parametrize("seed", range(4))
def test_a_kronecker_product_with_what_is_known(seed):
    rng = np.random.default_rng(seed)
    A, B = (transforms.composed(rng, 6).H.matrix() for _ in range(2))
    H = torch.kron(A.contiguous(), B.contiguous())
    x = transforms.patches(rng, (H.shape[1],), 0.015, (3,), H.dtype)
    y = H @ x + 0.02 * (H @ x).std() * torch.randn(len(H), dtype=H.dtype)
    known = {"mask": torch.rand(len(H)) < 0.8} if seed % 2 else {"covariates": torch.ones(len(H))}
    found, exact = (BayesDoLSBL(method="ep")(y, a, **known) for a in (Kronecker(A, B), H))
    assert behind(found, exact, x, H.norm(dim=0))[0] < 2


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
def test_problems_that_outgrow_the_kernels_room_go_on_in_torch(monkeypatch):
    monkeypatch.setattr(route, "FEW_OWN", 40)
    monkeypatch.setattr(native, "_SERVES_UP_TO", dict.fromkeys(native._SERVES_UP_TO, 2e7))
    A, B = some_rows(32, 50), some_rows(40, 75)
    y, x = map(torch.stack, zip(scene(A, B, count=2), scene(A, B, count=30), strict=True))
    found = BayesDoLSBL().explain(y, Kronecker(A, B))
    assert nse_db(found.result.x, x).max() < -35
    assert "kernel; 1 of 2 problems: pooled posterior (too many rows are active" in found.route


def test_an_answer_that_refutes_the_shared_variance_is_found_again(monkeypatch):
    monkeypatch.setattr(constants, "UNEVEN", np.inf)
    case = transforms.separable(np.random.default_rng(0), 48)
    found = BayesDoLSBL().explain(case.y, case.H.operator)
    assert found.route.startswith("shared-variance posterior")
    assert "run again with probes" in found.route
    assert torch.equal(found.result.support, case.x != 0)


@pytest.mark.parametrize(
    ("kind", "way", "products"),
    [("random_dct", "shared-variance", 150), ("random_filter", "probed", 800)],
)
def test_columns_that_are_far_from_alike_stay_in_the_cheapest_way(kind, way, products):
    case = transforms.KINDS[kind](np.random.default_rng(0), 64)
    found = BayesDoLSBL().explain(case.y, case.H.operator)
    assert found.route.startswith(way)
    assert ";" not in found.route
    assert case.H.products < products
    assert relative_error(found.result.x, case.x) < 0.02
