"""The commands, as a user runs them."""

import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import relative_error, small
from scipy.io import loadmat, savemat, wavfile

from torch_dolsbl import DoLSBL, Result, UnrolledDoLSBL
from torch_dolsbl._cli import main
from torch_dolsbl._experiments import synthetic

PNG = b"\x89PNG"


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


def test_demo(dolsbl, tmp_path):
    status, out, _ = dolsbl("demo")
    assert status == 0
    assert float(out.split("error (NSE)")[1].split()[0]) < -15
    assert (tmp_path / "demo.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("arguments", "solver", "noise_var"),
    [
        ("y.npy H.npy", lambda: DoLSBL("auto"), None),
        ("both.npz:y both.npz:H --tau 2 --a0 -0.5", lambda: DoLSBL(2, a0=-0.5), None),
        (
            "yt.npy Ht.npy --transpose-y --transpose-h --noise-var 0.01",
            lambda: DoLSBL("auto"),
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
    assert relative_error(loadmat("r.mat")["x"], DoLSBL("auto")(y[:, :1], H).x) < 1e-9
    assert (tmp_path / "r.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.npy H.npy -o r.npz", "missing.npy"),
        ("solve both.npz H.npy -o r.npz", "both.npz:"),
        ("solve yt.npy H.npy -o r.npz", "--transpose-y"),
        ("solve y.npy Ht.npy -o r.npz", "--transpose-h"),
        ("solve nan.npy H.npy -o r.npz", "NaN"),
        ("solve both.npz:y H.npy -o both.npz", "would overwrite"),
        ("solve y.npy H.npy -o nowhere/r.npz", "no directory"),
        ("solve y.npy H.npy -o r.txt", ".npz or .mat"),
        ("solve y.npy H.npy -o r.npz --tau -1", "tau must be"),
        ("solve y.npy H.npy -o r.npz --max-memory 0.0001", "--max-memory"),
        ("solve y.npy H.npy -o r.npz --weights y.npy", "not a weights file"),
        ("solve y.npy H.npy -o r.npz --weights pretrained --tol 1", "--tol does not apply"),
        ("solve y.npy H.npy -o r.npz --device abacus", "--device"),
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


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_long_work_shows_progress_and_ctrl_c_ends_it(tmp_path):
    before = set(tmp_path.iterdir())
    line = "-m torch_dolsbl solve y.npy H.npy -o r.npz --tol 0 --max-iter 1000000"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert b"%" in process.stderr.read(8)
        process.send_signal(signal.SIGINT)
        err = process.stderr.read().decode(errors="replace")
    assert process.returncode == 130
    assert err.endswith("interrupted\n")
    assert "Traceback" not in err
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("sensors", [86, 20])
def test_solve_finds_the_radar_reflectors(dolsbl, sensors, data_dir):
    y = loadmat(data_dir / "arrays" / "radar_two_reflectors.mat")["bv_final"][:, :sensors]
    angles = np.arange(-60, 60, 0.25)
    H = np.exp(1j * np.pi * np.arange(sensors)[:, None] * np.sin(np.radians(angles)))
    np.savez("radar.npz", y=y, H=H)
    assert dolsbl("solve radar.npz:y radar.npz:H -o r.npz")[0] == 0
    x = np.abs(np.load("r.npz")["x"][:, 0])
    peaks = 1 + np.flatnonzero((x[1:-1] > x[:-2]) & (x[1:-1] >= x[2:]))
    assert sorted(angles[peaks[np.argsort(x[peaks])[-2:]]]) == pytest.approx([0, 7], abs=0.5)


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
        assert dolsbl(f"reproduce {name} --trials 1 -o out")[0] == 0
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(PNG)
        with open(f"out/{name}.csv") as file:
            tables[name] = {row["method"]: row for row in csv.DictReader(file)}
    errors = {name: float(row["nse_db_median"]) for name, row in tables["synthetic"].items()}
    assert len(errors) == 10
    assert max(errors.values()) < -10
    assert errors["DoLSBL"] < errors["oracle"] + 1
    assert float(tables["doa"]["doa.locate"]["kept"]) > float(tables["doa"]["Algorithm 1"]["kept"])
