"""The commands, as a user runs them."""

import csv
import json
import re

import numpy as np
import pytest
import torch
from helpers import relative_error, small, wide_error_bars
from scipy import sparse
from scipy.io import loadmat, savemat, wavfile

from benchmarks.fields import RADAR_ANGLES, radar_snapshot, strongest_peaks
from benchmarks.inexact import Case
from torch_dolsbl import BayesDoLSBL, DoLSBL, Result, UnrolledDoLSBL
from torch_dolsbl._bayes import credible
from torch_dolsbl._cli import main, solve_sets
from torch_dolsbl._engine.runtime.progress import watch
from torch_dolsbl._experiments import synthetic
from torch_dolsbl._native import call, library

PNG = b"\x89PNG"
needs_kernel = pytest.mark.skipif(
    not isinstance(library.load(), library.Library), reason="the sampler is in the kernel"
)


@pytest.fixture
def dolsbl(capsys):
    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials = small(1)
    y, H = trials.y[0].numpy(), trials.H.numpy()
    for name, array in {"y": y, "H": H, "yt": y.T, "Ht": H.T, "nan": y * np.nan}.items():
        np.save(name, array)
    np.savez("both.npz", y=y, H=H)
    return y, H


@pytest.fixture
def twins(problem):
    """Rows 3 to 5 are active, one of 20, 21 and 34, and one of 25 and 40. In `plain`, row 9 is."""
    rng = np.random.default_rng(0)
    H = rng.normal(size=(40, 96))
    H[:, [21, 34, 40]] = H[:, [20, 20, 25]] + 0.001 * rng.normal(size=(40, 3))
    y, plain = 0.05 * rng.normal(size=(2, 40, 1))
    y, plain = y + H[:, [3, 4, 5, 20, 25]].sum(1, keepdims=True), plain + H[:, [9]]
    np.savez("twins.npz", H=H, y=y, first=[[y, plain], [plain, plain]], later=[plain, y, y])
    return "solve twins.npz:{} twins.npz:H -o r.npz".format


@pytest.fixture
def figures(monkeypatch):
    made = []
    monkeypatch.setattr("torch_dolsbl._plots.save", lambda figure, _: made.append(figure))
    return made


def told(out):
    """The lines of `dolsbl solve`, by their names."""
    return {line[:16].strip(): line[16:] for line in out.splitlines()}


def test_demo(dolsbl, tmp_path):
    status, out, _ = dolsbl("demo")
    assert status == 0
    assert float(out.split("error (NSE)")[1].split()[0]) < -15
    assert (tmp_path / "demo.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("arguments", "solver", "noise_var"),
    [
        ("y.npy H.npy", BayesDoLSBL, None),
        ("y.npy H.npy --grid 6:6 --tol 0.1", lambda: BayesDoLSBL(grid=(6, 6), tol=0.1), None),
        ("y.npy H.npy --method ep", lambda: BayesDoLSBL(method="ep"), None),
        pytest.param(
            "y.npy H.npy --method gibbs",
            lambda: BayesDoLSBL(method="gibbs"),
            None,
            marks=needs_kernel,
        ),
        ("y.npy H.npy --solver dolsbl", lambda: DoLSBL("auto"), None),
        ("y.npy H.npy --a0 0", lambda: DoLSBL("auto", a0=0), None),
        ("both.npz:y both.npz:H --tau 2 --a0 -0.5", lambda: DoLSBL(2, a0=-0.5), None),
        (
            "yt.npy Ht.npy --transpose-y --transpose-h --noise-var 0.01",
            BayesDoLSBL,
            0.01,
        ),
        ("y.npy H.npy --grid 6:6 --pool", lambda: DoLSBL("auto", grid=(6, 6)), None),
        ("y.npy H.npy --weights pretrained", UnrolledDoLSBL.pretrained, None),
    ],
)
def test_solve_writes_the_result(dolsbl, problem, arguments, solver, noise_var):
    assert dolsbl(f"solve {arguments} -o r.npz")[0] == 0
    with np.load("r.npz") as saved:
        assert list(saved) == list(Result._fields)
        assert relative_error(saved["x"], solver()(*problem, noise_var).x) < 1e-9


