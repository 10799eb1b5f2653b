"""Ordinary arguments at odd scales, with labels, or in the wrong order."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import relative_error

from torch_dolsbl import BayesDoLSBL, DoLSBL, Operator, RecoveryLayer, Tracker, UnrolledBayes, doa
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl.training import fit

solve = BayesDoLSBL()


def problem(dtype=torch.float64):
    """With the noise apart. The right relative error is about 0.006."""
    H, x = torch.randn(60, 100, dtype=dtype), torch.zeros(100, dtype=dtype)
    x[10:15] = 1 + torch.rand(5)
    return H @ x, H, x, 0.1 * torch.randn(60, dtype=dtype)


@pytest.mark.parametrize("solver", [solve, DoLSBL()])
@pytest.mark.parametrize("form", ["diagonal", "matrix", "direction", "operator"])
@pytest.mark.parametrize(("count", "variance"), [(1, 2e-16), (3, 1e-11), (20, 1e-35)])
def test_sensors_with_next_to_no_noise_hide_no_others(count, variance, form, solver, monkeypatch):
    y, H, x, noise = problem()
    C = torch.ones(60).double().index_fill(0, torch.arange(count), variance)
    noise, given = noise * C.sqrt(), H
    if form == "direction":
        Q = torch.linalg.qr(torch.randn(60, 60).double())[0]
        noise, C = Q @ noise, Q * C.clamp_min(1e-11) @ Q.T
    elif form == "matrix":
        C = C.diag()
    elif form == "operator":
        monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
        given = Operator(H.matmul, H.T.matmul, H.shape)
    assert relative_error(solver(y + noise, given, noise_cov=C).x, x) < 0.02


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("dtype", "reach"), [(torch.float32, 17), (torch.complex128, 140)])
def test_rescaling_sensors_with_their_variances_changes_no_answer(dtype, reach, full):
    y, H, _, noise = problem(dtype)
    C = 0.5 ** (torch.arange(60) - torch.arange(60)[:, None]).abs().to(y.real.dtype)
    C = C if full else 1 + C[0]
    wanted = solve(y + noise, H, noise_cov=C).x
    for _ in range(4):
        s = 10 ** (reach * (2 * torch.rand(60, dtype=C.dtype) - 1))
        scaled = s * (s[:, None] * C if full else s * C)
        found = solve(s * (y + noise), s[:, None] * H, noise_cov=scaled)
        assert relative_error(found.x, wanted) < 1e-4


@pytest.mark.parametrize("constant", ["ones", "dummies"])
@pytest.mark.parametrize(
    ("dtype", "digits", "reach"), [(torch.float32, 24, 90), (torch.float64, 53, 900)]
)
def test_rescaling_or_shifting_a_covariate_changes_no_answer(dtype, digits, reach, constant):
    y, H, x, noise = problem()
    t, odd = torch.arange(60).double(), (torch.arange(60) % 2).double()
    y, mask = y + noise + 3 + 0.5 * t, torch.arange(60) != 7
    rest = [3 + 0 * t] if constant == "ones" else [odd, 1 - odd]
    wanted = solve.explain(y, H, mask=mask, covariates=torch.stack([t, *rest], 1))
    assert relative_error(wanted.result.x, x) < 0.02
    for shift in 0, 1e3, -(2.0 ** (digits - 1)), 2.0**digits - 61:
        scale = 2.0 ** int(torch.randint(-reach, reach, ()))
        Z = torch.stack([scale * (t + shift), *rest], 1).to(dtype)
        found = solve.explain(y, H, mask=mask, covariates=Z)
        assert relative_error(found.result.x, wanted.result.x) < 1e-6
        assert relative_error(scale * found.coefficients[0], wanted.coefficients[0]) < 1e-6
        if shift == 1e3:
            assert relative_error(Z.double() @ found.coefficients, 3 + 0.5 * t) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_a_y_that_the_covariates_explain_gives_zero_and_no_warning(dtype):
    H, Z = problem(dtype)[1], torch.stack([torch.ones(60), torch.arange(60.0)], 1)
    for y in (
        torch.full((60,), 7.3, dtype=dtype),
        (Z.double() @ torch.tensor([0.1, 0.7]).double()).to(dtype),
    ):
        found = solve(y, H, covariates=Z)
        assert found.converged
        assert not found.x.any()


def labelled():
    y, H, x, noise = problem()
    rows, columns = [f"s{m}" for m in range(60)], [f"f{n}" for n in range(100)]
    return x, {
        "y": pd.Series(y + noise, rows),
        "H": pd.DataFrame(H, rows, columns),
        "mask": pd.Series(True, rows),
        "noise_cov": pd.DataFrame(np.eye(60), rows, rows),
        "covariates": pd.DataFrame({"one": 1.0}, rows),
        "p_prior": pd.Series(0.1, columns),
    }


@pytest.mark.parametrize("name", ["y", "H", "mask", "noise_cov", "covariates", "p_prior"])
def test_labels_in_another_order_are_refused_with_the_cure(name):
    x, given = labelled()
    assert relative_error(solve(**given).x, x) < 0.02
    with pytest.raises(ValueError, match=rf"labels of.*{name}\..*reindex"):
        solve(**given | {name: given[name].iloc[::-1]})


def test_labels_are_checked_wherever_two_meet():
    given = labelled()[1]
    y, H, back = given["y"], given["H"], given["H"].iloc[::-1, ::-1]
    plain, groups = y.reset_index(drop=True), pd.Series(np.arange(100) // 5, back.columns)
    for call in [
        lambda: DoLSBL()(plain.sort_values(), H.reset_index(drop=True)),
        lambda: DoLSBL("auto").choose(y, back),
        lambda: solve(y, H, noise_cov=given["noise_cov"].iloc[:, ::-1]),
        lambda: BayesDoLSBL(groups=groups)(y, H),
        lambda: RecoveryLayer(back)(y),
        lambda: RecoveryLayer(back, vectors=True)(y.to_frame().T),
        lambda: Tracker(back)(y),
        lambda: doa.source_powers(given["noise_cov"], back),
        lambda: fit(UnrolledBayes(), H, x=back),
        lambda: fit(UnrolledBayes(), H, y=back.T),
    ]:
        with pytest.raises(ValueError, match="labels"):
            call()
    assert torch.equal(solve(plain, H).x, solve(y, H).x)


def test_missing_values_may_stand_in_rows_that_the_mask_leaves_out():
    x, given = labelled()
    for name in "y", "H", "covariates":
        given[name] = given[name].astype("Float64")
        given[name].iloc[3] = pd.NA
    with pytest.raises(ValueError, match="must be finite"):
        solve(**given)
    given["mask"].iloc[3] = False
    assert relative_error(solve(**given).x, x) < 0.02


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_scikit_learns_order_is_noticed():
    y, H = problem()[:2]
    with pytest.warns(UserWarning, match="swapped"):
        solve(H, y[:, None])
    with pytest.raises(ValueError, match="y come first"):
        solve(H, y)


def test_an_operator_that_is_linear_over_the_reals_only_is_named_so():
    H = pytest.importorskip("pylops").signalprocessing.FFT(64, real=True)
    with pytest.raises(ValueError, match="linear over the reals only"):
        BayesDoLSBL(constraint="real")(H @ np.eye(64)[3], H)


def test_vmap_and_inference_mode_are_refused_by_name():
    y, H = problem()[:2]
    for solver in solve, DoLSBL(tol=0), DoLSBL(validate=False):
        with pytest.raises(RuntimeError, match="tol=0 and validate=False"):
            torch.vmap(lambda y, solver=solver: solver(y, H).x)(torch.stack([y, y]))
    with torch.inference_mode(), pytest.raises(RuntimeError, match=r"fit.*inference_mode"):
        fit(UnrolledBayes(), H, x=torch.randn(20, 100))


def test_convolutions_are_exact_in_a_call_and_in_its_backward_pass():
    (y, H), seen = problem()[:2], []

    def note(*_):
        seen.append((torch.backends.cudnn.conv.fp32_precision, torch.backends.cudnn.allow_tf32))

    def forward(X):
        note()
        return H @ X

    network = UnrolledBayes(1, validate=False)
    network.prior.body[0].register_forward_hook(note)
    network.prior.body[0].weight.register_hook(note)
    network(y, H).x.sum().backward()
    DoLSBL(tol=0, max_iter=1)(y, Operator(forward, H.T.matmul, H.shape))
    assert len(seen) > 2
    assert set(seen) == {("ieee", False)}
    note()
    assert seen[-1] == ("tf32", True)