def test_a_row_of_text_and_a_mat_file_give_the_same_as_npy(dolsbl, problem, tmp_path):
    y, H = problem
    (tmp_path / "y.csv").write_text(";".join(f"{v.real}{v.imag:+}i" for v in y[:, 0]), "utf-16")
    savemat("H.mat", {"A": H})
    assert dolsbl("solve y.csv H.mat -o r.mat --plot r.png")[0] == 0
    assert relative_error(loadmat("r.mat")["x"], BayesDoLSBL()(y[:, :1], H).x) < 1e-9
    assert (tmp_path / "r.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.npy H.npy -o r.npz", "missing.npy"),
        ("solve both.npz H.npy -o r.npz", "both.npz:"),
        ("solve yt.npy H.npy -o r.npz", "--transpose-y"),
        ("solve y.npy Ht.npy -o r.npz", "--transpose-h"),
        ("solve nan.npy H.npy -o r.npz", "nan.npy: holds NaN"),
        ("solve both.npz:y H.npy -o both.npz", "would overwrite"),
        ("solve y.npy H.npy -o nowhere/r.npz", "no directory"),
        ("solve y.npy H.npy -o r.txt", ".npz or .mat or .csv"),
        ("solve y.npy H.npy -o r.npz --tau -1", "tau must be"),
        ("solve y.npy H.npy -o r.npz --max-memory 0.00002", "--max-memory"),
        ("solve y.npy H.npy -o r.npz --weights y.npy", "not a weights file"),
        ("solve y.npy H.npy -o r.npz --weights pretrained --tol 1", "--tol does not apply"),
        ("solve y.npy H.npy -o r.npz --device abacus", "--device"),
        ("solve y.npy H.npy -o r.npz --solver bayes --tau 0", "--tau does not apply"),
        ("solve y.npy H.npy -o r.npz --pool --explain e.npz", "--explain does not apply"),
        ("solve y.npy H.npy -o r.npz --method ep --tau 1", "--method does not apply to --tau"),
        ("solve y.npy H.npy -o r.npz --method auto --solver dolsbl", "--method does not apply"),
        ("solve y.npy H.npy -o r.npz --method ep --weights v1", "--method does not apply"),
        ("solve y.npy H.npy -o r.npz --method exact", "--method"),
        ("solve y.npy H.npy -o r.npz --explain r.npz", "the other output"),
        ("solve y.npy H.npy -o r.npz --grid 5:5", "25 cells"),
        ("solve y.npy H.npy -o r.npz --noise-var -1", "--noise-var"),
        ("solve y.npy H.npy -o r.npz --columns-h 99", "H.npy: --columns-h asks for '99'"),
        ("solve y.npy H.npy --ouput r.npz", "did you mean --output?"),
        ("demo --seed -1", "--seed"),
        ("doa H.npy", "--spacing"),
        ("doa H.npy --spacing 0.5 --sensors 0:99", "14 sensors"),
        ("doa H.npy --spacing 0.5 --sensors a", "--sensors must"),
        ("doa H.npy --spacing 0.5 --angles 9:1:1", "--angles"),
        ("doa H.npy --spacing 1e9", "--max-memory"),
        ("doa H.npy --spacing-m 0.03", "--band"),
        ("doa H.npy --spacing-m 0.03 --band 1:2", "H.npy"),
        ("export y.npy w.npz", "not a checkpoint"),
        ("train fit --config missing.yaml", "missing.yaml"),
        ("train fit --config smoke --model.layerz=3", "layerz"),
        ("train fit --config smoke --ckpt_path=y.npy", "not a checkpoint"),
        ("reproduce doa --trials 0", "--trials"),
        ("", "COMMAND"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(dolsbl, line, message, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = dolsbl(line)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.filterwarnings("default::torch_dolsbl.ConvergenceWarning")
def test_no_convergence_is_reported(dolsbl):
    status, _, err = dolsbl("solve y.npy H.npy -o r.npz --max-iter 2")
    assert status == 0
    assert "did not converge" in err


@pytest.mark.parametrize("command", ["", "demo", "solve", "doa", "reproduce", "export"])
def test_help_has_examples(dolsbl, command):
    assert f"examples:\n  dolsbl {command}" in dolsbl(f"{command} --help")[1]


def test_solve_tells_what_it_read(dolsbl, problem):
    y, H = problem[0][:, 0], problem[1]
    np.savetxt("y.csv", np.c_[np.arange(14), y.imag, y.real], delimiter=",", header="t,im,re")
    np.savetxt("H.txt", np.c_[H.real, H.imag])
    order = ",".join(f"{at},{at + 36}" for at in range(36))
    status, out, err = dolsbl(f"solve y.csv H.txt -o r.npz --columns-h {order} --pair-h re,im")
    assert (status, err) == (0, "")
    assert "y.csv: 14 x 1 complex128; dropped column 't'; paired columns 're' and 'im'" in out
    assert "H.txt: 14 x 36 complex128; paired columns 0 and 36" in out
    assert relative_error(np.load("r.npz")["x"][:, 0], BayesDoLSBL()(y, H).x) < 1e-9


@pytest.mark.filterwarnings("default::torch_dolsbl.ConvergenceWarning")
def test_doubts_are_warnings(dolsbl, problem):
    y, H = problem
    np.savez("other.npz", p=y, q=H, r=np.tile(y, 20), s=H[:, :12] * np.arange(1, 13))
    np.savetxt("parts.txt", np.c_[y[:, 0].real, y[:, 0].imag])
    for arguments, doubt in [
        ("H.npy y.npy", "wrong order"),
        ("other.npz:q other.npz:p", "wrong order"),
        ("other.npz:q other.npz:r", "wrong order"),
        ("other.npz:r other.npz:q", None),
        ("other.npz:p other.npz:s", None),
        ("parts.txt H.npy", "--pair re,im"),
        ("parts.txt H.npy --pair none", None),
    ]:
        status, _, err = dolsbl(f"solve {arguments} -o r.npz")
        assert status == 0
        assert doubt in err if doubt else "order" not in err and "--pair" not in err, arguments


def test_bad_sensors_are_named(dolsbl, problem):
    y, H = problem
    assert "bad sensors" not in dolsbl("solve y.npy H.npy -o r.npz")[1]
    spoiled = y + 3 * abs(y).max() * (np.arange(14) == 5)[:, None]
    np.savez("bad.npz", one=spoiled, two=np.stack([y, spoiled]))
    assert "bad sensors     5 (noise +" in dolsbl("solve bad.npz:one H.npy -o r.npz")[1]
    assert "in 1 of 2 problems" in dolsbl("solve bad.npz:two H.npy -o r.npz --explain e.npz")[1]
    found = BayesDoLSBL().explain(np.stack([y, spoiled]), H)
    assert relative_error(np.load("e.npz")["sensor_noise"], found.sensor_noise) < 1e-9


@pytest.mark.parametrize("pick", [np.s_[:, 0], np.s_[:], np.s_[None]])
def test_csv_holds_the_whole_result(dolsbl, problem, pick):
    y = problem[0][pick]
    np.save("y", np.concatenate([y, 2 * y]) if y.ndim == 3 else y)
    assert dolsbl("solve y.npy H.npy -o r.csv")[0] == dolsbl("solve y.npy H.npy -o r.npz")[0] == 0
    table, saved = np.genfromtxt("r.csv", delimiter=",", names=True), np.load("r.npz")
    parts = [table[name] for name in table.dtype.names if name.endswith(("_re", "_im"))]
    assert np.array_equal(np.stack(parts, 1).view(complex).ravel(), saved["x"].ravel())
    for name in Result._fields[1:]:
        rows = table[name].reshape(saved["n_iter"].size, 36)
        assert (rows == saved[name].reshape(len(rows), -1)).all()
    assert np.array_equal(table["row"][-36:], np.arange(36))
    assert np.array_equal(table["p_active"] > 0.5, table["support"])


@pytest.mark.parametrize(
    ("flags", "panels"),
    [
        ("", ["magnitude", "p_active"]),
        ("--tau 1", ["magnitude"]),
        ("--grid 4:9", ["magnitude", "standard deviation", "p_active"]),
        ("--grid 4:9 --tau 1", ["magnitude", "support"]),
    ],
)
def test_what_the_plot_shows(dolsbl, figures, flags, panels):
    assert dolsbl(f"solve y.npy H.npy -o r.npz --plot r.png {flags}")[0] == 0
    axes, saved = [a for a in figures[0].axes if a.get_label() != "<colorbar>"], np.load("r.npz")
    assert [a.get_title() or a.get_ylabel() for a in axes] == panels
    magnitude = np.sqrt(np.mean(abs(saved["x"]) ** 2, 1))
    if "--grid" in flags:
        np.testing.assert_allclose(axes[0].images[0].get_array(), magnitude.reshape(4, 9))
    elif not flags:
        bars = np.array([segment[:, 1] for segment in axes[0].collections[0].get_segments()])
        draws = BayesDoLSBL().explain(np.load("y.npy"), np.load("H.npy")).sample(2000)
        spread = draws.abs().square().mean(-1).sqrt().std(0).numpy()
        active = saved["support"]
        np.testing.assert_allclose(np.diff(bars)[active, 0], 4 * spread[active], rtol=0.15)


def test_what_is_known_has_flags(dolsbl, problem):
    (y, H), kept = problem, np.arange(14) != 4
    C, y = np.diag(np.geomspace(1, 100, 14)) + 0.5, np.where(kept[:, None], y + 3, np.nan)
    np.savez("known.npz", y=y, C=C)
    np.savetxt("mask.csv", kept, "%d", header="measured", comments="")
    flags = "--mask mask.csv --noise-cov known.npz:C --covariates intercept --constraint real"
    status, out, _ = dolsbl(f"solve known.npz:y H.npy -o r.npz --explain e.npz {flags}")
    known = {"mask": kept, "noise_cov": C, "covariates": np.ones(14)}
    wanted = BayesDoLSBL(constraint="real").explain(y, H, **known)
    assert status == 0
    assert "coefficients" in out
    assert relative_error(np.load("r.npz")["x"], wanted.result.x) < 1e-6
    assert relative_error(np.load("e.npz")["coefficients"], wanted.coefficients) < 1e-6
    assert dolsbl("solve known.npz:y H.npy -o r.npz --mask mask.csv --solver dolsbl")[0] == 0
    assert "give a --mask" in dolsbl("solve known.npz:y H.npy -o r.npz")[2]
    assert "does not apply" in dolsbl("solve y.npy H.npy -o r.npz --tau 1 --constraint real")[2]
    assert "would overwrite" in dolsbl("solve y.npy H.npy -o mask.csv --mask mask.csv")[2]
    assert "noise_cov must have shape" in dolsbl("solve y.npy H.npy -o r.npz --noise-cov H.npy")[2]


@pytest.mark.parametrize("size", [0, 0.05])
def test_solve_mentions_a_large_error_in_H(dolsbl, size):
    y, H, _ = Case("Gaussian", "entries", size, 1, 20).draw(1)
    np.save("y", y[0])
    np.save("H", H[0])
    status, out, _ = dolsbl("solve y.npy H.npy -o r.npz")
    assert status == 0
    assert bool(re.search(r"error in H +about [4-6]%", out)) == ("error in H" in out) == (size > 0)


@pytest.mark.parametrize("flags", ["--max-iter 6", "--max-iter 10 --solver dolsbl"])
def test_a_large_sparse_file_stays_sparse(dolsbl, flags):
    rng, (M, N) = np.random.default_rng(0), (768, 3072)
    places = rng.integers(M, size=8 * N), np.repeat(np.arange(N), 8)
    H, x = sparse.csr_matrix((rng.normal(size=8 * N), places), (M, N)), np.zeros(N)
    x[1000:1040] = rng.normal(size=40)
    sparse.save_npz("sparse.npz", H)
    np.save("y", H @ x + 0.01 * rng.normal(size=M))
    # Dense, H alone would take 18 MB.
    status, out, _ = dolsbl(f"solve y.npy sparse.npz -o r.npz --max-memory 0.015 --tol 0 {flags}")
    assert status == 0
    assert f"768 x 3072 float64, sparse with {H.nnz} entries" in out
    assert relative_error(np.load("r.npz")["x"], x) < 0.1
    assert ("single rows only" in out) == ("dolsbl" not in flags)


@needs_kernel
@pytest.mark.parametrize(
    ("name", "sampled", "heading"),
    [("y", "yes", "5 at 0.95;"), ("first", "1 of 4 problems", "5 at 0.95 in the first problem;")],
)
def test_solve_says_that_it_sampled_and_lists_the_sets(dolsbl, twins, name, sampled, heading):
    status, out, err = dolsbl(twins(name), "--explain", "e.npz")
    assert (status, err) == (0, "")
    lines = out.splitlines()
    assert lines[6] == f"sampled         {sampled}"
    assert lines[7].startswith("route           dense posterior (")
    assert any(line.endswith(" sampled (columns are nearly parallel)") for line in lines[8:-4])
    assert lines[-4:] == [
        f"credible sets   {heading} rows of X, counted from 0",
        "  each of       3-5",
        "  one of        {20-21, 34}, {25, 40}",
        "wrote r.npz, e.npz",
    ]
    assert list(np.load("r.npz")) == list(Result._fields)
    assert list(np.load("e.npz")) == ["p_active", "sensor_noise"]


@needs_kernel
def test_only_the_first_problems_sets_are_computed(dolsbl, twins, monkeypatch):
    calls, sets = [], credible.sets
    monkeypatch.setattr(credible, "sets", lambda *given: calls.append(given) or sets(*given))
    lines = told(dolsbl(twins("later"))[1])
    assert (lines["sampled"], lines["each of"], len(calls)) == ("2 of 3 problems", "9", 1)
    assert "one of" not in lines
    assert lines["credible sets"].endswith("from EP")


@pytest.mark.parametrize(("name", "rough"), [("y", True), ("first", True), ("later", False)])
@wide_error_bars
def test_the_sets_of_ep_are_called_rough_where_columns_are_parallel(dolsbl, twins, name, rough):
    status, out, err = dolsbl(twins(name), "--method", "ep")
    assert (status, err) == (0, "")
    assert "sampled" not in told(out)
    assert "from EP" in told(out)["credible sets"]
    assert ("rough" in told(out)["credible sets"]) == rough


def test_long_lists_of_sets_are_cut():
    sure = [[row] for row in [*range(500), *range(600, 700, 2)]]
    groups = [list(range(1000, 1020, 2)), *([row, row + 1] for row in range(2000, 2100, 10))]
    lines = solve_sets.lines(solve_sets.CredibleSets(sure + groups, ""), 1)
    assert list(lines.values()) == [
        "561 at 0.95; rows of X, counted from 0",
        "0-499, 600, 602, 604, 606, 608, 610, 612, 614, 616 and 41 more",
        "{1000, 1002, 1004, 1006, 1008, 1010 and 4 more}, {2000-2001}, {2010-2011}, {2020-2021}, "
        "{2030-2031}, {2040-2041} and 5 more",
    ]


def test_noise_alone_has_no_sets(dolsbl, twins):
    np.save("noise", np.random.default_rng(1).normal(size=40))
    out = dolsbl("solve noise.npy twins.npz:H -o r.npz --noise-var 1 --plot r.png")[1]
    assert out.splitlines()[-2].startswith("credible sets   none at 0.95")


@needs_kernel
def test_the_plot_joins_the_rows_of_each_set(dolsbl, twins, figures):
    assert dolsbl(twins("first"), "--plot", "r.png")[0] == 0
    marks = figures[0].axes[1].lines
    assert [list(mark.get_xdata()) for mark in marks] == [[3, 4, 5], [20, 21, 34], [25, 40]]
    assert [mark.get_linestyle() for mark in marks] == ["None", "-", "-"]
    assert marks[1].get_ydata()[0] != marks[2].get_ydata()[0]  # the two are interleaved


@needs_kernel
def test_the_image_outlines_the_cells_of_each_set(dolsbl, twins, figures):
    assert dolsbl(twins("y"), "--grid", "8:12", "--plot", "r.png")[0] == 0
    (axes,) = (a for a in figures[0].axes if a.get_title() == "p_active")
    outlines = [np.array(outline.get_segments()) for outline in axes.collections]
    assert [len(sides) for sides in outlines] == [8, 10, 8]
    # Cells 25 and 40 are at (x, y) = (1, 2) and (4, 3).
    corners = {
        (x + a, y + b) for x, y in [(1, 2), (4, 3)] for a in (-0.5, 0.5) for b in (-0.5, 0.5)
    }
    assert set(map(tuple, outlines[2].reshape(-1, 2))) == corners


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("H.npy --tol 0", "tol > 0"),
        ("sparse.npz", "not a dense matrix"),
        ("H.npy", "no compiler here"),
    ],
)
def test_a_sampler_that_cannot_run_gives_one_line(dolsbl, monkeypatch, tmp_path, arguments, reason):
    monkeypatch.setattr(library, "load", lambda: library.Missing("no compiler here", False))
    sparse.save_npz("sparse.npz", sparse.eye(14, 200_000, format="csr"))
    status, _, err = dolsbl(f"solve y.npy {arguments} -o r.npz --method gibbs")
    assert (status, err.count("\n")) == (1, 1)
    assert err.startswith("dolsbl: error: --method gibbs cannot run: ")
    assert err.endswith(f"{reason}. Use --method auto\n")
    assert not (tmp_path / "r.npz").exists()


@needs_kernel
def test_progress_moves_while_it_samples(dolsbl, twins, monkeypatch):
    shares, while_sampling, run = [], [], call.run

    def watched(kernel, program, *rest):
        before, found = len(shares), run(kernel, program, *rest)
        while_sampling.extend(shares[before:] if program.method == "gibbs" else [])
        return found

    monkeypatch.setattr(call, "run", watched)
    monkeypatch.setattr("torch_dolsbl._native.job._SLICE_SECONDS", 1e-5)
    monkeypatch.setattr("torch_dolsbl._cli.solve_run.progress", lambda: watch(shares.append))
    assert dolsbl(twins("y"))[0] == 0
    assert len(set(while_sampling)) > 10
    assert while_sampling[0] < while_sampling[-1] == pytest.approx(1)


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_running_out_of_memory_gives_one_line(dolsbl, monkeypatch, allocate):
    monkeypatch.setattr(BayesDoLSBL, "explain", lambda *_, **__: allocate(2**58))
    status, _, err = dolsbl("solve y.npy H.npy -o r.npz")
    assert (status, err.count("\n")) == (1, 1)
    assert "out of memory" in err


@pytest.mark.parametrize("sensors", [86, 20])
@pytest.mark.parametrize("solver", ["bayes", "dolsbl"])
@wide_error_bars
def test_solve_finds_the_radar_reflectors(dolsbl, solver, sensors, data_dir):
    y = loadmat(data_dir / "arrays" / "radar_two_reflectors.mat")["bv_final"][:, :sensors]
    angles = np.arange(-60, 60, 0.25)
    H = np.exp(1j * np.pi * np.arange(sensors)[:, None] * np.sin(np.radians(angles)))
    np.savez("radar.npz", y=y, H=H)
    assert dolsbl("solve radar.npz:y radar.npz:H -o r.npz --solver", solver)[0] == 0
    x = np.abs(np.load("r.npz")["x"][:, 0])
    peaks = 1 + np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]))
    assert sorted(angles[peaks[np.argsort(x[peaks])[-2:]]]) == pytest.approx([0, 7], abs=0.5)


@needs_kernel
@pytest.mark.parametrize("elements", [range(20), range(40), range(86), range(30, 70)], ids=str)
@wide_error_bars
def test_the_reflectors_are_the_strongest_peaks_on_a_fine_grid(dolsbl, elements, data_dir):
    y, H = radar_snapshot(elements, data_dir)
    np.savez("radar.npz", y=y, H=H)
    assert dolsbl("solve radar.npz:y radar.npz:H -o r.npz")[0] == 0
    peaks = RADAR_ANGLES[strongest_peaks(np.load("r.npz")["x"])]
    assert peaks == pytest.approx([0, 7], abs=0.75)


@pytest.mark.parametrize("more", ["", "--tau auto", "--weights pretrained", "--angles=-60:60:0.5"])
def test_doa_on_some_of_the_sensors(dolsbl, more):
    H = np.exp(1j * np.pi * np.arange(24)[:, None] * np.sin(np.radians([30, -11.5])))
    x, noise = (torch.randn(n, 30, dtype=torch.cdouble).numpy() for n in (2, 24))
    np.save("snapshots", H * [3, 1] @ x + 0.1 * noise)
    out = dolsbl(f"doa snapshots.npy --spacing 0.5 --sensors 0,1,2,3,5,8,13,21 --json {more}")[1]
    sources = json.loads(out)["sources"]
    assert list(sources[0]) == ["angle_deg", "from_deg", "to_deg", "power_db"]
    assert [source["angle_deg"] for source in sources] == pytest.approx([30, -11.5], abs=0.5)


def test_doa_on_a_wav(dolsbl, tmp_path):
    # Each sensor hears the sound one sample before the last: sin θ = 343 / (16000 × 0.04).
    sound = np.random.default_rng(0).normal(scale=3000, size=8006).astype(np.int16)
    wavfile.write("a.wav", 16000, np.stack([sound[n : n + 8000] for n in range(6)], 1))
    np.savetxt("x.txt", 0.04 * np.arange(6))
    for array in "--spacing-m 0.04", "--positions x.txt":
        out = dolsbl(f"doa a.wav {array} --band 500:4000 --plot a.png")[1]
        assert float(out.splitlines()[1].split("°")[0]) == pytest.approx(32.4, abs=0.5)
    assert (tmp_path / "a.png").read_bytes().startswith(PNG)


def test_reproduce(dolsbl, tmp_path, monkeypatch):
    monkeypatch.setattr(synthetic, "SNRS_DB", (20,))
    tables = {}
    for name in "synthetic", "doa":
        status, _, err = dolsbl(f"reproduce {name} --trials 1 -o out")
        assert (status, err) == (0, "")
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(PNG)
        with open(f"out/{name}.csv") as file:
            tables[name] = {row["method"]: row for row in csv.DictReader(file)}
    errors = {name: float(row["nse_db_median"]) for name, row in tables["synthetic"].items()}
    assert len(errors) == 11
    assert max(errors.values()) < -10
    assert max(errors["BayesDoLSBL"], errors["DoLSBL"]) < errors["oracle"] + 1
    assert float(tables["doa"]["doa.locate"]["kept"]) > float(tables["doa"]["Algorithm 1"]["kept"])
